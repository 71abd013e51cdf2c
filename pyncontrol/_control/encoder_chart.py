"""The chart on which every parameter moves, with an encoder from a family's coefficients."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._numerics.levenberg import COLD, Differences, Iterate, minimise
from .._problem.dynamics import Dynamics
from .._problem.initial.collocation import Collocation, FieldValues, InitialValues
from .._problem.initial.request import Request
from .._runtime import generator
from .._storage.container import Packed
from .base import Chart, Fitted
from .gated import GatedNetwork, Sizes, padded
from .scaling import Scaling

_CANDIDATES, _STARTS = 1024, 3  # random members, and the nearest of them that a fit starts from
_FIT_POINTS, ITERATIONS, PATIENCE = 1024, 40, 3
OVERHANG = 1.05  # a fitted coefficient may pass the end of its range by this factor
_FIT_VALUES = 1 << 23  # in flight


class EncoderChart(Chart, torch.nn.Module):
    """θ = start + scale·(offset + P·s), and s(0) = E(c) for the family's coefficients c.

    `scale` [K,m] makes the parameters matter alike. The offset and P are learned, with E and the
    field. E also reads the PDE's parameters if the boundary data does.
    """

    kind, precision, has_encoder = "encoder", torch.float32, True
    start: Tensor
    scale: Tensor

    def __init__(
        self, dynamics: Dynamics, start: Tensor, scale: Tensor, sizes: Sizes, rng: torch.Generator
    ) -> None:
        torch.nn.Module.__init__(self)
        self.model, self.fields, self.size = dynamics.model, dynamics.fields, sizes.outputs
        self._dynamics, self.encoder = dynamics, GatedNetwork(sizes, rng)
        self.scaling = Scaling(encoder_ranges(dynamics))
        self._frozen: dict[torch.dtype, tuple[Tensor, Tensor]] = {}
        self.register_buffer("start", start)
        self.register_buffer("scale", scale)
        shape = self.size, start.numel()
        basis = torch.randn(shape, generator=rng, dtype=torch.float32, device="cpu")
        self.basis = torch.nn.Parameter(basis / self.size**0.5)
        self.offset = torch.nn.Parameter(basis.new_zeros(start.numel()))

    @property
    def anchor(self) -> Tensor:  # type: ignore[override]
        return torch.addcmul(self.start, self.scale, self.offset.view_as(self.scale).double())

    def affine(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Returns the flat anchor, and the matrix of `push`."""
        if dtype in self._frozen:
            return self._frozen[dtype]
        return self.anchor.flatten().to(dtype), self.basis.to(dtype) * self.scale.flatten().to(
            dtype
        )

    def freeze(self) -> None:
        self.requires_grad_(False).encoder.freeze()
        self._frozen = {dtype: self.affine(dtype) for dtype in (torch.float32, torch.float64)}

    def theta(self, s: Tensor) -> Tensor:
        anchor, matrix = self.affine(s.dtype)
        return torch.addmm(anchor, s, matrix).unflatten(1, (self.fields, -1))

    def push(self, s: Tensor) -> Tensor:
        return s.mm(self.affine(s.dtype)[1]).unflatten(1, (self.fields, -1))

    def blended(self, knots: Tensor, *blends: Tensor) -> list[Tensor]:
        """Returns `theta` of each of the blends [B,S,R] of the knots [B,R,n], as [B·S,K,m]; but
        `push` of the last."""
        start, scale = (part.flatten().to(knots) for part in (self.start, self.scale))
        anchor, moves = start.addcmul(self.offset, scale), knots @ (self.basis * scale)
        found = [*(anchor.baddbmm(blend, moves) for blend in blends[:-1]), blends[-1].bmm(moves)]
        return [rows.view(-1, *self.scale.shape) for rows in found]

    def encode(self, coefficients: Tensor, mu: Tensor) -> Tensor:
        return self.inner_start(coefficients, mu)

    def inner_start(self, coefficients: Tensor, mu: Tensor) -> Tensor:
        """Returns the part of the state which the field's network moves."""
        return self.encoder.on_padded(self.context(coefficients, mu))

    def context(self, coefficients: Tensor, mu: Tensor) -> Tensor:
        """Returns what the encoder reads."""
        extra = self.encoder.sizes.inputs - coefficients.shape[1]
        return padded(
            self.scaling(torch.cat([coefficients, mu[:, -extra:]], 1) if extra else coefficients)
        )

    def takes(self, request: Request) -> bool:
        return request.is_member

    def encodes(self, request: Request) -> bool:
        return request.is_member

    def fit(self, initial: InitialValues, collocation: Collocation) -> Fitted:
        c, unknowns = initial.coefficients, 0
        if c is None:
            usable, unknowns = initial.norm.isfinite(), len(self._dynamics.family.labels)
            c = initial.mu.new_full((len(usable), unknowns), torch.nan)
            per_member = _FIT_POINTS * self.fields * _STARTS * (2 * unknowns + 1)
            for members in usable.nonzero()[:, 0].split(max(1, _FIT_VALUES // per_member)):
                c[members] = self._search(initial.members(members), collocation.seed)
        s = self.encode(c, initial.mu)
        pairs = zip(self.theta(s).unbind(1), initial.fields, strict=True)
        errors = [self._error(k, *pair, unknowns) for k, pair in enumerate(pairs)]
        return Fitted(s, functools.reduce(torch.hypot, errors), initial.norm, c)

    def _error(self, k: int, theta: Tensor, data: FieldValues, unknowns: int) -> Tensor:
        """Returns the error [B,1] over all the points, followed by that on each band, if they have
        any."""
        points, values, measure = data.points, data.values, self._dynamics.measure
        if data.check_points is not None and data.check_values is not None:
            points, values, unknowns = data.check_points, data.check_values, 0
        misses = self._dynamics.backend.of_field(k).value(theta, points.x) - values
        groups = measure.bands(points.x, True) if measure.moves and not unknowns else None
        limits = points.rms_upper_limit(misses, groups).view(len(misses), -1)
        # Generalised cross-validation: the fit has used up that many of the samples.
        return (
            limits / max(0.0, 1 - unknowns / (self.fields * len(points.x))) if unknowns else limits
        )

    def _search(self, initial: InitialValues, seed: int) -> Tensor:
        """Returns the coefficients whose encoded members come closest to these initial values."""
        family, count, fields = self._dynamics.family, len(initial.norm), []
        for data in initial.fields:
            kept = len(data.points.x) if data.check_points is None else _FIT_POINTS
            points = data.points.part(0, kept)
            fields.append((points.x, points.roots, data.values[:, :kept]))
        targets = torch.cat([root * values for _, root, values in fields], 1)
        scaling = Scaling(list(family.ends.values())).to(targets.device)

        def values(unit: Tensor, mu: Tensor) -> Tensor:
            thetas = self.theta(self.encode(scaling.inverse(unit), mu)).unbind(1)
            pairs, backend = enumerate(zip(thetas, fields, strict=True)), self._dynamics.backend
            return torch.cat(
                [root * backend.of_field(k).value(t, x) for k, (t, (x, root, _)) in pairs], 1
            )

        pool = candidates(len(family.labels), seed).to(targets)
        distances = torch.cdist(targets, values(pool, initial.mu.mean(0).expand(_CANDIDATES, -1)))
        starts = pool[distances.nan_to_num(torch.inf).topk(_STARTS, largest=False).indices]

        def misses(unit: Tensor, runs: Tensor) -> Tensor:
            return values(unit, initial.mu[runs // _STARTS]) - targets[runs // _STARTS]

        problem = Differences(misses, torch.zeros(pool.shape[1], dtype=torch.long), OVERHANG)
        first = Iterate.at(problem, starts.flatten(0, 1), COLD)
        found = minimise(problem, first, ITERATIONS, 0.0, patience=PATIENCE)
        best = found.cost.view(count, -1).argmin(1) + _STARTS * torch.arange(count).to(
            targets.device
        )
        return scaling.inverse(found.unknowns[best])

    def retrace(
        self, request: Request, collocation: Collocation, mu: Tensor, fitted: Fitted | None
    ) -> Tensor:
        c = fitted and fitted.coefficients
        if request.is_member:
            c = request.stated.select(self._dynamics.family.labels, len(mu)).to(mu)
        assert c is not None
        return self.encode(c, mu)

    def pack(self) -> Packed:
        return self.state_dict(), {"encoder": self.encoder.sizes._asdict()}

    @classmethod
    def unpack(
        cls, tensors: Mapping[str, Tensor], content: Mapping[str, Any], dynamics: Dynamics
    ) -> "EncoderChart":
        start, scale, sizes = tensors["start"], tensors["scale"], Sizes(**content["encoder"])
        chart = cls(dynamics, start, scale, sizes, torch.Generator()).to(start.device)
        chart.load_state_dict(tensors)
        return chart


def candidates(size: int, seed: int) -> Tensor:
    """Returns scaled coefficients of random members."""
    rng = generator(seed, "candidates")
    return 2 * torch.rand(_CANDIDATES, size, generator=rng, dtype=torch.float64, device="cpu") - 1


def encoder_ranges(dynamics: Dynamics) -> list[tuple[float, float]]:
    """Returns the ranges of the encoder's inputs."""
    shifted = dynamics.boundary is not None and dynamics.boundary.uses_parameters
    return [*dynamics.family.ends.values(), *(dynamics.parameters.ends.values() if shifted else ())]
