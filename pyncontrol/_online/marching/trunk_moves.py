"""How an implicit step moves the trunk: it exchanges neurons, and then takes Levenberg–Marquardt
steps. Those alone sharpen a neuron only slowly, and may never bring one to where a front forms."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..._control import budget
from ..._devices import running_sums
from ..._models.base import Model
from ..._numerics.least_squares import ROUNDING, row_products
from ..._numerics.levenberg import Iterate, minimise
from ..._numerics.quadrature import spread_evenly
from ..._numerics.subsets import exchange_columns
from .implicit_step import Fit, ImplicitStep

_GAIN = 0.05  # the trunk's fit ends when two iterations lower the cost by less than this share
_STEP_FLOPS, _LEAST_ITERATIONS, _MOST_ITERATIONS = 1e10, 3, 12
# More than the usual iterations are taken while the misfit is past a share of the tolerance. A
# front that sharpens needs them early, before heads that cancel have taken its neurons' place.
_USUAL_ITERATIONS, _ENOUGH = 2, 0.1
_FIRST_DAMPING, _MOST_DAMPING = 1e-7, 1e-4  # the last step's θ is close to the next one's
# A move's damping starts at no less than this share of the squared tolerance. If it could go on
# falling, steps would go far where the values at the points hardly change, and the model would grow
# bends that spoil its derivatives there.
_OF_TOLERANCE = 0.1
_WORTH = 0.5  # new neurons disturb the later steps, so they must cut the cost to this share
_EXCHANGED = 0.25  # the most neurons that one move replaces, as a share
# The logarithm of a spare neuron's slope over its original's: in a new place, and in the same one.
_SHARPNESS, _SHARPENING = (-0.75, 1.5), (0.3, 1.0)
_LEAST_POINTS = 5  # within a spare neuron's bend; a sharper one could hide an error between them


def _factors(logarithms: tuple[float, float], like: Tensor) -> Tensor:
    """Returns one factor for each row, spread over that range."""
    (low, high), order = logarithms, torch.arange(len(like), device=like.device).to(like)
    return (low + (high - low) * spread_evenly(order)).exp()[:, None]


def _at_misses(neurons: Tensor, inputs: Tensor, misses: Tensor, count: int) -> Tensor:
    """Returns neurons that each bend at a point that is drawn by its squared miss, in the direction
    of the neuron that is steepest there. A neuron is a row of its weights and its bias."""
    sums, matrix = running_sums(misses.square(), 0), neurons[:, :-1]
    shares = (torch.arange(count, device=sums.device).to(sums) + 0.5) / count
    centres = inputs[torch.searchsorted(sums, shares * sums[-1]) % len(inputs)]
    slopes = matrix.norm(dim=1) / torch.addmm(neurons[:, -1], centres, matrix.T).cosh().square()
    found = matrix[slopes.argmax(1)] * _factors(_SHARPNESS, centres)
    return torch.cat([found, -(found * centres).sum(1, True)], 1)


def _sharpened(neurons: Tensor, heads: Tensor, count: int) -> Tensor:
    """Returns copies of the steepest. They bend just where the fits have put a front, which a drawn
    point seldom hits."""
    found = neurons[(heads.abs() * neurons[:, :-1].norm(dim=1)).topk(count).indices]
    return found * _factors(_SHARPENING, found)


class _Spares(NamedTuple):
    """Other neurons for one field."""

    neurons: Tensor
    theta: Tensor  # with them in place of its own
    resolved: Tensor  # [w]: whether enough points lie within each one's bend


def _spares(model: Model, theta: Tensor, neurons: Tensor, x: Tensor, misses: Tensor) -> _Spares:
    half, inputs = len(neurons) // 2, model.embed(x, theta[model.head.stop :])
    drawn = _at_misses(neurons, inputs, misses, len(neurons) - half)
    found = torch.cat([drawn, _sharpened(neurons, theta[model.head], half)])
    within = len(x) - torch.addmm(found[:, -1], inputs, found[:, :-1].T).tanh().square().sum(0)
    return _Spares(found, model.with_neurons(theta, found), within >= _LEAST_POINTS)


def _with_spares(step: ImplicitStep, fit: Fit) -> Fit:
    """Returns the fit with its least useful neurons replaced, if that is far better. Only in a
    model of one layer is each neuron a function of its own."""
    model, linear, theta = step.dynamics.model, step.linear, fit.theta[0]
    if not (neurons := [rows for rows in map(model.neurons, theta) if rows is not None]):
        return fit
    features, heads = linear.features(theta), theta[:, model.head].flatten()
    misses = step.misses(values := step.combined(features, heads))
    found = [
        _spares(model.of_field(k), theta[k], neurons[k], step.points.x, own)
        for k, own in enumerate(misses)
    ]
    candidates, spares, resolved = map(torch.stack, zip(*found, strict=True))
    partials = step.partials(values)
    own, other = (step.head_rows(part, partials) for part in (features, linear.features(spares)))
    gram = row_products(torch.cat([own, other, (heads @ own - misses.flatten())[None]]))
    gram.diagonal()[:-1] += step.ridge + ROUNDING * gram.trace()
    groups = torch.arange(len(heads), device="cpu") // model.head_size
    products, usable = gram.cpu().numpy(), resolved.flatten().cpu().numpy()
    most = int(_EXCHANGED * len(heads))
    if not (best := exchange_columns(products, usable, groups.numpy(), most, _WORTH)):
        return fit
    chosen, heads = (torch.from_numpy(part).to(theta.device, non_blocking=True) for part in best)
    kept = torch.cat([*neurons, *candidates])[chosen].split(model.head_size)
    moved = torch.stack([*map(model.with_neurons, theta, kept)])
    moved[:, model.head] = heads.view(len(theta), -1)
    return fit.or_better(step.with_head(moved[None]))


class _InAllOfTheta:
    """The step as a least-squares problem. Unless `exact`, its linearisation leaves out ∇_θF: in
    many dimensions a model seldom holds modes fine enough to be stiff."""

    def __init__(self, step: ImplicitStep, best: Fit, exact: bool) -> None:
        self.step, self.best, self.exact, self.blocks = step, best, exact, step.linear.blocks
        self.linearisations = 0

    def evaluate(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        fit = self.step.with_head(unknowns.view_as(self.best.theta))
        self.best = self.best.or_better(fit)
        return fit.theta.flatten(1), fit.cost[None]

    def linearise(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        self.linearisations += 1
        matrix, slope = self._normal(unknowns.view_as(self.best.theta))
        ridge = self.step.ridge * self.step.linear.is_head
        matrix.diagonal().add_(ridge)
        return matrix[None], slope + ridge * unknowns

    def _normal(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        step, dynamics, (x, weights) = self.step, self.step.dynamics, self.step.points
        misses = step.misses(values := dynamics.values(theta, x))
        if not self.exact:
            plain = misses / step.linear.root
            grams, slopes, _ = dynamics.backend.fields_gram(theta, x, plain, weights)
            return torch.block_diag(*grams), slopes.flatten()
        parts = [step.linear.rows(theta[0], factors) for factors in step.partials(values)]
        each = (rows @ own for rows, own in zip(parts, misses, strict=True))
        return reduce(Tensor.add_, map(row_products, parts)), reduce(Tensor.add_, each)


class TrunkMoves:
    """Each move leaves its damping to the next."""

    def __init__(self) -> None:
        self._damping, self.flops = _FIRST_DAMPING, 0.0  # that all have taken

    def move(
        self, step: ImplicitStep, fit: Fit, goal: float, tolerance: float, scale: float
    ) -> Fit:
        """Moves the trunk from that fit towards the misfit `goal`. The tolerance is relative to
        `scale`."""
        fit, linear = _with_spares(step, fit), step.linear
        damping = min(max(self._damping, _OF_TOLERANCE * tolerance**2), _MOST_DAMPING)
        numbers = [[float(fit.cost)], [damping]]
        start = Iterate(fit.theta.flatten(1), *torch.tensor(numbers, dtype=torch.float64))
        size = step.target.numel(), len(linear.blocks)
        iterations = budget.iterations(_STEP_FLOPS, *size, _LEAST_ITERATIONS, _MOST_ITERATIONS)
        usual = _InAllOfTheta(step, fit, linear.cheap)
        found = minimise(usual, start, _USUAL_ITERATIONS, goal * goal, patience=2, gain=_GAIN)
        further = _InAllOfTheta(step, usual.best, linear.affordable)  # without ∇_θF, it may stall
        if further.exact and not usual.exact:
            found = found._replace(damping=found.damping.minimum(start.damping))
        more, least = iterations - _USUAL_ITERATIONS, max(goal, _ENOUGH * tolerance * scale) ** 2
        self._damping = float(minimise(further, found, more, least, patience=2, gain=_GAIN).damping)
        self.flops += (usual.linearisations + further.linearisations) * size[0] * size[1] ** 2
        return further.best
