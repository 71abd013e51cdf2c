"""The best velocity on a fixed trunk.

With features that are orthonormal on the points, G = I, so the best velocity is p, and the loss
|Jv - F|² is |v - p|² plus a constant. The features are computed once.
"""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import _forms
from ..._control.scaling import Scaling
from ..._domains.base import sobol
from ..._numerics.least_squares import TINY, NormalEquations
from ..._numerics.polynomials import chebyshev, monomials
from ..._numerics.quadrature import Quadrature
from ..._problem.dynamics import Dynamics
from ..._problem.features.timeline import timeline_of

_ELEMENTS = 1 << 16  # values of one form in flight
_DIFFERENCE = 0.01  # relative step of the affine map's differences
# Chebyshev nodes in time double until the last terms are negligible. Past the usual number, they
# do so only if F has no jump, and while the map's terms have few entries.
_LEAST_NODES, _USUAL_NODES, _MOST_NODES, _MOST_ENTRIES = 8, 64, 512, 1 << 22
_CONVERGED, _NEGLIGIBLE = 1e-5, 1e-6  # a term's share of a usual velocity
_MOST_DEGREE, _MOST_MONOMIALS, _EXACT = 10, 256, 1e-8  # of the polynomial in the parameters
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
        """Returns the Galerkin system on the combinations [r,r'] of the features."""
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
        return self.dynamics.right_side(self.values(s), self.points.x, t, mu)

    def __call__(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        size = max(self.rank // 2, _ELEMENTS // len(self.points.x))
        groups = zip(s.split(size), t.split(size), mu.split(size), strict=True)
        return torch.cat([self.project(self.forcing(*group)).flatten(1) for group in groups]).to(s)

    def linearised(self, s: Tensor, mu: Tensor, t: float, step: float) -> Tensor:
        """Returns the affine map [n + C + 1, n] of (s, μ, 1) that touches p at one state [n] and μ
        [C]. The PDE's parameters are held, so their rows are 0."""
        centre, free = torch.cat([s, mu]), len(s) + self.dynamics.first_parameter
        moves = step * torch.eye(free, len(centre), dtype=s.dtype, device=s.device)
        probes = centre + torch.cat([moves, -moves, 0 * moves[:1]])
        p = self(probes[:, : len(s)], torch.full_like(probes[:, 0], t), probes[:, len(s) :])
        slopes = pad((p[:free] - p[free:-1]) / (2 * step), (0, 0, 0, len(centre) - free))
        return torch.cat([slopes, p[-1:] - centre @ slopes]).nan_to_num(0, 0, 0)

    def affine(self, s: Tensor, mu: Tensor, size: float) -> tuple[Tensor, list[list[int]]]:
        """Returns the linearised map as a polynomial in t and the parameters: its terms [n + C + 1,
        terms, n], and the powers of the parameters. The degree rises until it is exact. `size` is a
        usual |s|."""
        ranges, first = list(self.dynamics.parameters.ends.values()), self.dynamics.first_parameter
        if not ranges:
            return self._in_time(s, mu, size), []
        scaling, count, maps = Scaling(ranges), len(ranges), list[Tensor]()
        for degree in range(1, _MOST_DEGREE + 1):
            if degree > 1 and math.comb(count + degree, degree) > _MOST_MONOMIALS:
                break
            picks = itertools.combinations_with_replacement(range(count + 1), degree)
            powers = s.new_tensor([[pick.count(k + 1) for k in range(count)] for pick in picks])
            # Denser towards the ends, as Chebyshev nodes are.
            nodes = (math.pi * sobol(count, 2 * len(powers) + 2, 0)).cos().to(s)
            for values in scaling.inverse(nodes[len(maps) :]):
                maps.append(self._in_time(s, torch.cat([mu[:first], values]), size))
            times = max(one.shape[1] for one in maps)
            known = torch.stack([pad(one, (0, 0, 0, times - one.shape[1])) for one in maps])
            known[:, :-1] *= size  # so that all rows are velocities
            basis = monomials(nodes, powers)
            terms = NormalEquations(basis.T @ basis, 0.0).solve(basis.T @ known.flatten(1))
            if (basis @ terms - known.flatten(1)).norm() <= _EXACT * known.norm():
                break
        kept = terms.norm(dim=1) >= _EXACT * terms.norm(dim=1).max()
        terms = terms[kept].unflatten(1, known.shape[1:])
        terms[:, :-1] /= size
        return terms.transpose(0, 1).flatten(1, 2), powers[kept].int().tolist()

    def _in_time(self, s: Tensor, mu: Tensor, size: float) -> Tensor:
        """Returns the map at one μ, as Chebyshev terms in t."""
        horizon = self.dynamics.horizon
        if not self.dynamics.uses_time:
            return self.linearised(s, mu, 0.0, _DIFFERENCE * size)[:, None]
        steps = timeline_of(self.dynamics).equal_steps()
        most = max(_USUAL_NODES, min(_MOST_NODES, _MOST_ENTRIES // len(s) ** 2) if steps else 0)
        count = min(most, max(_LEAST_NODES, 2 * steps))
        while True:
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
            if sizes[-2:].max() < _CONVERGED or count == most:
                break
            count = min(2 * count, most)
        needed = int((sizes >= _NEGLIGIBLE).int().cumsum(0).argmax()) + 1
        return terms[:, : max(2, needed)].contiguous()
