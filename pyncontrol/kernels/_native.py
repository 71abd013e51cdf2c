"""The only caller of the compiled module: allocates results, and hands it sizes and pointers."""

import functools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks, _forms
from .._forms import Form
from .._models.base import BOUNDARIES
from .._models.resnet import ACTIVATIONS, ResNet
from .._runtime import kernel_threads
from ._formula import Formula, Step
from ._memory import new_result

KERNELS = ("jet", "jacobian", "gram", "residual")  # in the order of csrc/model/call.hpp
_INTERFACE = 2

Target = Tensor | Formula  # the values [B,N] of F, or how a CPU kernel finds them


@functools.cache
def module() -> Any:
    try:
        import _pyncontrol
    except ImportError as error:
        raise ImportError("pyncontrol's kernels are not built; run `pip install .`") from error
    if _pyncontrol.interface != _INTERFACE:
        raise ImportError("the installed kernels are of another version; run `pip install .`")
    return _pyncontrol


@functools.cache
def simd_levels() -> tuple[str, ...]:
    return tuple(module().simd_levels())


def simd_level() -> str:
    """The best that the processor has, unless PYNCONTROL_SIMD names another."""
    wanted = os.environ.get("PYNCONTROL_SIMD") or simd_levels()[0]
    return _checks.choice("On this processor, PYNCONTROL_SIMD", wanted, simd_levels())


class Call(NamedTuple):
    """csrc/model/call.hpp's Call, with tensors for its pointers."""

    sizes: tuple[int, ...]
    inputs: list[Tensor | None]
    outputs: list[Tensor | None]

    def addresses(self) -> list[int]:
        return [0 if t is None else t.data_ptr() for t in (*self.inputs, *self.outputs)]


def launch(call: Call, device: torch.device) -> None:
    if device.type == "cuda":
        from . import _cuda

        _cuda.launch(call, device)
    else:
        module().run_cpu(call.sizes, call.addresses(), simd_level(), kernel_threads())


@functools.lru_cache(maxsize=256)
def _box_array(model: ResNet, dtype: torch.dtype, device: torch.device) -> Tensor:
    bounds = torch.tensor([model.domain.lower, model.domain.upper], dtype=dtype, device="cpu")
    scale = (1 / (bounds[1].double() - bounds[0].double())).to(dtype)
    if not (scale.isfinite() & (scale > 0)).all():
        raise ValueError(f"{dtype} cannot tell the ends of {model.domain} apart; use float64")
    return torch.cat([bounds, scale[None]]).to(device)


@functools.lru_cache(maxsize=256)
def _table(sums: tuple[Form, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    rows = [(n, *axes, weight) for n, form in enumerate(sums) for axes, weight in form]
    return torch.tensor(rows, dtype=dtype, device=device)


@functools.lru_cache(maxsize=256)
def _program(steps: tuple[Step, ...], dtype: torch.dtype) -> Tensor:
    return torch.tensor(steps, dtype=dtype, device="cpu")


def _run(
    kernel: str,
    model: ResNet,
    theta: Tensor,
    x: Tensor,
    outputs: Sequence[Tensor | None],
    sums: tuple[Form, ...] = (),
    target: Target | None = None,
    weights: Tensor | None = None,
    velocity: Tensor | None = None,
) -> None:
    batch, count, m, dim = theta.shape[0], x.shape[-2], model.num_parameters, model.domain.dim
    if not batch or not count:
        return
    program = None
    if isinstance(target, Formula):
        assert theta.is_cpu
        program, sums, target = _program(target.steps, theta.dtype), target.sums, None
    # The public functions have explained any mistake of the user's; this guards against ours.
    inputs: list[Tensor | None] = []
    for given, shape in (
        (theta, (batch, m)),
        (x, (count, dim) if x.ndim == 2 else (batch, count, dim)),
        (target, (batch, count)),
        (weights, (count,)),
        (velocity, (batch, m)),
    ):
        if given is not None:
            if (given.shape, given.dtype, given.device) != (shape, theta.dtype, theta.device):
                raise ValueError(f"{kernel} got {given.dtype} {list(given.shape)} for {shape}")
            if given.requires_grad or given.is_neg() or not given.is_contiguous():
                given = given.detach().resolve_neg().contiguous()
        inputs.append(given)
    table = _table(sums, theta.dtype, theta.device) if sums else None
    sizes = (
        KERNELS.index(kernel),
        {torch.float32: 0, torch.float64: 1}[theta.dtype],
        dim,
        model.width,
        model.depth,
        BOUNDARIES.index(model.boundary),
        ACTIVATIONS.index(model.activation),
        batch,
        count,
        int(x.ndim == 2),
        0 if table is None else table.shape[0],
        len(sums),
        0 if program is None else program.shape[0],
    )
    inputs = [
        _box_array(model, theta.dtype, theta.device),
        *inputs[:2],
        table,
        *inputs[2:],
        program,
    ]
    launch(Call(sizes, inputs, [*outputs, None, None][:3]), theta.device)


def jet(
    model: ResNet, theta: Tensor, x: Tensor, gradient: bool, sums: tuple[Form, ...]
) -> tuple[Tensor, Any, Any]:
    """The value [B,N], and if asked the gradient [B,d,N] and sums of second derivatives [B,S,N]."""
    batch, count = len(theta), x.shape[-2]
    outputs = (
        theta.new_empty(batch, count),
        theta.new_empty(batch, model.domain.dim, count) if gradient else None,
        theta.new_empty(batch, len(sums), count) if sums else None,
    )
    _run("jet", model, theta, x, outputs, sums)
    return outputs


def derivatives(model: ResNet, theta: Tensor, x: Tensor, forms: Sequence[Form]) -> list[Tensor]:
    """Forms of order up to 2, each [B,N]."""
    sums = tuple(form for form in forms if _forms.order(form) == 2)
    value, gradient, second = jet(model, theta, x, any(_forms.order(f) == 1 for f in forms), sums)
    found = {_forms.VALUE: value} | {form: second[:, n] for n, form in enumerate(sums)}
    return [found[form] if form in found else gradient[:, form[0][0][0]] for form in forms]


def jacobian(model: ResNet, theta: Tensor, x: Tensor) -> Tensor:
    rows = new_result(theta, len(theta), model.num_parameters, x.shape[-2])
    _run("jacobian", model, theta, x, [rows])
    return rows.mT


def gram(
    model: ResNet, theta: Tensor, x: Tensor, target: Target, weights: Tensor | None, out: Tensor
) -> tuple[Tensor, Tensor]:
    """Writes G to the contiguous `out`, and returns p and q."""
    p, q = torch.empty_like(theta, memory_format=torch.contiguous_format), theta.new_empty(len(out))
    _run("gram", model, theta, x, [out, p, q], target=target, weights=weights)
    return p, q


def residual(
    model: ResNet, theta: Tensor, v: Tensor, x: Tensor, target: Target, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    outputs = theta.new_empty(theta.shape[0]), theta.new_empty(theta.shape)
    _run("residual", model, theta, x, outputs, target=target, weights=weights, velocity=v)
    return outputs
