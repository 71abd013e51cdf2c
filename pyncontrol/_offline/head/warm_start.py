"""Fits the control field's affine map and pointwise network by least squares, before Adam.

F splits into a part that is affine in the solution and a nonlinear rest N. Which of F's inputs N
reads is found by probing F, so a Python function is treated like an expression.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _forms
from ..._control.fitting import NOTHING, best_starts, refine
from ..._control.pointwise import PointwiseNetwork, pointwise_inputs
from ..._domains.box import Box
from ..._forms import Need, Values
from ..._models.resnet import MOST_DIM, ResNet
from ..._numerics.least_squares import NormalEquations
from ..._numerics.quadrature import Quadrature
from ..._problem.initial.collocation import FieldValues, power_of_two
from ..._runtime import generator
from ..full.thetas import States
from .galerkin import Galerkin

_STATES, _LARGEST, _PROBED = 512, 16, 8  # states: at random, the largest, and to probe F at
_SAMPLES, _RARE = 8192, 512  # of ψ's inputs: at random, and from their tails
_GOAL = 1e-4  # ψ's relative error
_ROUNDING = 1e-9  # two values of F that differ by less than this share are the same
_WIDENED, _WIDENING = 4, 1.4  # one in so many states is magnified, for members beyond those seen
_BOX_SLACK, _LEAST_SIDE = 1e-3, 1e-20  # of the box of ψ's inputs


class WarmStart(NamedTuple):
    matrix: Tensor  # the affine map's terms
    powers: list[list[int]]  # of the PDE's parameters in them
    pointwise: PointwiseNetwork | None  # if F is nonlinear


class _AffinePart(Galerkin):
    """The Galerkin velocity of F - N, where N is 0 at the `reference` values of its inputs."""

    def __init__(self, galerkin: Galerkin, reference: dict[Need, Tensor]) -> None:
        super().__init__(galerkin.dynamics, galerkin.points, galerkin.features)
        self.reference = reference

    def nonlinear(self, values: Values, x: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        like = next(iter(values.values()))
        zeros = dict.fromkeys(self.dynamics.needs, torch.zeros_like(like))
        given = {need: values[need] for need in self.reference}
        fixed = {need: value.expand_as(like) for need, value in self.reference.items()}
        right_side = self.dynamics.right_side
        return right_side(zeros | given, x, t, mu) - right_side(zeros | fixed, x, t, mu)

    def forcing(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        values = _lifted(self, States(s, t, mu))
        return super().forcing(s, t, mu) - self.nonlinear(values, self.points.x, t, mu)


def _lifted(galerkin: Galerkin, states: States) -> Values:
    values = galerkin.values(states.s)
    return galerkin.dynamics.with_data(values, galerkin.points.x, states.t, states.mu)


def _differ(a: Tensor, b: Tensor) -> bool:
    return bool((a - b).nan_to_num().abs().max() > _ROUNDING * a.nan_to_num().abs().max())


def _nonlinear_needs(galerkin: Galerkin, values: Values, t: Tensor, mu: Tensor) -> list[Need]:
    """Returns the needs in which F's slope changes from one state to another."""

    def slopes(given: Values) -> list[Tensor]:
        with torch.enable_grad():
            inputs = {need: value.clone().requires_grad_() for need, value in given.items()}
            rhs = galerkin.dynamics.stated_right_side(inputs, galerkin.points.x, t, mu)
            # Unequal weights, so that terms which pass from field to field do not cancel.
            total = (rhs.sum((0, 2)) * (2 + torch.arange(rhs.shape[1]).to(rhs)).sqrt()).sum()
            total = total + 0 * sum(value.sum() for value in inputs.values())
            return list(torch.autograd.grad(total, list(inputs.values())))

    others = {need: 0.9 * value.roll(1, 0) for need, value in values.items()}
    return [
        n for n, a, b in zip(values, slopes(values), slopes(others), strict=True) if _differ(a, b)
    ]


def warm_start(galerkin: Galerkin, states: States, accuracy: float, seed: int) -> WarmStart:
    """`accuracy` is a relative error of the solution that the probes' quadrature may add."""
    rng, horizon = generator(seed, "warm start"), galerkin.dynamics.horizon
    # The largest states, so that ψ knows the whole range, and a random share of the others.
    order = torch.randperm(len(states.s), generator=rng).to(states.s.device)
    some = states.take(torch.cat([order[:_STATES], states.s.norm(dim=1).argsort()[-_LARGEST:]]))
    values, x = _lifted(galerkin, some), galerkin.points.x
    few, times = {need: value[:_PROBED] for need, value in values.items()}, some.t[:_PROBED]
    mu, dynamics = some.mu[:_PROBED], galerkin.dynamics
    needs = _nonlinear_needs(galerkin, few, times, mu)
    centre = (
        states.s.mean(0),
        states.mu.mean(0),
        float(some.s.norm(dim=1).mean()) or 1.0,
    )
    if not needs or len(needs) + x.shape[1] + 1 + len(dynamics.parameters.labels) > MOST_DIM:
        return WarmStart(*galerkin.affine(*centre), None)

    split = _AffinePart(galerkin, {need: values[need].median() for need in needs})
    base = split.nonlinear(few, x, times, mu)
    spec: dict[str, Any] = {
        "needs": needs,
        "x": _differ(base, split.nonlinear(few, x.roll(1, 0), times, mu)),
        "t": _differ(base, split.nonlinear(few, x, 0.37 * (horizon - times), mu)),
        "mu": [
            n
            for n, chosen in enumerate(torch.eye(dynamics.mu_size, device=x.device).bool())
            if _differ(base, split.nonlinear(few, x, times, torch.where(chosen, mu.roll(1, 0), mu)))
        ],
    }
    widened = torch.arange(len(some.t), device=x.device)[:, None] % _WIDENED == 0
    factor = torch.where(widened, _WIDENING, 1.0)
    wider = {need: torch.lerp(split.reference[need], values[need], factor.to(x)) for need in needs}
    inputs = pointwise_inputs(wider, x, some.t, some.mu, spec)
    outputs = split.nonlinear(wider, x, some.t, some.mu).transpose(0, 1).flatten(1)
    model, theta = _fit_psi(inputs, outputs, rng, seed)
    spec |= {"lower": model.domain.lower, "upper": model.domain.upper}
    spec |= {"width": model.width, "depth": model.depth}

    nonlinear = split.nonlinear(values, x, some.t, some.mu)
    allowed = accuracy * some.s.norm(dim=1).mean() / horizon
    count, writes = _probes(galerkin, nonlinear, float(allowed))
    reads = torch.stack([galerkin.features[form][:, :count] for _, form in needs])
    tensors = {"probes": x[:count], "reads": reads, "theta": theta, "writes": writes}
    return WarmStart(*split.affine(*centre), PointwiseNetwork(dynamics, spec, tensors))


def _fit_psi(
    inputs: Tensor, outputs: Tensor, rng: torch.Generator, seed: int
) -> tuple[ResNet, Tensor]:
    """Fits a ResNet from inputs [M,n] to each row of outputs [K,M]."""
    finite = outputs.isfinite().all(0)
    inputs, outputs, size = inputs[finite], outputs[:, finite], inputs.shape[1]
    # Random samples, and each input's rare values, evenly in the logarithm of their rank.
    picks = [torch.randint(len(inputs), (_SAMPLES,), generator=rng).to(inputs.device)]
    ranks = (len(inputs) ** torch.linspace(0, 0.9, _RARE // size + 2)).long().to(inputs.device) - 1
    for order in inputs.argsort(0).T:
        picks += [order[ranks], order[-1 - ranks]]
    inputs, outputs = inputs[torch.cat(picks)], outputs[:, torch.cat(picks)]
    low, high = inputs.aminmax(dim=0)
    slack = _BOX_SLACK * (high - low + high.abs()) + _LEAST_SIDE
    model = ResNet(
        Box(low.cpu() - slack.cpu(), high.cpu() + slack.cpu()),
        min(48, 12 + 4 * size),
        1,
        boundary="none",
    )
    thetas = []
    for row in outputs:
        # Weighted between absolute and relative errors, as rare values can be huge.
        weights = 1 / (row.abs() + row.abs().mean() + NOTHING)
        data = FieldValues(Quadrature(inputs, weights / weights.mean()), row[None], None, None)
        goal = _GOAL**2 * data.points.mean_square(data.values)
        start = best_starts(model, [data], goal, seed)[:, 0]
        thetas.append(refine(model, start, data.points, data.values, goal)[0])
    return model, torch.stack(thetas)


def _probes(galerkin: Galerkin, nonlinear: Tensor, allowed: float) -> tuple[int, Tensor]:
    """Returns the fewest of the first points from which N's projection is good enough, and its
    matrix."""
    features, (x, weights) = galerkin.features[_forms.VALUE], galerkin.points
    wanted, count = galerkin.project(nonlinear), power_of_two(2 * galerkin.rank)
    while True:
        count = min(count, len(x))
        weighted = features[:, :count] * (weights[:count] / count)
        writes = NormalEquations(weighted @ features[:, :count].T, 0.0).solve(weighted)
        gap = (nonlinear[..., :count] @ writes.T - wanted).flatten(1).norm(dim=1).mean()
        if gap <= allowed or count == len(x):
            return count, writes.T
        count *= 2
