"""Training for a family of densities: their frame, and then an encoder and a field for the
shape."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ... import _forms
from ..._control.closure import keeps_mass
from ..._control.density_fit import fit_density
from ..._control.ellipsoid import Ellipsoid
from ..._control.frame_chart import FrameChart, FrameField, from_coordinates, to_coordinates, within
from ..._control.gated import Sizes
from ..._control.scaling import Scaling
from ..._equations.residual import Inputs, misfit
from ..._models.mixture import GaussianMixture
from ..._online.reduced import ReducedModel
from ..._problem.initial.clouds import cloud, normal_points, summed
from ..._problem.initial.collocation import Collocation
from ..._runtime import derive_seed, generator
from ..recipe import Recipe
from ..setup import Setup, settle
from .frames import MOST_TERMS, fit_frames
from .through_rollout import NETWORKS, ThroughRollout, Times, state_size

_MEMBERS_PER_TERM = 2
_FIRST_FIT = 1e-3  # the relative error of the shape that training starts from
_SCALE = 0.25  # by which the chart moves the components' coordinates
_LEAST_STEPS, _MOST_STEPS, _TERMS_PER_STEP = 4, 12, 4  # of the rollout; the frame's terms in time
_ACCURATE = 3e-3  # a loss that training hardly lowers: the frame alone is then the answer


def reduce_densities(collocation: Collocation, recipe: Recipe) -> Setup:
    dynamics, seed, device = collocation.dynamics, collocation.seed, collocation.device
    model, ranges = dynamics.model, [*dynamics.family.ends.values(), *dynamics.mu_ranges]
    assert isinstance(model, GaussianMixture)
    count = _MEMBERS_PER_TERM * max(MOST_TERMS, len(ranges) + 1)
    members = collocation.draw(count, generator(seed, "members"))
    g, mu = members.densities, members.mu
    assert g and members.coefficients is not None
    scaled = Scaling(ranges)(torch.cat([members.coefficients, mu], 1))
    frames, powers = fit_frames(dynamics, to_coordinates(g.frame), scaled, mu)
    goal = (_FIRST_FIT * members.norm[:1]) ** 2
    theta = fit_density(dynamics, g.members(slice(1)), mu[:1], goal, seed)[0][0]
    start = to_coordinates(within(g.frame.take(0), model.gaussians(theta))).view(1, -1)

    steps = min(max(_LEAST_STEPS, frames.shape[1] // _TERMS_PER_STEP), _MOST_STEPS)
    recipe, rng = settle(recipe, **NETWORKS, rollout_steps=steps), generator(seed, "encoder")
    assert recipe.width and recipe.depth and recipe.rollout_steps
    inputs, shape = len(dynamics.family.labels), (recipe.width, recipe.depth)
    tensors = {"start": start, "scale": torch.full_like(start, _SCALE)}
    tensors |= {"frames": frames, "powers": powers}
    sizes = Sizes(inputs, size := state_size(inputs), *shape)
    chart = FrameChart(dynamics, tensors, sizes, keeps_mass(dynamics), rng).to(device)
    field = FrameField(dynamics, Sizes(size + 1 + dynamics.mu_size, size, *shape), rng).to(device)
    region = Ellipsoid(
        *start.new_ones(2, chart.size + dynamics.mu_size)
    )  # until training has ended
    return Setup(
        ReducedModel(collocation, chart, field, region, recipe.rollout_steps, "rk4"), recipe, {}
    )


class OnClouds(ThroughRollout):
    """Its points follow each member's mixture, and each square is relative to that mixture's own.
    At t = 0 half of them follow the frame, so that no part of g is out of sight."""

    chart: FrameChart
    default_steps = 3000  # the frame has done most of the work

    def is_done(self, history: list[dict[str, float]]) -> bool:
        return history[-1]["validation"] < _ACCURATE

    def points(self, times: Times, seed: int) -> Sequence[Tensor]:
        (size, steps), model = times.t.shape, self.chart.model
        count = max(self.recipe.points // (2 * model.components), 1) * model.components
        z = normal_points(
            model.box.dim, size * (steps + 2) * count, derive_seed(seed, "points"), self.device
        )
        shares = torch.nn.functional.pad(times.t / self.dynamics.horizon, (1, 0))
        return z.float().view(size, steps + 2, count, -1), self.chart.in_time(shares.double())

    def prepare(
        self, coefficients: Tensor, mu: Tensor, times: Times, points: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        (z, polynomials), terms = points, self.chart.terms(coefficients.double(), mu.double())
        own = (terms @ self.chart.frames.flatten(1)).unflatten(1, self.chart.frames.shape[1:])
        frames = (polynomials.flatten(1, 2) @ own).unflatten(1, (-1, 2))
        return coefficients, terms.float(), frames.float(), z, mu, times.t, times.blend

    def squares(self, knots: Tensor, *prepared: Tensor) -> tuple[Tensor, Tensor]:
        (c, terms, frames, z, mu, t, blend), dynamics = prepared, self.dynamics
        (batch, steps), start = t.shape, knots[:, 0]
        s, v = (part.flatten(0, 1) for part in blend.bmm(knots).chunk(2, 1))
        correction = self.chart.mass_correction(terms)
        bumps, velocity = self.chart.compose(
            torch.cat([frames[:, 0], frames[:, 1:].flatten(0, 1)]),
            torch.cat([correction, correction.repeat_interleave(steps)]),
            torch.cat([start, s]),
            torch.cat([start, v]),
        )
        with torch.no_grad():
            x, weights = cloud(bumps, torch.cat([z[:, 1], z[:, 2:].flatten(0, 1)]))
            sizes = (summed(bumps, x).square() * weights).mean(1, True)
            whole = from_coordinates(frames[:, :1, 0])[0]
            pairs = zip((x[:batch], weights[:batch]), cloud(whole, z[:, 0]), strict=True)
            first_x, first_weights = (torch.cat(pair, 1) for pair in pairs)
            g = self.family(first_x, c)[0, _forms.VALUE][:, None]
            first_weights /= (g[:, 0].square() * first_weights).mean(1, True)
        first, theta = bumps.flat().view(len(x), 1, -1).split([batch, len(s)])
        at_start = dynamics.backend.loss(
            misfit(1), first, None, Inputs(first_x, given=g), first_weights
        )
        rates, weights = velocity.flat().view(len(x), 1, -1)[batch:], (weights / sizes)[batch:]
        inputs = Inputs(
            x[batch:], torch.column_stack([t.flatten(), mu.repeat_interleave(steps, 0)])
        )
        residual = dynamics.backend.loss(dynamics.residual, theta, rates, inputs, weights)
        return at_start[:, None], residual.view(batch, steps, 1)
