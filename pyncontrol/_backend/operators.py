"""The kernels as PyTorch operators, `torch.ops.pyncontrol.*`, with their gradients.

Each takes θ [B,m], x, its own tensors and a `Spec`. A plain call goes straight to the compiled
module. Under autograd or torch.func it goes through an autograd.Function, which is the only form
that torch.func differentiates; while it is traced, through the registered operator.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import gram as _gram
from . import native as _native
from .native import Spec

_library = torch.library.Library("pyncontrol", "FRAGMENT")
_PLAIN = {Tensor, torch.nn.Parameter, type(None)}
Results = tuple[Tensor, ...]


def transformed() -> bool:
    """Returns whether torch.vmap, torch.func.grad or the like is at work."""
    return torch._C._are_functorch_transforms_active()


def tracked(*tensors: Tensor | None) -> bool:
    """Returns whether a derivative may be asked for in any of them."""
    if transformed():
        return True
    if torch.is_grad_enabled():
        for t in tensors:
            if t is not None and t.requires_grad:
                return True
    return forward_ad._current_level >= 0 and any(
        t is not None and forward_ad.unpack_dual(t).tangent is not None for t in tensors
    )


def _traced(tensors: tuple[Tensor | None, ...]) -> bool:
    return not _PLAIN.issuperset(map(type, tensors)) or torch._C._len_torch_dispatch_stack() > 0


def readable(tensor: Tensor) -> bool:
    """Returns whether Python may branch on its values."""
    return not (transformed() or _traced((tensor,)))


def is_last_pass(gradient: Tensor) -> bool:
    """Returns whether nothing differentiates, batches or traces the backward pass of a gradient."""
    first_order = not torch.is_grad_enabled() and backward_only(gradient)
    return first_order and torch._C._has_storage(gradient)


def plain(*tensors: Tensor | None) -> bool:
    """Returns whether a kernel that is no operator may take them: nothing tracks or traces them."""
    return not (tracked(*tensors) or _traced(tensors))


def backward_only(*tensors: Tensor | None) -> bool:
    """Returns whether nothing but plain reverse-mode autograd may be at work on them."""
    return not (transformed() or _traced(tensors) or forward_ad._current_level >= 0)


def _lacking(what: str) -> RuntimeError:
    return RuntimeError(f"the native kernels have no {what}; use backend='torch'")


class Kernel:
    """`schema` lists the tensors after θ and x. `shapes` gives those of the results from the spec,
    B and N. `backward` gives the tensors' gradients from the spec, the tensors, the results, which
    gradients are wanted, and those of the results, each of which may be None."""

    def __init__(
        self,
        native: Callable[..., Results],
        schema: str,
        shapes: Callable[..., list[tuple[int, ...]]],
        backward: Callable[..., tuple[Tensor | None, ...]] | None = None,
    ) -> None:
        self._native, self._shapes, self._backward = native, shapes, backward
        self.name, arguments = native.__name__, f"Tensor theta, Tensor x{schema and ', '}{schema}"
        self._names = [argument.split()[1] for argument in arguments.split(",")]
        _library.define(f"{self.name}({arguments}, str spec) -> Tensor[]")
        _library.impl(self.name, self._run, "CompositeExplicitAutograd")
        self.operator = getattr(torch.ops.pyncontrol, self.name).default
        torch.library.register_fake(self.operator, self._fake, lib=_library)
        torch.library.register_autograd(
            self.operator, self._pull, setup_context=self._keep, lib=_library
        )
        methods: dict[str, Any] = {
            "forward": self._forward,
            "setup_context": self._keep,
            "backward": lambda ctx, *gradients: self._pull(ctx, gradients),
            "jvp": self._refuse_tangent,
            "vmap": self._vmap,
        }
        members: dict[str, Any] = {name: staticmethod(call) for name, call in methods.items()}
        self._function: Any = type(self.name, (torch.autograd.Function,), members)

    def __call__(self, spec: Spec, *tensors: Tensor | None) -> Results:
        traced = _traced(tensors)
        if tracked(*tensors) and (not traced or transformed()):
            return self._function.apply(*tensors, spec)
        return self._forward(*tensors, spec) if traced else self._native(spec, *tensors)

    def _forward(self, *arguments: Any) -> Results:
        *tensors, spec = arguments
        if _traced(arguments[:-1]):
            return tuple(self.operator(*tensors, spec.text))
        return self._native(spec, *tensors)

    def _run(self, *arguments: Any) -> list[Tensor]:
        return list(self._native(Spec.parse(arguments[-1]), *arguments[:-1]))

    def _fake(self, theta: Tensor, x: Tensor, *rest: Any) -> list[Tensor]:
        shapes = self._shapes(Spec.parse(rest[-1]), theta.shape[0], x.shape[-2], *rest[:-1])
        return [theta.new_empty(shape) for shape in shapes]

    def _keep(self, ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        spec = inputs[-1]
        ctx.spec = Spec.parse(spec) if isinstance(spec, str) else spec
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[:-1], *(output if self is residual else ()))

    def _pull(self, ctx: Any, gradients: Any) -> tuple[Tensor | None, ...]:
        count, wanted = len(self._names), ctx.needs_input_grad
        if self._backward is None:
            name = self._names[wanted.index(True)]
            own = self is not pullback
            raise _lacking(f"gradient in {name} of {self.name}" if own else "second derivatives")
        tensors, results = ctx.saved_tensors[:count], ctx.saved_tensors[count:]
        return *self._backward(ctx.spec, tensors, results, wanted, gradients), None

    def _refuse_tangent(self, ctx: Any, *tangents: Any) -> Any:
        raise _lacking("forward-mode derivatives")

    def _vmap(self, info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
        """The mapped axis joins the batch. Weights are shared by a batch, so those take a loop."""
        *tensors, spec = arguments
        size, named = info.batch_size, dict(zip(self._names, axes, strict=False))
        mapped: list[Any] = [
            t if t is None else t.expand(size, *t.shape) if axis is None else t.movedim(axis, 0)
            for t, axis in zip(tensors, axes, strict=False)
        ]
        if named.get("weights") is not None:
            rows = [self(spec, *(t if t is None else t[n] for t in mapped)) for n in range(size)]
            results = tuple(map(torch.stack, zip(*rows, strict=True)))
            return results, (0,) * len(results)
        batch = mapped[0].shape[1]
        if mapped[1].ndim == 3:  # the points are shared within each batch
            mapped[1] = mapped[1][:, None].expand(-1, batch, -1, -1)
        joined = [
            t
            if t is None or name == "weights" or (name, t.ndim, named[name]) == ("x", 2, None)
            else m.flatten(0, 1)
            for name, t, m in zip(self._names, tensors, mapped, strict=True)
        ]
        results = tuple(part.unflatten(0, (size, batch)) for part in self(spec, *joined))
        return results, (0,) * len(results)


def _in_theta_and_x(
    spec: Spec, theta: Tensor, x: Tensor, v: Tensor | None, wanted: Any, *weights: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    if not (wanted[0] or wanted[1]):
        return None, None
    in_theta, in_x = pullback(spec.asking(gradient=wanted[1]), theta, x, v, *weights)
    if not wanted[1]:
        return in_theta, None
    return in_theta, in_x.mT if x.ndim == 3 else in_x.sum(0).T


def _pull_jet(spec: Spec, tensors: Any, results: Any, wanted: Any, gradients: Any) -> Any:
    theta, x, v = tensors
    given = [g if g is not None and g.numel() else None for g in gradients]
    moved = given[3] is not None
    in_v = transpose(spec, theta, x, given[3])[0] if wanted[2] and moved else None
    return *_in_theta_and_x(spec, theta, x, v if moved else None, wanted, *given), in_v


def _pull_transpose(spec: Spec, tensors: Any, results: Any, wanted: Any, gradients: Any) -> Any:
    (theta, x, weights), (v,), plain = tensors, gradients, Spec(spec.model)
    if v is None:
        return None, None, None
    in_weights = jet(plain, theta, x, v)[3] if wanted[2] else None
    return *_in_theta_and_x(plain, theta, x, v, wanted, None, None, None, weights), in_weights


def _pull_residual(spec: Spec, tensors: Any, results: Any, wanted: Any, gradients: Any) -> Any:
    """The loss has the gradient 2·slope in v, and the slope has the Jacobian G. Gradients in the
    other tensors go by way of `jet` and `transpose`, and so never come here."""
    (theta, x, v, _, weights), slope, (of_loss, of_slope) = tensors, results[1], gradients
    if wanted[0] or wanted[1] or wanted[3] or wanted[4]:
        raise _lacking("gradient of this operator but that in v")
    total = torch.zeros_like(v) if of_loss is None else 2 * of_loss[:, None] * slope
    if of_slope is not None:
        zero = v.new_zeros(v.shape[0], x.shape[-2])
        total = total + residual(Spec(spec.model), theta, x, of_slope, zero, weights)[1]
    return None, None, total, None, None


def _m(spec: Spec) -> int:
    return spec.model.num_parameters


jet = Kernel(_native.jet, "Tensor? v", _native.jet_shapes, _pull_jet)
transpose = Kernel(_native.transpose, "Tensor r", lambda s, b, n, r: [(b, _m(s))], _pull_transpose)
pullback = Kernel(
    _native.pullback,
    "Tensor? v, Tensor? of_value, Tensor? of_gradient, Tensor? of_second, Tensor? of_moved",
    _native.pullback_shapes,
)
jacobian = Kernel(_native.jacobian, "", lambda s, b, n: [(b, _m(s), n)])
gram = Kernel(
    _gram.gram,
    "Tensor? target, Tensor? weights",
    lambda s, b, *_: [(b, _m(s), _m(s)), (b, _m(s)), (b,)],
)
residual = Kernel(
    _native.residual,
    "Tensor v, Tensor? target, Tensor? weights",
    lambda s, b, *_: [(b,), (b, _m(s))],
    _pull_residual,
)
