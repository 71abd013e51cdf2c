"""The model kernels' calls: each allocates its results, and hands over sizes and pointers."""

import dataclasses
import functools
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._equations.residual import Inputs
from .._expressions.graph import MOST_ORDER
from .._forms import Form, order
from .._models.kinds import Native, rebuild_model
from .._models.resnet import ACTIVATIONS, ResNet
from .._models.terms import Terms
from .._runtime import kernel_threads, refuse_jit_trace, untraced
from . import cuda
from .directions import beyond_jet, taylor_rows
from .formula import Step, check_steps
from .library import INPUT_KINDS, KERNELS, Call, module, simd_level
from .memory import new_result
from .terms import layout_array, site_rows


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
        """Returns the text that a registered operator takes."""
        return json.dumps([self.model.text, self.sums, self.steps, self.gradient])

    @staticmethod
    @functools.lru_cache(maxsize=256)
    @untraced
    def parse(text: str) -> "Spec":
        model, *rest = json.loads(text)
        return Spec(rebuild_model(json.loads(model)), *_tuples(rest))


def launch(call: Call, device: torch.device) -> None:
    if device.type == "cuda":
        cuda.launch(call, device)
    else:
        module().run_cpu(call.sizes, call.addresses(), simd_level(), kernel_threads())


def _constant(numbers: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    host = torch.tensor(numbers, dtype=dtype, device="cpu")
    return cuda.kept(host, device) if device.type == "cuda" else host


@functools.lru_cache(maxsize=256)
def _box_array(model: Native, dtype: torch.dtype, device: torch.device) -> Tensor:
    bounds = torch.tensor([model.domain.lower, model.domain.upper], dtype=dtype, device="cpu")
    scale = (1 / (bounds[1].double() - bounds[0].double())).to(dtype)
    if not (scale.isfinite() & (scale > 0)).all():
        raise ValueError(f"{dtype} cannot tell the ends of {model.domain} apart; use float64")
    if isinstance(model, Terms):
        return _constant(layout_array(model), dtype, device)
    return _constant([*bounds.tolist(), scale.tolist()], dtype, device)


@functools.lru_cache(maxsize=256)
def _table(
    model: Native, sums: tuple[Form, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    dim = model.domain.dim
    rows = [(n, i, j, weight) for n, form in enumerate(sums) for (i, j), weight in form]
    if not all(sums) or not all(0 <= i <= j < dim for _, i, j, _ in rows):
        raise ValueError(f"{sums} are not second derivatives in {dim} dimensions")
    more = site_rows(model, sums) if isinstance(model, Terms) else []
    return _constant([*rows, *more], dtype, device)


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
    return _constant(taylor_rows(spec.sums, sides), dtype, device)


class _Layout(NamedTuple):
    """What the loss and moments kernels take beyond the others."""

    fields: int = 1
    rows: int = 0  # of values that are given at the points
    columns: int = 0  # of scalars
    groups: int = 0  # of points, for moments


@functools.lru_cache(maxsize=256)
def _plan(
    kernel: str,
    spec: Spec,
    batch: int,
    points: torch.Size,
    layout: _Layout,
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[tuple[int, ...], list[Any], list[tuple[int, tuple[int, ...]]]]:
    """Returns a call's sizes, its inputs that the spec fixes, and each other input's place and
    shape."""
    model = spec.model
    if model.has_sites and kernel in ("jacobian", "gram", "residual", "taylor"):
        raise ValueError(f"a model of terms has no kernel {kernel}")
    count = points[-2]
    sums = len(spec.sums)
    fields, rows, columns, groups = layout
    m, (dim, width, depth, kind, activation, sites) = model.num_parameters, model.kernel_shape
    by_taylor = kernel == "taylor" or (
        kernel in ("gram", "residual") and any(beyond_jet(form, dim) for form in spec.sums)
    )
    if by_taylor:
        terms = len(directions := _taylor_table(spec, dtype, device))
        table: Tensor | None = directions
    else:
        table = _table(model, spec.sums, dtype, device) if sums else None
        terms = sum(map(len, spec.sums))
    sweeps, sets = kernel in ("loss", "moments", "step"), math.prod(points[:-2])
    counts = {"x": dim, "first": dim, "second": sums, "scalar": columns, "given": rows}
    check_steps(spec.steps, fields=fields, rate=int(sweeps), **counts)
    program = torch.tensor(spec.steps, dtype=dtype, device="cpu") if spec.steps else None
    sizes = (
        *(KERNELS.index(kernel), {torch.float32: 0, torch.float64: 1}[dtype]),
        *(dim, width, depth, INPUT_KINDS.index(kind), ACTIVATIONS.index(activation)),
        *(batch, count, int(len(points) == 2), terms, sums),
        *(len(spec.steps), rows or 1, max(1, *map(order, spec.sums)) if by_taylor else 0),
        *(sets, groups, fields, columns, *sites),
    )
    shapes: list[tuple[int, ...]] = [
        (batch, fields * m),
        (sets if groups and batch % sets == 0 else batch, count, dim)[len(points) == 2 :],
        (batch, rows, count) if rows else (batch, count),
        (groups or batch, count) if sweeps else (count,),
        (batch, fields * m),
        *((batch, count), (batch, dim, count), (batch, sums, count), (batch, count)),
        (batch, columns),
    ]
    fixed = [_box_array(model, dtype, device), None, None, table, *[None] * 3, program, *[None] * 5]
    return sizes, fixed, list(zip((1, 2, 4, 5, 6, 8, 9, 10, 11, 12), shapes, strict=True))


def unfinished(
    kernel: str, spec: Spec, x: Tensor, marks: Tensor | None = None, columns: int = 0
) -> Call:
    """Returns a call for one θ at the points x [N,d], which native code will complete."""
    layout = _Layout() if marks is None else _Layout(1, 1, columns, len(marks))
    sizes, fixed, _ = _plan(kernel, spec, 1, x.shape, layout, x.dtype, x.device)
    return Call(sizes, [*fixed[:2], x, *fixed[3:5], marks, *fixed[6:]], [None] * 4)


def _run(
    kernel: str,
    spec: Spec,
    theta: Tensor | None,
    x: Tensor,
    outputs: Sequence[Tensor | None],
    target: Tensor | None = None,
    weights: Tensor | None = None,
    velocity: Tensor | None = None,
    cotangents: Sequence[Tensor | None] = (None,) * 4,
    scalars: Tensor | None = None,
    layout: _Layout = _Layout(),  # noqa: B008
) -> None:
    refuse_jit_trace()
    like = target if theta is None else theta
    assert like is not None
    dtype, device, batch, points = like.dtype, like.device, like.shape[0], x.shape
    if not batch or not points[-2]:
        return
    sizes, fixed, places = _plan(kernel, spec, batch, points, layout, dtype, device)
    if kernel in ("gram", "residual") and target is None and not (spec.steps and like.is_cpu):
        raise ValueError(f"{kernel} needs the values of F")
    inputs = fixed.copy()
    # The public functions have explained any mistake of the user's; this guards against ours.
    for n, given in enumerate((theta, x, target, weights, velocity, *cotangents, scalars)):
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
    """Returns the value [B,N], the gradient [B,d,N], the sums of second derivatives [B,S,N], and
    J·v [B,N]. Those not asked for are empty."""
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
    """Returns Jᵀr [B,m]. It is -N times the slope of the residual at v = 0."""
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
    """Returns the gradient in θ [B,m], and if asked in x [B,d,N], of jet's results times the
    cotangents."""
    results = [theta.new_zeros(s) for s in pullback_shapes(spec, theta.shape[0], x.shape[-2])]
    spec = spec if cotangents[2] is not None else Spec(spec.model)
    outputs = [None, *_unless_empty(results)]
    _run("pullback", spec, theta, x, outputs, velocity=v, cotangents=cotangents)
    return tuple(results)


def jacobian(spec: Spec, theta: Tensor, x: Tensor) -> tuple[Tensor]:
    """Returns Jᵀ [B,m,N]."""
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


def _sweep(
    kernel: str,
    spec: Spec,
    theta: Tensor,
    v: Tensor | None,
    inputs: Inputs,
    weights: Tensor | None,
    results: Sequence[Tensor],
) -> None:
    theta, v = theta.flatten(1), None if v is None else v.flatten(1)
    (x, scalars, given), fields = inputs, theta.shape[1] // spec.model.num_parameters
    assert spec.steps and theta.is_cpu and x.shape[-2]
    rows, columns = (0 if part is None else part.shape[1] for part in (given, scalars))
    groups = weights.shape[0] if kernel == "moments" and weights is not None else 0
    layout = _Layout(fields, rows, columns, groups)
    _run(kernel, spec, theta, x, results, given, weights, v, scalars=scalars, layout=layout)


def loss(
    spec: Spec, theta: Tensor, v: Tensor | None, inputs: Inputs, weights: Tensor | None
) -> tuple[Tensor, ...]:
    """Returns the mean [B] of a residual's square under weights [B,N], and half its gradients in θ
    and v [B,K,m]. Only the CPU has this kernel."""
    results = theta.new_empty(theta.shape[0]), *theta.new_empty(2, *theta.shape)
    _sweep("loss", spec, theta, v, inputs, weights, results)
    return results


def moments(spec: Spec, theta: Tensor, v: Tensor | None, inputs: Inputs, marks: Tensor) -> Tensor:
    """Returns the sums [B,2G+1] of csrc/cpu/moments.hpp. Only the CPU has this kernel."""
    assert not spec.model.is_density and marks.shape[0]
    result = theta.new_empty(theta.shape[0], 2 * marks.shape[0] + 1)
    _sweep("moments", spec, theta, v, inputs, marks, [result])
    return result


def step(
    spec: Spec,
    theta: Tensor | None,
    v: Tensor | None,
    inputs: Inputs,
    length: Tensor,
    noise: Tensor,
) -> tuple[Tensor, ...]:
    """Returns R [B,N], ∂F/∂u [B,N], and the points [B,N,d] after one step. Only the CPU has this
    kernel."""
    (x, scalars, _), (batch, dim, count) = inputs, noise.shape
    assert spec.steps and noise.is_cpu and scalars is not None and not spec.model.is_density
    results = *noise.new_empty(2, batch, count), noise.new_empty(batch, count, dim)
    layout = _Layout(1, dim, scalars.shape[1])
    _run("step", spec, theta, x, results, noise, length, v, scalars=scalars, layout=layout)
    return results


def taylor(spec: Spec, theta: Tensor, x: Tensor, features: bool) -> Tensor:
    """Returns the sums [B,S,N] of a ResNet, or [B,S,w,N] of the functions that its head
    combines."""
    rows = (len(spec.sums), spec.model.head_size)[: 1 + features]
    result = theta.new_empty(len(theta), *rows, x.shape[-2])
    _run("taylor", spec, theta, x, [None] * features + [result])
    return result
