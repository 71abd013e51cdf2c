"""The anchor: one trunk whose features span a whole set of functions, with a head for each."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._backend import backend_of
from ..._control import budget
from ..._control.fitting import linear_fit
from ..._forms import VALUE
from ..._models.base import Model
from ..._numerics.least_squares import NormalEquations, Projection, pod
from ..._numerics.levenberg import COLD, WARM, Iterate, minimise
from ..._numerics.quadrature import Quadrature
from ..._runtime import generator, progress_bar

GOAL = 3e-4  # a relative error that is not worth lowering
RIDGE = 1e-10  # relative; keeps heads from growing to cancel each other
RUNNERS = 3  # the best starts, which each get a trial
SMALL_MEMBER = 0.05  # of the mean norm: below it, a member's error is not measured against its own
_TRIAL = 7  # iterations that a start needs to leave its first plateau, if it ever does
_FOR_A_RUNNER = 13  # iterations, so that the best one goes on after the trials
_PATIENCE = 20  # iterations without a gain that end a fit
_LEAST_ITERATIONS, _MOST_ITERATIONS = 6, 150  # fewer would not beat the best random trunk
_SKETCH = 4  # heads that stand for all of them in the Gauss-Newton matrix
_NEGLIGIBLE = 1e-5  # of the family's norm, in the POD


class Anchor(NamedTuple):
    theta: Tensor  # [m], with a zero head
    error: float  # relative, over the whole set
    closest: Tensor  # [m]: the trunk of least error, however rough; a further fit starts there


def pod_rows(values: Tensor, points: Quadrature, most: int) -> Tensor:
    """Returns at most `most` rows that pose the same least-squares problem as the rows of values
    [M,N].

    Each row first gets norm 1, so that errors are relative; the results' squares sum to 1.
    """
    norms = points.mean_square(values).sqrt()
    if not norms.max() > 0:
        raise ValueError(
            "every member of the family is 0, so there is nothing to fit; use pc.march"
        )
    rows = values / norms.clamp_min(SMALL_MEMBER * norms.mean())[:, None]
    modes, count = pod((rows * points.weights) @ rows.T, _NEGLIGIBLE)
    parts = modes[:, : min(most, count)].T @ rows
    return parts / points.mean_square(parts).sum().sqrt()


class _Solved(NamedTuple):
    """A trunk with its best heads."""

    trunk: Tensor
    projection: Projection
    heads: Tensor  # [M,w]
    misses: Tensor  # [M,N], times the roots of the weights
    cost: Tensor  # with the ridge's share


class _TrunkProblem:
    """The cost of a trunk is what its best heads leave over."""

    def __init__(
        self, model: Model, points: Quadrature, targets: Tensor, seed: int, ridge: float
    ) -> None:
        self.model, self.backend, self.points, self.ridge = model, backend_of(model), points, ridge
        self.targets = targets * points.roots
        self.trunk = model.trunk_indices(targets.device)
        self.blocks = torch.zeros(len(self.trunk), dtype=torch.long)
        self._rng = generator(seed, "sketch")
        self._evaluated: dict[int, _Solved] = {}  # each member's latest
        self._best: dict[int, _Solved] = {}  # and its cheapest, from which it goes on
        self._linearised: dict[int, _Solved] = {}

    def whole(self, trunk: Tensor) -> Tensor:
        return trunk.new_zeros(self.model.num_parameters).index_copy(0, self.trunk, trunk)

    def _solve(self, trunk: Tensor) -> _Solved:
        (features,) = self.backend.features(self.whole(trunk), self.points.x, [VALUE])
        projection = Projection(features * self.points.roots, self.ridge, relative=True)
        return _Solved(trunk, projection, *projection.fit(self.targets))

    def _recall(self, trunk: Tensor, member: int) -> _Solved:
        best = self._best.get(member)
        return best if best and torch.equal(best.trunk, trunk) else self._solve(trunk)

    def evaluate(self, trunks: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        fits = [self._solve(trunk) for trunk in trunks]
        self._evaluated = dict(zip(members.tolist(), fits, strict=True))
        for n, fit in self._evaluated.items():
            if n in self._best and fit.cost < self._best[n].cost:
                self._best[n] = fit
        return trunks, torch.stack([fit.cost for fit in fits])

    def linearise(self, trunks: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        self._linearised = {n: self._recall(trunks[k], n) for k, n in enumerate(members.tolist())}
        self._best, fits = dict(self._linearised), self._linearised.values()
        slopes = torch.stack([self._slope(fit, fit.misses) for fit in fits])
        return torch.stack([self._matrix(fit) for fit in fits]), slopes

    def lagged_slope(self, members: Tensor) -> Tensor:
        """Returns the `LaggedSlope`. The misses first lose what the linearised trunk's heads
        absorb."""
        fits = ((self._linearised[n], self._evaluated[n].misses) for n in members.tolist())
        return torch.stack([self._slope(fit, -fit.projection.fit(m)[1]) for fit, m in fits])

    def _slope(self, fit: _Solved, misses: Tensor) -> Tensor:
        thetas, x = self.model.with_heads(self.whole(fit.trunk), fit.heads), self.points.x
        return self.backend.transpose(thetas, x, misses * self.points.roots).sum(0)[self.trunk]

    def _matrix(self, fit: _Solved) -> Tensor:
        """Returns Kaufman's matrix: G's trunk block less what the head absorbs, summed over
        heads."""
        model, x, head, heads = self.model, self.points.x, self.model.head, fit.heads
        thetas = model.with_heads(self.whole(fit.trunk), heads)
        if len(heads) > _SKETCH:  # the matrix is quadratic in the heads, so random sums will do
            signs = 2 * torch.randint(2, (_SKETCH, len(heads)), generator=self._rng).to(heads) - 1
            thetas = model.with_heads(thetas[0], signs @ heads / _SKETCH**0.5)
        # The matrix only steers the steps, so each head takes its own run of the points. It stays
        # in float64: the small remainders of the projection are what a good fit moves along.
        runs = max(1, min(len(thetas), len(x) // model.num_parameters))
        size = len(x) // runs
        matrix, absorbed = x.new_zeros(model.num_parameters, model.num_parameters), []
        for n, theta in enumerate(thetas.split(1)):
            at, own = self.points.part(n % runs * size, size)
            gram = self.backend.gram(theta, at, own[None], own)[0][0]
            block = gram[head, head]
            factor = NormalEquations(block, self.ridge * block.diagonal().mean()).factor
            absorbed.append(torch.linalg.solve_triangular(factor, gram[head], upper=False))
            matrix += gram
            del gram, block  # so that the next G takes this one's memory
        rows = torch.cat(absorbed)
        matrix.addmm_(rows.T, rows, alpha=-1)
        if head.stop == len(matrix):
            return matrix[: head.start, : head.start]
        return matrix[self.trunk][:, self.trunk]


def fit_anchor(
    model: Model,
    points: Quadrature,
    values: Tensor,
    seed: int,
    flops: float,
    progress: bool,
    starts: list[Tensor],
    projection_residual: Callable[[Tensor], float] = lambda theta: 0.0,
    ridge: float = RIDGE,
) -> Anchor:
    """Fits a trunk to the rows of values [M,N], spending about `flops` on it.

    `projection_residual` joins the error in choosing between the result and the starts as they
    are: a fit that is a little closer may be far rougher, which a high derivative magnifies.
    """
    targets = pod_rows(values, points, 2 * model.head_size)
    problem = _TrunkProblem(model, points, targets, seed, ridge)
    state = unmoved = Iterate.at(
        problem, torch.stack(starts)[:, problem.trunk], COLD if len(starts) > 1 else WARM
    )
    rows = min(len(targets), _SKETCH) * len(points.x)
    iterations = budget.iterations(flops, rows, model.num_parameters, 0, _MOST_ITERATIONS)
    if state.cost.min() > GOAL**2 and iterations >= _LEAST_ITERATIONS and len(problem.trunk):
        runners = max(1, min(RUNNERS, len(starts), iterations // _FOR_A_RUNNER))
        trial = min(_TRIAL, iterations // runners)
        with progress_bar("anchor", iterations - (runners - 1) * trial, progress) as bar:
            for count, steps in ((runners, trial), (1, iterations - runners * trial)):
                best = state.cost.argsort()[:count]
                state = Iterate(*(part[best] for part in state))
                state = minimise(
                    problem,
                    state,
                    steps,
                    GOAL**2,
                    patience=_PATIENCE,
                    lagged=problem.lagged_slope,
                    tick=bar.update,
                )
    trunks = (
        torch.cat([state.unknowns, unmoved.unknowns]) if state is not unmoved else state.unknowns
    )
    errors = (torch.cat([state.cost, unmoved.cost])[: len(trunks)] ** 0.5).tolist()
    least, theta = math.inf, problem.whole(trunks[0])
    for error, trunk in sorted(zip(errors, trunks, strict=True), key=lambda pair: pair[0]):
        if error < least and (score := error + projection_residual(problem.whole(trunk))) < least:
            least, theta = score, problem.whole(trunk)
    error = float(linear_fit(model, theta, points).misfit(targets).sum()) ** 0.5
    return Anchor(theta, error, problem.whole(trunks[errors.index(min(errors))]))
