"""The two ways to G: the fused kernel, or tiles of J handed to torch's matrix product."""

import torch
from torch import Tensor

from .._models.resnet import ResNet
from . import native
from .memory import check_memory
from .native import Spec

_CPU_TILE, _GPU_TILE, _LEAST_POINTS = 1 << 20, 1 << 26, 256  # entries of J, and its points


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


def _allows_tf32() -> bool:
    """Once the newer setting has been used, torch refuses to read the older one."""
    matmul = torch.backends.cuda.matmul
    return (
        matmul.fp32_precision == "tf32" if hasattr(matmul, "fp32_precision") else matmul.allow_tf32
    )


def gram(
    spec: Spec, theta: Tensor, x: Tensor, target: Tensor | None, weights: Tensor | None
) -> tuple[Tensor, ...]:
    """A mixture has only the products, and a GPU takes them if they may use tensor cores. The
    choice follows from the arguments and torch's settings alone, so every process gets the same
    bits."""
    check_memory("G", theta, *theta.shape, theta.shape[1])
    cores = theta.is_cuda and len(theta) and theta.dtype == torch.float32 and _allows_tf32()
    way = by_products if cores or not isinstance(spec.model, ResNet) else native.gram
    return way(spec, theta, x, target, weights)
