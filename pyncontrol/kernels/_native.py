"""The only caller of the compiled module: allocates results, and hands it sizes and pointers."""

import dataclasses
import functools
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._expressions.graph import MOST_ORDER
from .._forms import Form, order
from .._models.kinds import Native, rebuild_model
from .._models.resnet import ACTIVATIONS, ResNet
from .._runtime import kernel_threads, refuse_jit_trace, untraced
from ._directions import beyond_jet, taylor_rows
from ._formula import Step, check_steps, given_rows
from ._memory import new_result

# In the order of csrc/model/call.hpp and shape.hpp.
KERNELS = (
    "jet",
    "jacobian",
    "gram",
    "residual",
    "tangent",
    "pullback",
    "taylor",
    "loss",
    "squares",
)
INPUT_KINDS = ("quadratic", "periodic", "none", "neumann", "space", "sine", "mixture")
_INTERFACE = 8


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


@dataclasses.dataclass(frozen=True)
class Spec:
    """All of a call but its tensors."""

    model: Native
    sums: tuple[Form, ...] = ()  # of second derivatives; for `taylor` or a formula, of any order
    steps: tuple[Step, ...] = ()  # of a formula that stands for the target, on the CPU
    gradient: bool = False  # whether the results include one in x

    def asking(self, gradient: bool) -> "Spec":
        return Spec(self.model, self.sums, self.steps, gradient)

    @property
    def text(self) -> str:
        """As a registered operator takes it."""
        return json.dumps([self.model.text, self.sums, self.steps, self.gradient])

    @staticmethod
    @functools.lru_cache(maxsize=256)
    @untraced
    def parse(text: str) -> "Spec":
        model, *rest = json.loads(text)
        return Spec(rebuild_model(json.loads(model)), *_tuples(rest))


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
    if not (wanted := module().simd_wanted()):
        return simd_levels()[0]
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
def _box_array(model: Native, dtype: torch.dtype, device: torch.device) -> Tensor:
    bounds = torch.tensor([model.domain.lower, model.domain.upper], dtype=dtype, device="cpu")
    scale = (1 / (bounds[1].double() - bounds[0].double())).to(dtype)
    if not (scale.isfinite() & (scale > 0)).all():
        raise ValueError(f"{dtype} cannot tell the ends of {model.domain} apart; use float64")
    return torch.cat([bounds, scale[None]]).to(device)


@functools.lru_cache(maxsize=256)
def _table(sums: tuple[Form, ...], dim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    rows = [(n, i, j, weight) for n, form in enumerate(sums) for (i, j), weight in form]
    if not all(sums) or not all(0 <= i <= j < dim for _, i, j, _ in rows):
        raise ValueError(f"{sums} are not second derivatives in {dim} dimensions")
    return torch.tensor(rows, dtype=dtype, device=device)


def _is_form(form: Form, dim: int) -> bool:
    """A registered operator gets its forms as text, and native code trusts their orders."""
    orders = {len(axes) for axes, _ in form}
    inside = all(0 <= k < dim and math.isfinite(weight) for axes, weight in form for k in axes)
    return len(orders) == 1 and max(orders) <= MOST_ORDER and inside


@functools.lru_cache(maxsize=256)
def _taylor_table(spec: Spec, dtype: torch.dtype, device: torch.device) -> Tensor:
    box = spec.model.domain
    if not (isinstance(spec.model, ResNet) and all(_is_form(form, box.dim) for form in spec.sums)):
        raise ValueError(f"{spec.sums} are not derivatives of {spec.model}")
    sides = [b - a for a, b in zip(box.lower, box.upper, strict=True)]
    return torch.tensor(taylor_rows(spec.sums, sides), dtype=dtype, device=device)


@functools.lru_cache(maxsize=256)
def _program(steps: tuple[Step, ...], dim: int, sums: int, dtype: torch.dtype) -> Tensor:
    check_steps(steps, dim, sums)
    return torch.tensor(steps, dtype=dtype, device="cpu")


@functools.lru_cache(maxsize=256)
def _plan(
    kernel: str,
    spec: Spec,
    batch: int,
    points: torch.Size,
    groups: int,
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[tuple[int, ...], list[Any], list[tuple[int, tuple[int, ...]]]]:
    """A call's sizes; its inputs that the spec fixes; and each other input's place and shape."""
    model, count, sums = spec.model, points[-2], len(spec.sums)
    m, (dim, width, depth, kind, activation) = model.num_parameters, model.kernel_shape
    by_taylor = kernel == "taylor" or (
        kernel in ("gram", "residual") and any(beyond_jet(form, dim) for form in spec.sums)
    )
    if by_taylor:
        table: Tensor | None = _taylor_table(spec, dtype, device)
    else:
        table = _table(spec.sums, dim, dtype, device) if sums else None
    rows = given_rows(spec.steps)
    program = _program(spec.steps, dim, sums, dtype) if spec.steps else None
    sizes = (
        KERNELS.index(kernel),
        {torch.float32: 0, torch.float64: 1}[dtype],
        dim,
        width,
        depth,
        INPUT_KINDS.index(kind),
        ACTIVATIONS.index(activation),
        batch,
        count,
        int(len(points) == 2),
        0 if table is None else table.shape[0],
        sums,
        len(spec.steps),
        rows or 1,
        max(1, *map(order, spec.sums)) if by_taylor else 0,
        sets := points[0] if groups and len(points) == 3 else 1,
        groups,
    )
    shapes: list[tuple[int, ...]] = [
        (batch, m),
        (sets if groups else batch, count, dim)[len(points) == 2 :],
    ]
    shapes += [(batch, rows, count) if rows else (batch, count)]
    shapes += [(groups or batch, count) if kernel in ("loss", "squares") else (count,), (batch, m)]
    shapes += [(batch, count), (batch, dim, count), (batch, sums, count), (batch, count)]
    fixed = [_box_array(model, dtype, device), None, None, table, *[None] * 3, program, *[None] * 4]
    return sizes, fixed, list(zip((1, 2, 4, 5, 6, 8, 9, 10, 11), shapes, strict=True))


def unfinished(kernel: str, spec: Spec, x: Tensor, marks: Tensor | None = None) -> Call:
    """A call for one θ at the points x [N,d], which native code will complete."""
    groups = 0 if marks is None else len(marks)
    sizes, fixed, _ = _plan(kernel, spec, 1, x.shape, groups, x.dtype, x.device)
    return Call(sizes, [*fixed[:2], x, *fixed[3:5], marks, *fixed[6:]], [None] * 4)


def _run(
    kernel: str,
    spec: Spec,
    theta: Tensor,
    x: Tensor,
    outputs: Sequence[Tensor | None],
    target: Tensor | None = None,
    weights: Tensor | None = None,
    velocity: Tensor | None = None,
    cotangents: Sequence[Tensor | None] = (),
    groups: int = 0,
) -> None:
    refuse_jit_trace()
    dtype, device, batch, points = theta.dtype, theta.device, theta.shape[0], x.shape
    if not batch or not points[-2]:
        return
    sizes, fixed, places = _plan(kernel, spec, batch, points, groups, dtype, device)
    if (
        kernel in ("gram", "residual", "loss", "squares")
        and target is None
        and (not (spec.steps and theta.is_cpu) or len(places[2][1]) == 3)
    ):
        raise ValueError(f"{kernel} needs the values of F")
    inputs = fixed.copy()
    # The public functions have explained any mistake of the user's; this guards against ours.
    for n, given in enumerate((theta, x, target, weights, velocity, *cotangents)):
        if given is not None:
            place, shape = places[n]
            if given.shape != shape or given.dtype is not dtype or given.device != device:
                raise ValueError(f"{kernel} got {given.dtype} {list(given.shape)} for {shape}")
            if given.is_neg() or not given.is_contiguous():
                given = given.detach().resolve_neg().contiguous()
            inputs[place] = given
    launch(Call(sizes, inputs, [*outputs, None, None, None][:4]), device)


def _unless_empty(results: Sequence[Tensor]) -> list[Tensor | None]:
    return [result if result.numel() else None for result in results]


def jet_shapes(spec: Spec, batch: int, count: int, v: Tensor | None) -> list[tuple[int, ...]]:
    rows = spec.model.box.dim * spec.gradient, len(spec.sums)
    return [(batch, count), *((batch, n, count) for n in rows), (batch, 0 if v is None else count)]


def _fuses_tangent(theta: Tensor) -> bool:
    """Only the CPU's jet kernel also gives J·v."""
    return theta.is_cpu


def jet(spec: Spec, theta: Tensor, x: Tensor, v: Tensor | None) -> tuple[Tensor, ...]:
    """The value [B,N], the gradient [B,d,N], the sums of second derivatives [B,S,N], and J·v [B,N].
    Those not asked for are empty."""
    results = [
        theta.new_empty(*shape) for shape in jet_shapes(spec, theta.shape[0], x.shape[-2], v)
    ]
    if v is None or _fuses_tangent(theta):
        _run("jet", spec, theta, x, _unless_empty(results), velocity=v)
    else:
        _run("jet", spec, theta, x, _unless_empty(results[:3]))
        _run("tangent", Spec(spec.model), theta, x, results[3:], velocity=v)
    return tuple(results)


def transpose(spec: Spec, theta: Tensor, x: Tensor, r: Tensor) -> tuple[Tensor, ...]:
    """Jᵀr [B,m]. It is -N times the slope of the residual at v = 0."""
    if not isinstance(spec.model, ResNet):
        return pullback(Spec(spec.model), theta, x, None, r, None, None, None)[:1]
    results = theta.new_zeros(theta.shape[0]), theta.new_zeros(theta.shape)
    _run("residual", Spec(spec.model), theta, x, results, target=r)
    return (results[1].mul_(-x.shape[-2]),)


def pullback_shapes(spec: Spec, batch: int, count: int, *_: Any) -> list[tuple[int, ...]]:
    return [(batch, spec.model.num_parameters), (batch, spec.model.box.dim * spec.gradient, count)]


def pullback(
    spec: Spec, theta: Tensor, x: Tensor, v: Tensor | None, *cotangents: Tensor | None
) -> tuple[Tensor, ...]:
    """The gradient in θ [B,m], and if asked in x [B,d,N], of jet's results times the cotangents."""
    results = [theta.new_zeros(s) for s in pullback_shapes(spec, theta.shape[0], x.shape[-2])]
    spec = spec if cotangents[2] is not None else Spec(spec.model)
    outputs = [None, *_unless_empty(results)]
    _run("pullback", spec, theta, x, outputs, velocity=v, cotangents=cotangents)
    return tuple(results)


def jacobian(spec: Spec, theta: Tensor, x: Tensor) -> tuple[Tensor]:
    """Jᵀ [B,m,N]."""
    rows = new_result(theta, theta.shape[0], spec.model.num_parameters, x.shape[-2])
    _run("jacobian", Spec(spec.model), theta, x, [rows])
    return (rows,)


def gram(
    spec: Spec, theta: Tensor, x: Tensor, target: Tensor | None, weights: Tensor | None
) -> tuple[Tensor, ...]:
    batch, m = theta.shape[0], spec.model.num_parameters
    results = new_result(theta, batch, m, m), theta.new_empty(batch, m), theta.new_empty(batch)
    _run("gram", spec, theta, x, results, target, weights)
    return results


def residual(
    spec: Spec, theta: Tensor, x: Tensor, v: Tensor, target: Tensor | None, weights: Tensor | None
) -> tuple[Tensor, ...]:
    if not isinstance(spec.model, ResNet):
        if target is None:
            raise ValueError("residual needs the values of F")
        r = torch.empty_like(target, memory_format=torch.contiguous_format)
        _run("tangent", Spec(spec.model), theta, x, [r], target, velocity=v)
        weighted = r.sub_(target) * ((1 if weights is None else weights) / x.shape[-2])
        return (weighted * r).sum(1), *transpose(spec, theta, x, weighted)
    results = theta.new_empty(theta.shape[0]), theta.new_empty(theta.shape)
    _run("residual", spec, theta, x, results, target, weights, v)
    return results


def loss(
    spec: Spec,
    theta: Tensor,
    x: Tensor,
    v: Tensor | None,
    given: Tensor | None,
    weights: Tensor | None,
) -> tuple[Tensor, ...]:
    """On the CPU, for a formula and weights [B,N]: the residual's loss, half its gradient in θ, and
    the slope."""
    assert spec.steps and theta.is_cpu and x.shape[-2]
    results = (
        theta.new_empty(theta.shape[0]),
        theta.new_empty(theta.shape),
        theta.new_empty(theta.shape),
    )
    _run("loss", spec, theta, x, results, given, weights, v)
    return results


def squares(
    spec: Spec, theta: Tensor, x: Tensor, v: Tensor | None, given: Tensor | None, marks: Tensor
) -> Tensor:
    """On the CPU, for a formula: what csrc/cpu/squares.hpp sums, [B,2G+1]."""
    batch, groups, sets = theta.shape[0], marks.shape[0], math.prod(x.shape[:-2])
    assert spec.steps and theta.is_cpu and isinstance(spec.model, ResNet)
    assert groups and x.shape[-2] and batch % sets == 0
    result = theta.new_empty(batch, 2 * groups + 1)
    _run("squares", spec, theta, x, [result], given, marks, v, groups=groups)
    return result


def taylor(spec: Spec, theta: Tensor, x: Tensor, features: bool) -> Tensor:
    """The sums [B,S,N] of a ResNet, or [B,S,w,N] of the functions that its head combines."""
    rows = (len(spec.sums), spec.model.head_size)[: 1 + features]
    result = theta.new_empty(len(theta), *rows, x.shape[-2])
    _run("taylor", spec, theta, x, [None] * features + [result])
    return result
