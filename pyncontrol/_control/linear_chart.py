"""The charts in which a field's coordinates are its head, and perhaps its trunk, one by one."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._backend import backend_of
from .._forms import Form
from .._models.base import Model
from .._numerics.least_squares import RidgePath
from .._problem.dynamics import Dynamics
from .._problem.initial.collocation import Collocation, FieldValues, InitialValues
from .._problem.initial.request import Request
from .._problem.problem import family_start
from .._storage.container import Packed
from .base import Chart, Fitted
from .fitting import fit_whole, linear_fit

_GOAL = 1e-3  # the relative error of a fit in all of θ


class LinearChart(Chart):
    """Each of the K fields has r coordinates for its head, which is `basis` [w,r] times them. If
    `trunk_scale` is not 0, one for each parameter of the trunk follows. s is [B, K·n]."""

    def __init__(
        self,
        model: Model,
        fields: int,
        anchor: Tensor,
        basis: Tensor,
        trunk_scale: float = 0.0,
        leading: int | None = None,
    ) -> None:
        self.model, self.fields, self.anchor, self.basis = model, fields, anchor, basis.contiguous()
        self.trunk_scale = trunk_scale
        self._trunk = model.trunk_indices(anchor.device)
        self.rank = basis.shape[1]
        self.leading = self.rank if leading is None else leading  # those that a fit may use
        self.size = fields * (self.rank + (len(self._trunk) if trunk_scale else 0))
        self.kind = "full" if trunk_scale else "head"
        self._projections: dict[Collocation, tuple[RidgePath, list[Tensor]]] = {}
        self._bases: tuple[Tensor | None, dict[Form, Tensor]] = None, {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_projections": {}, "_bases": (None, {})}

    @classmethod
    def identity(cls, model: Model, fields: int, anchor: Tensor) -> "LinearChart":
        return cls(model, fields, anchor, torch.eye(model.head_size).to(anchor), 1.0)

    @property
    def full(self) -> bool:
        return self.trunk_scale != 0

    @property
    def anchored(self) -> bool:
        """Gives whether initial values share the anchor's trunk."""
        return not self.full or bool(self.anchor.any())

    def push(self, s: Tensor) -> Tensor:
        """Returns P·s, as [B,K,m]."""
        parts = s.unflatten(1, (self.fields, -1))
        head, (first, last) = (
            parts[..., : self.rank] @ self.basis.T.to(s),
            (self.model.head.start, self.model.head.stop),
        )
        if not self.full:
            return torch.nn.functional.pad(head, (first, self.model.num_parameters - last))
        trunk = self.trunk_scale * parts[..., self.rank :]
        return torch.cat([trunk[..., :first], head, trunk[..., first:]], 2)

    @functools.cached_property
    def _inverse(self) -> Tensor:
        return torch.linalg.inv(self.basis)

    def coordinates(self, theta: Tensor) -> Tensor:
        """Returns the inverse of `theta`, on a full chart."""
        moved = theta - self.anchor
        head = moved[..., self.model.head] @ self._inverse.T
        return torch.cat([head, moved[..., self._trunk] / self.trunk_scale], -1).flatten(1)

    def from_heads(self, heads: Tensor) -> Tensor:
        """Returns s from each field's first coordinates [B,K,r'], with the others 0."""
        rest = self.size // self.fields - heads.shape[-1]
        return (torch.nn.functional.pad(heads, (0, rest)) if rest else heads).flatten(1)

    def basis_at(self, x: Tensor, forms: list[Form]) -> dict[Form, Tensor] | None:
        if self.full:
            return None
        # Only estimates ask for derivatives, and they come back with the same tensor of points.
        known = self._bases[1] if self._bases[0] is x else {}
        if missing := [form for form in forms if form not in known]:
            raw = backend_of(self.model).features(self.anchor, x, missing)
            known = known | {f: self.basis.T @ part for f, part in zip(missing, raw, strict=True)}
        if len(forms) > 1:
            self._bases = x, known
        return known

    def fit(self, initial: InitialValues, collocation: Collocation) -> Fitted:
        """Fits the head linearly if the chart has an anchor, and else fits all of θ."""
        if self.full and initial.theta is not None:
            return Fitted(
                self.coordinates(initial.theta),
                torch.zeros_like(initial.norm)[:, None],
                initial.norm,
            )
        if self.anchored:
            heads, errors = zip(*(self._heads(d, collocation) for d in initial.fields), strict=True)
            joined = heads[0].unsqueeze(1) if len(heads) == 1 else torch.stack(heads, 1)
            return Fitted(
                self.from_heads(joined),
                functools.reduce(torch.hypot, errors)[:, None],
                initial.norm,
            )
        error = torch.zeros_like(initial.norm)
        s, usable = error.new_full((len(error), self.size), torch.nan), initial.norm.isfinite()
        fields, goal = initial.members(usable).fields, (_GOAL * initial.norm[usable]) ** 2
        theta, error[usable] = fit_whole(self.model, fields, goal, collocation.seed)
        s[usable] = self.coordinates(theta)
        return Fitted(s, error[:, None], initial.norm)

    def encoder_on(self, collocation: Collocation) -> Callable[[Tensor, Tensor], Tensor]:
        if not self.anchored:
            raise ValueError(
                "this operator fits all of θ to each initial value, which no module can"
            )
        start, points = family_start(collocation.problem, collocation.dynamics), collocation.points
        fit = self._projection(collocation)[0]
        return lambda c, mu: self.from_heads(
            fit.heads(start(points.x, c, mu)[1].flatten(0, 1)).view(len(c), self.fields, -1)
        )

    def takes(self, request: Request) -> bool:
        return self.full and request.is_theta

    def retrace(
        self, request: Request, collocation: Collocation, mu: Tensor, fitted: Fitted | None
    ) -> Tensor:
        assert fitted
        if self.takes(request):
            return fitted.s
        initial = collocation.evaluate(request, mu=mu)
        if not any(data.values.requires_grad for data in initial.fields):
            return fitted.s
        if not self.anchored:
            raise RuntimeError(
                "this operator fits all of θ to each initial value, and that fit has no gradient; "
                "train with chart='head' or chart='encoder'"
            )
        return self.fit(initial, collocation).s

    def _projection(self, collocation: Collocation) -> tuple[RidgePath, list[Tensor]]:
        model, points = self.model, collocation.points
        if collocation not in self._projections:
            own, *others = (
                self.basis.T[: self.leading] @ model.features(self.anchor, at.x)
                for at in (points, collocation.check_points)
                if len(at.x)
            )
            self._projections[collocation] = RidgePath(own, points), others
        return self._projections[collocation]

    def _heads(self, data: FieldValues, collocation: Collocation) -> tuple[Tensor, Tensor]:
        model, points, (fit, on_check_points) = (
            self.model,
            collocation.points,
            self._projection(collocation),
        )
        if data.check_points is not None and data.check_values is not None:
            heads = fit.heads(data.values)
            misses = torch.addmm(data.check_values, heads, on_check_points[0], alpha=-1)
            return heads, data.check_points.rms_upper_limit(misses)
        if data.points is points:
            heads, misses, magnified = fit.held_out(data.values)
            return heads, magnified.rms_upper_limit(misses)
        # Samples may be few, so they are first smoothed by the anchor's own features, for which a
        # ridge favours gentle functions.
        heads, misses = linear_fit(model, self.anchor, data.points).cross_validated(data.values)
        smooth = heads @ model.features(self.anchor, points.x)
        return fit.heads(smooth), data.points.rms_upper_limit(misses) + fit.misfit(smooth).sqrt()

    def pack(self) -> Packed:
        content = {"trunk_scale": self.trunk_scale, "leading": self.leading}
        return {"anchor": self.anchor, "basis": self.basis}, content

    @classmethod
    def unpack(
        cls, tensors: Mapping[str, Tensor], content: Mapping[str, Any], dynamics: Dynamics
    ) -> "LinearChart":
        sizes = content["trunk_scale"], content["leading"]
        return cls(dynamics.model, dynamics.fields, tensors["anchor"], tensors["basis"], *sizes)
