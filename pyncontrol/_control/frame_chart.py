"""The chart and the field of a density: a mixture within a moving Gaussian frame.

The frame is the moment closure's solution, fitted as a polynomial in the time, the coefficients and
the parameters. It carries the density however far that moves and however much it narrows, so the
networks need only learn its shape, in units of its own width.

Coordinates of a Gaussian are flat as its parameters are, but have the logarithms of its mass and of
R's diagonal.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._models.mixture import GaussianMixture
from .._numerics.gaussians import LOG_ROOT, Gaussians, diagonal
from .._numerics.integrators import Rollout
from .._numerics.levenberg import COLD, Differences, Iterate, minimise
from .._numerics.polynomials import chebyshev, chebyshev_slopes, monomials
from .._problem.dynamics import Dynamics
from .._problem.initial.clouds import cloud, normal_points, summed
from .._problem.initial.collocation import Collocation, InitialValues
from .._runtime import derive_seed
from .._storage.container import Packed
from .base import Fitted
from .density_fit import misfit
from .encoder_chart import EncoderChart
from .encoding import ITERATIONS, OVERHANG, PATIENCE, candidates
from .gated import Sizes
from .gated_field import GatedField
from .scaling import Scaling

_POINTS, _GROUP = 512, 256  # of a fit or its check, and members that are checked together


def to_coordinates(bumps: Gaussians) -> Tensor:
    signs = diagonal(bumps.root).sign()[..., None]
    root = (signs * bumps.root).tril(-1) + diagonal(bumps.root).abs().log().diag_embed()
    return Gaussians(bumps.log_mass, bumps.mean, root).flat()


def from_coordinates(flat: Tensor, rate: Tensor | None = None) -> tuple[Gaussians, Gaussians]:
    """Returns the bumps, and their velocity for that rate of the coordinates."""
    (log_mass, mean, root), change = (
        Gaussians.from_flat(part) for part in (flat, flat if rate is None else rate)
    )
    sizes, growth = diagonal(root).exp(), diagonal(change.root)
    bumps = Gaussians.with_masses(log_mass, mean, root.tril(-1) + sizes.diag_embed())
    stretch = change.root.tril(-1) + (sizes * growth).diag_embed()
    return bumps, Gaussians(change.height + growth.sum(-1), change.mean, stretch)


def within(frame: Gaussians, bumps: Gaussians) -> Gaussians:
    """Returns bumps [K] in the units of one frame."""
    root = torch.linalg.solve_triangular(frame.root, bumps.root, upper=False, left=False)
    return Gaussians.with_masses(
        bumps.log_mass - frame.log_mass, frame.standardised(bumps.mean), root
    )


class FrameChart(EncoderChart):
    """The state is the encoder's own, then the scaled coefficients and parameters, which stay as
    they are, and last the share of the horizon that has passed.

    `frames` [terms,C,size] has the frame's coordinates by monomial and Chebyshev polynomial, and
    `powers` [terms,P] those monomials. The encoder's chart gives the components' coordinates.
    """

    model: GaussianMixture
    frames: Tensor
    powers: Tensor
    _slopes: Tensor

    def __init__(
        self,
        dynamics: Dynamics,
        tensors: Mapping[str, Tensor],
        sizes: Sizes,
        keeps_mass: bool,
        rng: torch.Generator,
    ) -> None:
        super().__init__(dynamics, tensors["start"], tensors["scale"], sizes, rng)
        self.keeps_mass, self.inner_size = keeps_mass, sizes.outputs
        self.inputs = Scaling([*dynamics.family.ends.values(), *dynamics.mu_ranges])
        self.size += len(self.inputs.centre) + 1
        for name in ("frames", "powers"):
            self.register_buffer(name, tensors[name].contiguous())
        slopes = chebyshev_slopes(self.frames.shape[1]).to(self.frames) * (2 / dynamics.horizon)
        self.register_buffer("_slopes", slopes, persistent=False)
        self.mass = torch.nn.Parameter(self.basis.new_zeros(len(self.powers)))  # mends the frame's

    def terms(self, coefficients: Tensor, mu: Tensor) -> Tensor:
        return monomials(self.inputs(torch.cat([coefficients, mu], 1)), self.powers.to(mu))

    def in_time(self, shares: Tensor) -> Tensor:
        """Returns the Chebyshev polynomials and their rates, as [...,2,C]."""
        values = chebyshev(2 * shares.flatten() - 1, self.frames.shape[1])
        return torch.stack([values, values @ self._slopes.to(values)], 1).view(*shares.shape, 2, -1)

    def mass_correction(self, terms: Tensor) -> Tensor:
        return terms @ self.mass.to(terms) / len(self.mass)

    def compose(
        self, frames: Tensor, correction: Tensor, inner: Tensor, rate: Tensor
    ) -> tuple[Gaussians, Gaussians]:
        """Returns the components [B,K] and their velocity. `frames` [B,2,size] has the frames'
        coordinates and their rates, and `inner` and `rate` [B,n] are the encoder's state and its
        own."""
        frame, moving = from_coordinates(*frames.unbind(1))
        flat, change = (
            part.view(len(inner), self.model.components, -1)
            for part in (super().theta(inner), self.push(rate))
        )
        own, velocity = from_coordinates(flat, change)
        shift, growth = (frame.height + correction)[:, None], moving.height[:, None]
        if self.keeps_mass:
            shift = shift - flat[..., 0].logsumexp(1, True)
            growth = growth - (flat[..., 0].softmax(1) * change[..., 0]).sum(1, True)
        unit = Gaussians(0 * frame.height, 0 * frame.mean, frame.root)
        offsets, rows = unit.place(own.mean), own.root.flatten(1, 2)
        height = own.height + shift + own.dim * LOG_ROOT
        bumps = Gaussians(
            height, frame.mean[:, None] + offsets, (rows @ frame.root).view_as(own.root)
        )
        drift = moving.mean[:, None] + unit.place(velocity.mean - offsets @ moving.root.mT)
        stretch = torch.baddbmm(rows @ moving.root, velocity.root.flatten(1, 2), frame.root)
        return bumps, Gaussians(velocity.height + growth, drift, stretch.view_as(own.root))

    def _at(self, s: Tensor, v: Tensor) -> tuple[Gaussians, Gaussians]:
        """Evaluates the chart for states that share one time."""
        terms = monomials(s[:, self.inner_size : -1], self.powers)
        now = self.in_time(s[:1, -1].detach()) @ self.frames
        frames = (terms @ now.flatten(1)).view(len(s), 2, -1)
        lapse = self._dynamics.horizon * (s[:, -1:] - s[:, -1:].detach())  # 0, but for its gradient
        frames = torch.stack([frames[:, 0] + lapse * frames[:, 1], frames[:, 1]], 1)
        inner, rate = s[:, : self.inner_size], v[:, : self.inner_size]
        return self.compose(frames, self.mass_correction(terms), inner, rate)

    def theta(self, s: Tensor) -> Tensor:
        return self._at(s, s)[0].flat().view(len(s), 1, -1)

    def tangent(self, s: Tensor, v: Tensor) -> Tensor:
        return self._at(s, v)[1].flat().view(len(s), 1, -1)

    def encode(self, coefficients: Tensor, mu: Tensor) -> Tensor:
        scaled = self.inputs(torch.cat([coefficients, mu], 1))
        return torch.cat([self.inner_start(coefficients, mu), scaled, 0 * scaled[:, :1]], 1)

    def guess(self, coefficients: Tensor, mu: Tensor) -> Gaussians:  # type: ignore[override]
        first = self.in_time(mu.new_zeros(()))[0] @ self.frames
        return from_coordinates(self.terms(coefficients, mu) @ first)[0]

    def fit(self, initial: InitialValues, collocation: Collocation) -> Fitted:
        g, c, mu = initial.densities, initial.coefficients, initial.mu
        assert g
        fit, check = (
            normal_points(
                self.model.box.dim, _POINTS, derive_seed(collocation.seed, use), mu.device
            )
            for use in ("fit", "check")
        )
        if c is None:
            each = (initial.members(n[None]) for n in torch.arange(len(mu), device=mu.device))
            c = torch.cat([self._nearest(one, fit, collocation.seed) for one in each])
        s = self.encode(c, mu)
        groups = (slice(b, b + _GROUP) for b in range(0, len(s), _GROUP))
        errors = [misfit(self._at(s[b], s[b])[0], g.members(b), check) for b in groups]
        return Fitted(s, torch.cat(errors)[:, None], initial.norm, c)

    def _nearest(self, initial: InitialValues, z: Tensor, seed: int) -> Tensor:
        """Returns the coefficients [1,C] of one density. They first match its moments, since a
        member that does not overlap it feels no pull, and then its values."""
        g, family = initial.densities, self._dynamics.family
        assert g
        scaling = Scaling([*family.ends.values()]).to(z.device)
        points, values = g.at(cloud(g.modes, z))

        def bumps(unit: Tensor) -> Gaussians:
            s = self.encode(scaling.inverse(unit), initial.mu.expand(len(unit), -1))
            return self._at(s, s)[0]

        def moments(unit: Tensor, _: Tensor) -> Tensor:
            log_mass, mean, covariance = bumps(unit).moments()
            spread = g.frame.root @ covariance @ g.frame.root.mT - torch.eye(z.shape[1]).to(z)
            parts = log_mass - g.frame.log_mass, g.frame.standardised(mean[:, None]), spread
            return torch.cat([part.reshape(len(unit), -1) for part in parts], 1)

        def misses(unit: Tensor, _: Tensor) -> Tensor:
            found = summed(bumps(unit), points.x.expand(len(unit), -1, -1))
            return (found - values) * points.weights.sqrt()

        pool = candidates(len(family.labels), seed).to(z)
        unit = pool[moments(pool, pool).norm(dim=1).nan_to_num(torch.inf).argmin(), None]
        for each in (moments, misses):
            problem = Differences(each, torch.zeros(pool.shape[1], dtype=torch.long), OVERHANG)
            start = Iterate.at(problem, unit, COLD)
            unit = minimise(problem, start, ITERATIONS, 0.0, patience=PATIENCE).unknowns
        return scaling.inverse(unit)

    def pack(self) -> Packed:
        tensors, content = super().pack()
        return tensors, content | {"keeps_mass": self.keeps_mass}

    @classmethod
    def unpack(
        cls, tensors: Mapping[str, Tensor], content: Mapping[str, Any], dynamics: Dynamics
    ) -> "FrameChart":
        sizes, device = Sizes(**content["encoder"]), tensors["start"].device
        chart = cls(dynamics, tensors, sizes, content["keeps_mass"], torch.Generator()).to(device)
        chart.load_state_dict(tensors)
        return chart


class FrameField(GatedField):
    """On such a state. The network moves the encoder's part, and the time passes."""

    def forward(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        inner = super().forward(s[:, : self.network.sizes.outputs], t, mu)
        return torch.cat([inner, self._passing(s)], 1)

    def _passing(self, s: Tensor) -> Tensor:
        rest = torch.zeros_like(s[:, self.network.sizes.outputs :])
        rest[:, -1] = 1 / self.horizon
        return rest

    def roll_out(
        self, s: Tensor, mu: Tensor, horizon: float, steps: int, integrator: str
    ) -> Rollout:
        size = self.network.sizes.outputs
        inner = super().roll_out(s[:, :size], mu, horizon, steps, integrator)
        rates = self._passing(s).expand(steps + 1, -1, -1)
        times = torch.linspace(0, horizon, steps + 1, dtype=s.dtype, device=s.device)
        states = torch.cat([inner.states, s[:, size:] + times[:, None, None] * rates], 2)
        return inner._replace(states=states, velocities=torch.cat([inner.velocities, rates], 2))
