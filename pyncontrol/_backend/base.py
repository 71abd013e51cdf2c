"""The kernels for checked, batched tensors and given values of F: what the library itself calls."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _forms
from .._equations.pde import Equations
from .._equations.residual import Inputs, Residual
from .._expressions.graph import MOST_ORDER
from .._forms import Form, Need, Values
from .._models.base import Model
from .._models.kinds import Native
from .._models.resnet import ResNet
from . import autograd, cuda, operators
from . import native as _native
from .directions import beyond_jet
from .formula import Formula, right_side_formula, row_formula, square_formula
from .loss import FusedLoss
from .memory import check_memory
from .native import Spec
from .paths import Stepped, step_on_tensors

Target = Tensor | Formula  # the values [B,N] of F, or how a CPU kernel finds them
_LEAST_POINTS, _MOST_POINTS = 1024, 1 << 16  # in a block of work
_CPU_BLOCK, _GPU_BLOCK = 1 << 22, 1 << 25  # numbers in a block's temporaries


class Backend:
    """θ and v are [B,m], x is [N,d] or [B,N,d], targets are [B,N] and weights [N] or None."""

    def __init__(self, model: Model, native: bool = True) -> None:
        self.model = model
        self._native = model if native and isinstance(model, Native) else None

    def native(self, like: Tensor) -> Native | None:
        """Returns the model, if the native kernels serve it on that tensor's device."""
        return self._native if self._native and (like.is_cpu or cuda.serves(like.device)) else None

    def _by_taylor(self, forms: Sequence[Form], *tensors: Tensor) -> bool:
        """Returns whether the Taylor kernel can give these. It has no gradient."""
        return (
            isinstance(self.native(tensors[0]), ResNet)
            and all(_forms.order(form) <= MOST_ORDER for form in forms)
            and operators.plain(*tensors)
        )

    def of_field(self, k: int) -> "Backend":
        """Returns the back end of one field, which all but the methods for every field need, unless
        the model is shared."""
        return self if self.model.shared else Backend(self.model.of_field(k), False)

    def _derivatives(
        self, theta: Tensor, x: Tensor, forms: Sequence[Form], v: Tensor | None
    ) -> tuple[list[Tensor], Tensor | None]:
        """Returns the forms, each [B,N], and J·v if there is a v."""
        found: dict[Form, Tensor] = {}
        if model := self.native(theta):
            high = tuple(form for form in forms if beyond_jet(form, x.shape[-1]))
            if high and self._by_taylor(high, theta, x):
                parts = _native.taylor(Spec(model, high), theta, x, False)
                found.update(zip(high, parts.unbind(1), strict=True))
                if v is None and len(high) == len(forms):
                    return [found[form] for form in forms], None
            sums = tuple(f for f in forms if _forms.order(f) == 2 and f not in found)
            spec = Spec(model, sums, (), any(_forms.order(form) == 1 for form in forms))
            found[_forms.VALUE], gradient, second, moved = operators.jet(spec, theta, x, v)
            if spec.gradient:
                found.update(
                    zip(map(_forms.derivative, range(x.shape[-1])), gradient.unbind(1), strict=True)
                )
            found.update(zip(sums, second.unbind(1) if sums else (), strict=True))
        elif v is not None:
            moved = autograd.tangent(self.model, theta, v, x)
        if rest := [form for form in forms if form not in found]:
            found.update(zip(rest, autograd.derivatives(self.model, theta, x, rest), strict=True))
        return [found[form] for form in forms], None if v is None else moved

    def derivatives(self, theta: Tensor, x: Tensor, forms: Sequence[Form]) -> list[Tensor]:
        return self._derivatives(theta, x, forms, None)[0]

    def value(self, theta: Tensor, x: Tensor) -> Tensor:
        """Returns u [..., N] for θ [..., m] and shared points."""
        flat = self.derivatives(theta.reshape(-1, theta.shape[-1]), x, [_forms.VALUE])[0]
        return flat.view(*theta.shape[:-1], len(x))

    def fields(self, theta: Tensor, x: Tensor) -> Tensor:
        """Returns the fields [B,K,N] for θ [B,K,m]."""
        if self.model.shared:
            return self.value(theta, x)
        return torch.stack([self.of_field(k).value(p, x) for k, p in enumerate(theta.unbind(1))], 1)

    def fields_gram(
        self, theta: Tensor, x: Tensor, target: Target, weights: Tensor | None
    ) -> tuple[Tensor, ...]:
        """Calls `gram` for θ [B,K,m], with the target and the results over the B·K fields."""
        if self.model.shared:
            return self.gram(theta.flatten(0, 1), x, target, weights)
        assert isinstance(target, Tensor)
        pairs = zip(theta.unbind(1), target.unflatten(0, theta.shape[:2]).unbind(1), strict=True)
        parts = [self.of_field(k).gram(p, x, f, weights) for k, (p, f) in enumerate(pairs)]
        return tuple(torch.stack(column, 1).flatten(0, 1) for column in zip(*parts, strict=True))

    def values(self, theta: Tensor, x: Tensor, needs: Sequence[Need]) -> Values:
        """Returns what equations need of the fields θ [B,K,m]."""
        return self.moving(theta, None, x, needs)[0]

    def moving(
        self, theta: Tensor, v: Tensor | None, x: Tensor, needs: Sequence[Need]
    ) -> tuple[Values, list[Any]]:
        """Returns what equations need of the fields, and each field's J·v for v [B,K,m]. One pass
        gives the gradient of both."""
        found: Values = {}
        moved = []
        for k in range(theta.shape[1]):
            mine, own = [need for need in needs if need[0] == k], None if v is None else v[:, k]
            forms = [form for _, form in mine]
            results, rate = self.of_field(k)._derivatives(theta[:, k], x, forms, own)
            found.update(zip(mine, results, strict=True))
            moved.append(rate)
        return found, moved

    def transpose(self, theta: Tensor, x: Tensor, r: Tensor) -> Tensor:
        """Returns Jᵀr [B,m]."""
        if model := self.native(theta):
            return operators.transpose(Spec(model), theta, x, r)[0]
        return autograd.transpose(self.model, theta, x, r)

    def features(self, theta: Tensor, x: Tensor, forms: Sequence[Form]) -> list[Tensor]:
        """Returns forms [w,N] of the functions that the head of θ [m] combines."""
        model, size = self.model, self.model.head_size
        if self._native and self._by_taylor(forms, theta, x):
            return list(_native.taylor(Spec(self._native, tuple(forms)), theta[None], x, True)[0])
        return autograd.differentiate(lambda at: model.features(theta, at), x, forms, size * len(x))

    def _fuses(self, theta: Tensor) -> bool:
        return bool(self._native) and theta.is_cpu

    def formula(self, equations: Equations, theta: Tensor) -> Formula | None:
        """Returns a target that stands for the values of F, if the kernels can find them."""
        served = isinstance(self.model, ResNet) and self._fuses(theta)
        return right_side_formula(equations.roots) if served else None

    def spec(self, formula: Formula) -> Spec:
        assert self._native
        return Spec(self._native, formula.sums, formula.steps)

    def fused(self, residual: Residual, theta: Tensor) -> Spec | None:
        """Returns the call that finds the residual's square in one pass, if there is one."""
        formula = square_formula(residual) if self._fuses(theta) else None
        return formula and self.spec(formula)

    def _completed(self, residual: Residual, theta: Tensor, inputs: Inputs) -> Inputs:
        return residual.completed(inputs, len(theta), functools.partial(self.values, theta), theta)

    def loss(
        self, residual: Residual, theta: Tensor, v: Tensor | None, inputs: Inputs, weights: Tensor
    ) -> Tensor:
        """Returns the mean [B] of weights·|R|² for the fields θ [B,K,m] that move along v. It has
        first derivatives in θ and v."""
        inputs = self._completed(residual, theta, inputs)
        if spec := self.fused(residual, theta):
            return FusedLoss.apply(theta, v, inputs, weights, spec, None)[0]
        values, rates = self.moving(theta, v, inputs.x, residual.needs)
        rows = residual.evaluate(values, None if v is None else torch.stack(rates, 1), inputs)
        return (rows.square().sum(1) * weights).mean(1)

    def moments(
        self, residual: Residual, theta: Tensor, v: Tensor | None, inputs: Inputs, marks: Tensor
    ) -> Tensor:
        """Returns `Residual.moments` of the fields θ [B,K,m] that move along v."""
        inputs = self._completed(residual, theta, inputs)
        served = not self.model.is_density and operators.plain(theta, v, *inputs)
        if served and (spec := self.fused(residual, theta)):
            return _native.moments(spec, theta, v, inputs, marks)
        inputs = inputs.for_rows(len(theta))
        values, rates = self.moving(theta, v, inputs.x, residual.needs)
        return residual.moments(values, None if v is None else torch.stack(rates, 1), inputs, marks)

    def step(
        self,
        residual: Residual,
        theta: Tensor | None,
        v: Tensor | None,
        inputs: Inputs,
        length: Tensor,
        noise: Tensor,
    ) -> Stepped:
        """Takes one Euler–Maruyama step from the points [B,N,d], along the paths of the residual's
        linearisation at θ [B,K,m], or at u = 0 if there is none. The steps have those lengths [B,N]
        and normal variates [B,d,N]. Member b follows the equation b mod K."""
        fuses = self._fuses(noise) and not (self.model.is_density or self.model.domain.bounded)
        if formula := fuses and row_formula(residual):
            theta, v = (part if part is None else part[:, 0] for part in (theta, v))
            return Stepped(*_native.step(self.spec(formula), theta, v, inputs, length, noise))
        if theta is None:
            values, rates = dict.fromkeys(residual.needs, torch.zeros_like(length)), None
        else:
            values, moved = self.moving(theta, v, inputs.x, residual.needs)
            rates = None if v is None else torch.stack(moved, 1)
        return step_on_tensors(residual, values, rates, inputs, length, noise)

    def jacobian(self, theta: Tensor, x: Tensor) -> Tensor:
        check_memory("J", theta, len(theta), x.shape[-2], theta.shape[1])
        if model := self.native(theta):
            return operators.jacobian(Spec(model), theta, x)[0].mT
        return autograd.jacobian(self.model, theta, x)

    def _with_target(self, target: Target) -> tuple[Spec, Tensor | None]:
        assert self._native
        if isinstance(target, Formula):
            return self.spec(target), None
        return Spec(self._native), target

    def gram(
        self, theta: Tensor, x: Tensor, target: Target, weights: Tensor | None
    ) -> tuple[Tensor, ...]:
        """Returns G, p and q."""
        if self.native(theta):
            spec, values = self._with_target(target)
            return operators.gram(spec, theta, x, values, weights)
        assert isinstance(target, Tensor)
        check_memory("G", theta, len(theta), theta.shape[1], theta.shape[1])
        return autograd.gram(self.model, theta, x, target, weights)

    def residual(
        self, theta: Tensor, v: Tensor, x: Tensor, target: Target, weights: Tensor | None
    ) -> tuple[Tensor, ...]:
        """Returns the loss and the slope, which are differentiable in v."""
        if self.native(theta):
            spec, values = self._with_target(target)
            return operators.residual(spec, theta, x, v, values, weights)
        assert isinstance(target, Tensor)
        return self.summed(theta, x, autograd.tangent(self.model, theta, v, x) - target, weights)

    def summed(
        self, theta: Tensor, x: Tensor, r: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Returns the loss and the slope from r = Jv - F, and differentiable in everything."""
        weighted = (r if weights is None else weights * r) / x.shape[-2]
        return (weighted * r).sum(1), self.transpose(theta, x, weighted)

    def blocks(self, theta: Tensor, count: int, per_point: int) -> tuple[list[slice], list[slice]]:
        """Returns parts of the batch and of the points whose temporaries stay small.

        `per_point` is how many numbers each point takes. The parts of the points do not depend on
        the batch, so neither do the results.
        """
        budget = _CPU_BLOCK
        if not (model := self.native(theta)):
            per_point += 8 * int(self.model.num_parameters**0.5)
        elif theta.is_cuda:  # its gram keeps every point's factors of J
            budget, per_point = _GPU_BLOCK, per_point + 2 * math.prod(model.kernel_shape[1:3])
        points = min(count, _MOST_POINTS, max(_LEAST_POINTS, 2 * budget // per_point))
        members = max(1, budget // (points * per_point))
        rows = [slice(b, b + members) for b in range(0, len(theta), members)]
        return rows, [slice(n, min(n + points, count)) for n in range(0, count, points)]
