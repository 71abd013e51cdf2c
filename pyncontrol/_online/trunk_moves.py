"""How an implicit step moves the trunk: it exchanges neurons, and then takes Levenberg–Marquardt
steps. Those alone sharpen a neuron only slowly, and may never bring one to where a front forms."""

from functools import partial

import torch
from torch import Tensor

from .._control import budget
from .._models.resnet import ResNet
from .._numerics.least_squares import ROUNDING, row_products
from .._numerics.levenberg import Iterate, minimise
from .._numerics.subsets import exchange_columns
from .implicit_step import Fit, ImplicitStep

_GAIN = 0.1  # the trunk's fit ends when two iterations lower the cost by less than this share
_STEP_FLOPS, _LEAST_ITERATIONS, _MOST_ITERATIONS = 1e10, 3, 12
_USUAL_ITERATIONS, _ENOUGH = 2, 0.3  # more are taken while the misfit is past that share of tol
_FIRST_DAMPING, _MOST_DAMPING = 1e-7, 1e-4  # the last step's θ is close to the next one's
# New neurons disturb the later steps, so they must cut the cost to this share. Where they do not,
# up to so many moves go without trying.
_WORTH, _MOST_REST = 0.25, 3
_EXCHANGED = 0.25  # the most neurons that one move replaces, as a share
_SHARPNESS = -0.75, 1.5  # the logarithm of a spare neuron's, over that of the neuron that it copies
_LEAST_POINTS = 5  # within a spare neuron's bend; a sharper one could hide an error between them
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly


def _spares(model: ResNet, theta: Tensor, x: Tensor, misses: Tensor) -> tuple[Tensor, Tensor]:
    """θ [m] with other neurons, and which of them [w] the points resolve. Each bends at a point
    that is drawn by its squared miss, in the direction of the neuron that is steepest there."""
    spare, order = theta.clone(), torch.arange(model.width, device=x.device).to(x)
    ((matrix, bias),), inputs = model.layers(spare), model.embed(x, theta[model.head.stop :])
    sums = misses.square().cumsum(0)
    centres = inputs[torch.searchsorted(sums, (order + 0.5) / model.width * sums[-1]) % len(x)]
    steepest = (matrix.norm(dim=1) / torch.addmm(bias, centres, matrix.T).cosh().square()).argmax(1)
    low, high = _SHARPNESS
    matrix.copy_(matrix[steepest] * (low + (high - low) * (order * _GOLDEN % 1)).exp()[:, None])
    bias.copy_(-(matrix * centres).sum(1))
    within = len(x) - torch.addmm(bias, inputs, matrix.T).tanh().square().sum(0)
    return spare, within >= _LEAST_POINTS


def with_spares(step: ImplicitStep, fit: Fit) -> Fit | None:
    """With its least useful neurons replaced, if that is far better. Only in a model of one layer
    is each neuron a function of its own."""
    model, linear, theta = step.dynamics.model, step.linear, fit.theta[0]
    if not (isinstance(model, ResNet) and model.depth == 1):
        return None
    features, heads = linear.features(theta), theta[:, model.head].flatten()
    misses = step.misses(values := step.combined(features, heads))
    found = (_spares(model.of_field(k), theta[k], step.points.x, r) for k, r in enumerate(misses))
    spares, resolved = map(torch.stack, zip(*found, strict=True))
    partials = step.partials(values)
    own, other = (step.head_rows(part, partials) for part in (features, linear.features(spares)))
    gram = row_products(torch.cat([own, other, (heads @ own - misses.flatten())[None]]))
    gram.diagonal()[:-1] += step.ridge + ROUNDING * gram.trace()
    groups = torch.arange(len(heads), device="cpu") // model.width
    products, usable = gram.cpu().numpy(), resolved.flatten().cpu().numpy()
    most = int(_EXCHANGED * len(heads))
    if not (best := exchange_columns(products, usable, groups.numpy(), most, _WORTH)):
        return None
    chosen, heads = (torch.from_numpy(part).to(theta.device, non_blocking=True) for part in best)
    both, moved = [next(model.layers(row)) for row in (*theta, *spares)], theta.clone()
    for n, parts in enumerate(zip(*both, strict=True)):  # the matrices, and then the biases
        for row, part in zip(moved, torch.cat(parts)[chosen].split(model.width), strict=True):
            next(model.layers(row))[n].copy_(part)
    moved[:, model.head] = heads.view(len(theta), -1)
    return fit.or_better(step.with_head(moved[None]))


class _InAllOfTheta:
    """The step as a least-squares problem. Unless `exact`, its linearisation leaves out ∇_θF: in
    many dimensions a model seldom holds modes fine enough to be stiff."""

    def __init__(self, step: ImplicitStep, best: Fit, exact: bool) -> None:
        self.step, self.best, self.exact, self.blocks = step, best, exact, step.linear.blocks

    def evaluate(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        fit = self.step.with_head(unknowns.view_as(self.best.theta))
        self.best = self.best.or_better(fit)
        return fit.theta.flatten(1), fit.cost[None]

    def linearise(self, unknowns: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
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
        rows = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        return row_products(rows), rows @ misses.flatten()


class TrunkMoves:
    """What one move leaves to the next: the damping, and how long exchanges rest."""

    def __init__(self) -> None:
        self._damping, self._rest, self._last_rest = _FIRST_DAMPING, 0, 0

    def _exchanged(self, step: ImplicitStep, fit: Fit) -> Fit:
        if self._rest:
            self._rest -= 1
            return fit
        found = with_spares(step, fit)
        self._rest = self._last_rest = 0 if found else min(2 * self._last_rest + 1, _MOST_REST)
        return found or fit

    def move(
        self, step: ImplicitStep, fit: Fit, goal: float, tolerance: float, scale: float
    ) -> Fit:
        """From that fit towards the misfit `goal`. The tolerance is relative to `scale`."""
        fit, linear = self._exchanged(step, fit), step.linear
        # With less damping, a step may go far where the values at the points hardly change, and the
        # model grows bends that spoil its derivatives there.
        floor = min(tolerance**2, _MOST_DAMPING)
        descend = partial(minimise, patience=2, gain=_GAIN, least_damping=floor)
        numbers = [[float(fit.cost)], [min(max(self._damping, floor), _MOST_DAMPING)]]
        start = Iterate(fit.theta.flatten(1), *torch.tensor(numbers, dtype=torch.float64))
        size = step.target.numel(), len(linear.blocks)
        iterations = budget.iterations(_STEP_FLOPS, *size, _LEAST_ITERATIONS, _MOST_ITERATIONS)
        usual = _InAllOfTheta(step, fit, linear.cheap)
        found = descend(usual, start, _USUAL_ITERATIONS, goal * goal)
        further = _InAllOfTheta(step, usual.best, linear.affordable)  # without ∇_θF, it may stall
        if further.exact and not usual.exact:
            found = found._replace(damping=found.damping.minimum(start.damping))
        more, least = iterations - _USUAL_ITERATIONS, max(goal, _ENOUGH * tolerance * scale) ** 2
        self._damping = float(descend(further, found, more, least).damping)
        return further.best
