"""The best velocity on a fixed trunk.

With features that are orthonormal on the points, G = I, so the best velocity is p, and the loss
|Jv - F|² is |v - p|² plus a constant. The features are computed once.
"""

import math

import torch
from torch import Tensor

from .. import _forms
from .._numerics.least_squares import TINY
from .._numerics.polynomials import chebyshev
from .._numerics.quadrature import Quadrature
from .._problem.dynamics import Dynamics

_ELEMENTS = 1 << 16  # values of one form in flight
_DIFFERENCE = 0.01  # relative step of the affine map's differences
_NODES = (8, 16, 32, 64)  # Chebyshev nodes in time, tried until the last terms are negligible
_CONVERGED, _NEGLIGIBLE = 1e-5, 1e-6  # a term's share of a usual velocity
_FASTEST = 100  # a velocity counts as at most this many times |s| per horizon


class Galerkin:
    """s is [B, K·r]: each field's weights on the r orthonormal `features`, by form [r,N]."""

    def __init__(
        self, dynamics: Dynamics, points: Quadrature, features: dict[_forms.Form, Tensor]
    ) -> None:
        self.dynamics, self.points, self.features = dynamics, points, features
        values = features[_forms.VALUE]
        self.rank = len(values)
        self._projector = (values * (points.weights / len(points.x))).T

    @classmethod
    def on(
        cls, dynamics: Dynamics, points: Quadrature, anchor: Tensor, basis: Tensor
    ) -> "Galerkin":
        forms = list(dict.fromkeys(form for _, form in dynamics.needs))
        raw = dynamics.backend.features(anchor, points.x, forms)
        return cls(
            dynamics, points, {form: basis.T @ f for form, f in zip(forms, raw, strict=True)}
        )

    def turned(self, rotation: Tensor) -> "Galerkin":
        """On the combinations [r,r'] of the features."""
        features = {form: rotation.T @ f for form, f in self.features.items()}
        return Galerkin(self.dynamics, self.points, features)

    def in_float32(self) -> "Galerkin":
        features = {form: f.float() for form, f in self.features.items()}
        return Galerkin(self.dynamics, self.points.to(torch.float32), features)

    def project(self, values: Tensor) -> Tensor:
        return values @ self._projector

    def values(self, s: Tensor) -> _forms.Values:
        parts = s.to(self._projector).unflatten(1, (-1, self.rank))
        return {(k, form): parts[:, k] @ self.features[form] for k, form in self.dynamics.needs}

    def forcing(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        return self.dynamics.forcing(self.values(s), self.points.x, t, mu)

    def __call__(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        size = max(self.rank // 2, _ELEMENTS // len(self.points.x))
        groups = zip(s.split(size), t.split(size), mu.split(size), strict=True)
        return torch.cat([self.project(self.forcing(*group)).flatten(1) for group in groups]).to(s)

    def linearised(self, s: Tensor, mu: Tensor, t: float, step: float) -> Tensor:
        """The affine map [n + C + 1, n] of (s, μ, 1) that touches p at one state [n] and μ [C]."""
        centre = torch.cat([s, mu])
        moves = step * torch.eye(len(centre)).to(centre)
        probes = centre + torch.cat([moves, -moves, 0 * moves[:1]])
        p = self(probes[:, : len(s)], torch.full_like(probes[:, 0], t), probes[:, len(s) :])
        slopes = (p[: len(centre)] - p[len(centre) : -1]) / (2 * step)
        return torch.cat([slopes, p[-1:] - centre @ slopes]).nan_to_num(0, 0, 0)

    def affine(self, s: Tensor, mu: Tensor, horizon: float, size: float) -> Tensor:
        """That map in time, as Chebyshev terms [n + C + 1, terms, n]. `size` is a usual |s|."""
        if not self.dynamics.uses_time:
            return self.linearised(s, mu, 0.0, _DIFFERENCE * size)[:, None]
        for count in _NODES:
            nodes = (math.pi * (torch.arange(count).to(s) + 0.5) / count).cos()
            maps = [
                self.linearised(s, mu, horizon * (1 + n) / 2, _DIFFERENCE * size)
                for n in nodes.tolist()
            ]
            terms = torch.einsum(
                "kn,nij->ikj", chebyshev(nodes, count).inverse(), torch.stack(maps)
            )
            sizes = terms[:-1].norm(dim=(0, 2)) * size + terms[-1].norm(dim=1) + TINY
            sizes /= min(float(sizes.max()), _FASTEST * size / horizon)
            if sizes[-2:].max() < _CONVERGED:
                break
        needed = int((sizes >= _NEGLIGIBLE).int().cumsum(0).argmax()) + 1
        return terms[:, : max(2, needed)].contiguous()
