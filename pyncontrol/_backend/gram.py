"""The two ways to G: the fused kernel, or tiles of J handed to torch's matrix product."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._devices import timed
from .._models.resnet import ResNet
from . import native
from .memory import check_memory
from .native import Spec

Way = Callable[[Spec, Tensor, Tensor, Tensor | None, Tensor | None], tuple[Tensor, ...]]
_CPU_TILE, _GPU_TILE, _LEAST_POINTS = 1 << 20, 1 << 26, 256  # entries of J, and its points
_TRIALS = 3
_fastest: dict[tuple[object, ...], Way] = {}


def by_products(
    spec: Spec, theta: Tensor, x: Tensor, target: Tensor | None, weights: Tensor | None
) -> tuple[Tensor, ...]:
    """On a GPU this gets cuBLAS, and tensor cores if the user has allowed TF32."""
    (batch, m), count = theta.shape, x.shape[-2]
    if target is None or target.shape != (batch, count):
        raise ValueError("gram needs the values of F")
    roots = (x.new_ones(count) if weights is None else weights).div(count).sqrt()
    matrix, p, target = theta.new_zeros(batch, m, m), theta.new_zeros(batch, m, 1), target * roots
    tile = _CPU_TILE if theta.is_cpu else _GPU_TILE
    points = min(count, max(_LEAST_POINTS, tile // m))
    members = max(1, tile // (m * points))
    for rows in (slice(b, b + members) for b in range(0, batch, members)):
        for run in (slice(n, n + points) for n in range(0, count, points)):
            (part,) = native.jacobian(spec, theta[rows], x[run] if x.ndim == 2 else x[rows, run])
            matrix[rows].baddbmm_(part.mul_(roots[run]), part.mT)
            p[rows].baddbmm_(part, target[rows, run, None])
    return matrix.tril() + matrix.tril(-1).mT, p[..., 0], target.square().sum(1)


def _seconds(way: Way, spec: Spec, theta: Tensor, *rest: Any) -> float:
    """The first run also checks the kernel, and loads it."""
    return min(timed(lambda: way(spec, theta, *rest), theta.device)[1] for _ in range(_TRIALS))


def gram(
    spec: Spec, theta: Tensor, x: Tensor, target: Tensor | None, weights: Tensor | None
) -> tuple[Tensor, ...]:
    """A mixture has only the products. A GPU takes whichever way was faster on the first call of
    about this size, unless torch is to be deterministic."""
    (batch, m), arguments = theta.shape, (spec, theta, x, target, weights)
    check_memory("G", theta, batch, m, m)
    if not isinstance(spec.model, ResNet):
        return by_products(*arguments)
    if theta.is_cpu or not batch or torch.are_deterministic_algorithms_enabled():
        return native.gram(*arguments)
    size = (batch * x.shape[-2]).bit_length() // 2
    key = theta.device, theta.dtype, spec.model, size, torch.backends.cuda.matmul.allow_tf32
    if key not in _fastest and not torch.cuda.is_current_stream_capturing():
        _fastest[key] = min((native.gram, by_products), key=lambda way: _seconds(way, *arguments))
    return _fastest.get(key, native.gram)(*arguments)
