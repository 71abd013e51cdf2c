"""Fits the control field's affine map and local network by least squares, before Adam.

F splits into a part that is affine in the solution and a nonlinear rest N. Which of F's inputs N
reads is found by probing F, so a Python function is treated like an expression.
"""

from typing import Any

import torch
from torch import Tensor

from .. import _forms
from .._box import Box
from .._fitting.whole import best_starts, refine
from .._forms import Need, Values
from .._models.resnet import MOST_DIM, ResNet
from .._points import Quadrature
from .._posing.dynamics import by_field
from .._posing.initial import Data
from .._runtime import generator
from .._solving.local import LocalNetwork, local_inputs
from .galerkin import Galerkin
from .thetas import States

_STATES, _SAMPLES = 512, 8192
_GOAL = 1e-4  # ψ's relative error


class _AffinePart(Galerkin):
    """The Galerkin velocity of F - N, where N is 0 at the `reference` values of its inputs."""

    def __init__(self, galerkin: Galerkin, reference: dict[Need, Tensor]) -> None:
        super().__init__(galerkin.dynamics, galerkin.points, galerkin.features)
        self.reference = reference

    def nonlinear(self, values: Values, x: Tensor, t: Tensor) -> Tensor:
        like = next(iter(values.values()))
        zeros = dict.fromkeys(self.dynamics.needs, torch.zeros_like(like))
        given = {need: values[need] for need in self.reference}
        fixed = {need: value.expand_as(like) for need, value in self.reference.items()}
        return _rhs(self, zeros | given, x, t) - _rhs(self, zeros | fixed, x, t)

    def forcing(self, s: Tensor, t: Tensor, coefficients: Tensor) -> Tensor:
        values = _lifted(self, States(s, t, coefficients))
        return super().forcing(s, t, coefficients) - self.nonlinear(values, self.points.x, t)


def _rhs(galerkin: Galerkin, values: Values, x: Tensor, t: Tensor) -> Tensor:
    shape = values[0, _forms.VALUE].shape
    parts = galerkin.dynamics.equations.evaluate(values, x, t[:, None])
    return by_field([part.expand(shape) for part in parts])


def _lifted(galerkin: Galerkin, states: States) -> Values:
    """What F reads at the states, with the boundary data."""
    values, boundary = galerkin.values(states.s), galerkin.dynamics.boundary
    if boundary:
        extra = boundary.forms(galerkin.points.x, states.t, states.coefficients, tuple(values))
        values = {need: value + extra[need] for need, value in values.items()}
    return values


def _differ(a: Tensor, b: Tensor) -> bool:
    return bool((a - b).nan_to_num().abs().max() > 1e-9 * a.nan_to_num().abs().max())


def _nonlinear_needs(galerkin: Galerkin, values: Values, t: Tensor) -> list[Need]:
    """Those in which F's slope changes from one state to another."""

    def slopes(given: Values) -> list[Tensor]:
        with torch.enable_grad():
            inputs = {need: value.clone().requires_grad_() for need, value in given.items()}
            rhs = _rhs(galerkin, inputs, galerkin.points.x, t)
            # Unequal weights, so that terms which pass from field to field do not cancel.
            total = (rhs.sum((0, 2)) * (2 + torch.arange(rhs.shape[1]).to(rhs)).sqrt()).sum()
            total = total + 0 * sum(value.sum() for value in inputs.values())
            return list(torch.autograd.grad(total, list(inputs.values())))

    others = {need: 0.9 * value.roll(1, 0) for need, value in values.items()}
    return [
        n for n, a, b in zip(values, slopes(values), slopes(others), strict=True) if _differ(a, b)
    ]


def warm_start(
    galerkin: Galerkin, states: States, horizon: float, accuracy: float, seed: int
) -> tuple[Tensor, LocalNetwork | None]:
    """The affine map's Chebyshev terms, and the local network if F is nonlinear.

    `accuracy` is a relative error of the solution that the probes' quadrature may add.
    """
    rng = generator(seed, "warm start")
    # The largest states, so that ψ knows the whole range, and a random share of the others.
    order = torch.randperm(len(states.s), generator=rng).to(states.s.device)
    some = states.take(torch.cat([order[:_STATES], states.s.norm(dim=1).argsort()[-16:]]))
    values, x = _lifted(galerkin, some), galerkin.points.x
    few, times = {need: value[:8] for need, value in values.items()}, some.t[:8]
    needs = _nonlinear_needs(galerkin, few, times)
    centre = (
        states.s.mean(0),
        states.coefficients.mean(0),
        horizon,
        float(some.s.norm(dim=1).mean()) or 1.0,
    )
    if not needs or len(needs) + x.shape[1] + 1 > MOST_DIM:
        return galerkin.affine(*centre), None

    split = _AffinePart(galerkin, {need: values[need].median() for need in needs})
    base = split.nonlinear(few, x, times)
    spec: dict[str, Any] = {
        "needs": needs,
        "x": _differ(base, split.nonlinear(few, x.roll(1, 0), times)),
        "t": _differ(base, split.nonlinear(few, x, 0.37 * (horizon - times))),
    }
    # A quarter of the states are magnified, for members that go further than any seen here.
    factor = torch.where(torch.arange(len(some.t), device=x.device) % 4 == 0, 1.4, 1.0)[:, None]
    wider = {need: torch.lerp(split.reference[need], values[need], factor.to(x)) for need in needs}
    inputs = local_inputs(list(wider.values()), x, some.t, spec)
    outputs = split.nonlinear(wider, x, some.t).transpose(0, 1).flatten(1)
    model, theta = _fit_psi(inputs, outputs, rng, seed)
    spec |= {"lower": model.box.lower, "upper": model.box.upper}
    spec |= {"width": model.width, "depth": model.depth}

    nonlinear = split.nonlinear(values, x, some.t)
    allowed = accuracy * some.s.norm(dim=1).mean() / horizon
    count, writes = _probes(galerkin, nonlinear, float(allowed))
    reads = torch.stack([galerkin.features[form][:, :count] for _, form in needs])
    tensors = {"probes": x[:count], "reads": reads, "theta": theta, "writes": writes}
    return split.affine(*centre), LocalNetwork(galerkin.dynamics, spec, tensors)


def _fit_psi(
    inputs: Tensor, outputs: Tensor, rng: torch.Generator, seed: int
) -> tuple[ResNet, Tensor]:
    """A ResNet from inputs [M,n] to each row of outputs [K,M]."""
    finite = outputs.isfinite().all(0)
    inputs, outputs, size = inputs[finite], outputs[:, finite], inputs.shape[1]
    # Random samples, and each input's rare values, evenly in the logarithm of their rank.
    picks = [torch.randint(len(inputs), (_SAMPLES,), generator=rng).to(inputs.device)]
    ranks = (len(inputs) ** torch.linspace(0, 0.9, 512 // size + 2)).long().to(inputs.device) - 1
    for order in inputs.argsort(0).T:
        picks += [order[ranks], order[-1 - ranks]]
    inputs, outputs = inputs[torch.cat(picks)], outputs[:, torch.cat(picks)]
    low, high = inputs.aminmax(dim=0)
    slack = 1e-3 * (high - low + high.abs()) + 1e-20
    model = ResNet(
        Box(low.cpu() - slack.cpu(), high.cpu() + slack.cpu()),
        min(48, 12 + 4 * size),
        1,
        boundary="none",
    )
    thetas = []
    for row in outputs:
        # Weighted between absolute and relative errors, as rare values can be huge.
        weights = 1 / (row.abs() + row.abs().mean() + 1e-150)
        data = Data(Quadrature(inputs, weights / weights.mean()), row[None], None, None)
        goal = _GOAL**2 * data.points.mean_square(data.values)
        start = best_starts(model, [data], goal, seed)[:, 0]
        thetas.append(refine(model, start, data.points, data.values, goal)[0])
    return model, torch.stack(thetas)


def _probes(galerkin: Galerkin, nonlinear: Tensor, allowed: float) -> tuple[int, Tensor]:
    """The fewest of the first points from which N's projection is good enough, and its matrix."""
    features, (x, weights) = galerkin.features[_forms.VALUE], galerkin.points
    wanted, count = galerkin.project(nonlinear), 1 << (2 * galerkin.rank - 1).bit_length()
    while True:
        count = min(count, len(x))
        weighted = features[:, :count] * (weights[:count] / count)
        writes = torch.linalg.pinv(weighted @ features[:, :count].T, hermitian=True) @ weighted
        gap = (nonlinear[..., :count] @ writes.T - wanted).flatten(1).norm(dim=1).mean()
        if gap <= allowed or count == len(x):
            return count, writes.T
        count *= 2
