"""What a round of training minimises: where its states come from, and the loss on them."""

import abc
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._points import Quadrature, sobol
from .._posing.initial import draw
from .._runtime import derive_seed, generator
from .._solving.integrators import roll_out
from .._solving.paths import ChartPath
from .galerkin import Galerkin
from .setup import Setup, in_chart, region_of
from .thetas import States

# States, and the loss of the velocities [B,n] that the field gives there.
Batch = tuple[States, Callable[[Tensor], Tensor]]
_NOISE = 0.03
_TIMES = 8  # taken from each rollout
_BLOCK = 64  # of a fixed number of θ, these many are drawn together


class Objective(abc.ABC):
    def __init__(self, setup: Setup) -> None:
        self.setup, self.operator, self.recipe = setup, setup.operator, setup.recipe
        self.problem, self.chart = self.operator.problem, self.operator._chart
        assert self.recipe.batch
        self.size: int = self.recipe.batch

    @abc.abstractmethod
    def batches(self, count: int, seed: int) -> Iterator[Batch]:
        """Depends only on the seed and on the field as it is when the first is taken."""

    def _rolled_out(self, members: int, seed: int) -> States:
        """States at random times on the field's own rollouts of fresh members of the family."""
        operator, rng, horizon = self.operator, generator(seed, "rollouts"), self.problem.horizon
        initial = draw(operator._fitter.reader, members, rng)
        start, known = operator._fitter.fit(initial)[0], initial.coefficients
        rollout = roll_out(
            operator._velocity(), start, known, horizon, operator._steps, operator._integrator
        )
        path, parts = ChartPath(self.problem._dynamics, self.chart, rollout), []
        shares = (
            torch.arange(_TIMES) + torch.rand(_TIMES, generator=rng, dtype=torch.float64)
        ) / _TIMES
        # Denser at the start, where stiff modes are alive and errors have longest to act.
        for t in (horizon * (1.04 * shares**1.3 - 0.02).clamp(0, 1)).tolist():
            s = path.state(t)[0]
            # A young field can run away; such states teach nothing about the family.
            near = s.norm(dim=1) <= 10 * (operator._region.spread.norm() + start.norm(dim=1))
            near &= rollout.roughness < 1
            parts.append(
                States(torch.where(near[:, None], s, start), torch.full_like(s[:, 0], t), known)
            )
        states = States.join(parts)
        if self.recipe.warm_start or not self.chart.anchored:
            return states
        # The network must also learn to damp what the family never excites, or its own errors will.
        shape = (len(states.s), self.chart.fields, self.chart.leading)
        noise = self.chart.from_heads(
            torch.randn(shape, generator=rng, dtype=torch.float32).to(start)
        )
        size = _NOISE * states.s.norm(dim=1, keepdim=True) / (shape[1] * shape[2]) ** 0.5
        return states._replace(s=states.s + size * noise)

    def widen_region(self) -> None:
        """On a full chart, only the trained field shows where the family's trajectories go."""
        if self.chart.full and self.recipe.sampler == "rollouts":
            states = self._rolled_out(256, derive_seed(self.operator._seed, "region"))
            self.operator._region = region_of(states)

    def _relative(self, squares: Tensor) -> Tensor:
        """Weights that make losses relative to (‖u‖/horizon)², given ‖u‖² [B]."""
        return self.problem.horizon**2 / (squares + 0.05 * squares.mean())

    def _picks(self, total: int, count: int, seed: int) -> Tensor:
        """`count` batches of indices, going through all `total` in turn."""
        rng, needed = generator(seed, "batches"), count * self.size
        order = [torch.randperm(total, generator=rng) for _ in range(-(-needed // total))]
        return torch.cat(order)[:needed].view(count, -1)


class OnHead(Objective):
    """|Jv - F|² on the whitened head, less its constant part, relative to (‖u‖/horizon)²."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        points = self.operator._fitter.reader.points
        exact = Galerkin.on(self.problem._dynamics, points, self.chart.anchor, self.chart.basis)
        # float32 labels cost half, and are good to 1e-6 of the stiffest rate.
        self._galerkin = exact.in_float32() if exact.rank > 64 else exact

    def batches(self, count: int, seed: int) -> Iterator[Batch]:
        states = self._rolled_out(min(768, max(256, count * self.size // 32)), seed)
        p, weights = self._galerkin(*states), self._relative(states.s.square().sum(1))
        for chosen in self._picks(len(p), count, seed):

            def loss(v: Tensor, chosen: Tensor = chosen) -> Tensor:
                return (weights[chosen] * (v - p[chosen]).square().sum(1)).mean()

            yield states.take(chosen), loss


class OnTheta(Objective):
    """The matrix-free losses, from the `residual` kernel in float32 on fresh points.

    On the field's own rollouts, "residual" is relative to (‖u‖/horizon)². Otherwise the losses are
    the paper's ℓ, ℓ₁ and ℓ₁ + ζℓ₂, unscaled.
    """

    def batches(self, count: int, seed: int) -> Iterator[Batch]:
        recipe, device = self.recipe, self.chart.anchor.device
        states = self._states(count * self.size, seed)
        points = sobol(self.problem.model, count * recipe.points, derive_seed(seed, "points"))
        points = points.to(device).to(torch.float32)
        for n, chosen in enumerate(self._picks(len(states.s), count, seed)):
            batch = states.take(chosen)
            loss = self._loss(batch, points.part(n * recipe.points, recipe.points))
            yield self._with_paths(batch, loss, derive_seed(seed, "paths", n))

    def _states(self, wanted: int, seed: int) -> States:
        if self.recipe.sampler == "rollouts":
            return self._rolled_out(min(256, max(32, wanted // _TIMES)), seed)
        thetas, rng = self.setup.theta_set(), generator(seed, "thetas")
        if self.recipe.count is None:
            return in_chart(self.chart, thetas.draw(self.problem, wanted, rng))
        # A fixed set of θ is never stored: each block of it is drawn again from its own seed.
        blocks = torch.randint(
            -(-self.recipe.count // _BLOCK), (-(-wanted // _BLOCK),), generator=rng
        )
        parts = [
            thetas.draw(
                self.problem,
                min(_BLOCK, self.recipe.count - block * _BLOCK),
                generator(self.operator._seed, "fixed", block),
            )
            for block in blocks.tolist()
        ]
        return in_chart(self.chart, States.join(parts))

    def _loss(self, states: States, points: Quadrature) -> Callable[[Tensor], Tensor]:
        dynamics, (x, weights), count = self.problem._dynamics, points, len(states.s)
        theta = self.chart.theta(states.s).float()
        u, forcing = dynamics.at(theta, x, states.t, states.coefficients)
        scale = 1.0 if self.recipe.paper else self._relative(points.mean_square(u).sum(1))

        def loss(v: Tensor) -> Tensor:
            velocity = self.chart.push(v).float().flatten(0, 1)
            square, slope = dynamics.backend.residual(
                theta.flatten(0, 1), velocity, x, forcing.flatten(0, 1), weights
            )
            each = square if self.recipe.loss == "residual" else slope.double().square()
            return (scale * each.view(count, -1).sum(1)).mean()

        return loss

    def _marched(self, seed: int) -> tuple[States, Tensor]:
        """A batch of marched states, with s as θ, and their velocities."""
        extras = self.setup.extras
        chosen = torch.randint(len(extras["path_t"]), (self.size,), generator=generator(seed))
        states = States(extras["path_s"], extras["path_t"], extras["path_coefficients"])
        return states.take(chosen), extras["path_velocity"][chosen]

    def _with_paths(self, states: States, loss: Callable[[Tensor], Tensor], seed: int) -> Batch:
        """Adds ζℓ₂, if the recipe has it."""
        if self.recipe.loss != "l1+l2":
            return states, loss
        marched, wanted = self._marched(seed)
        count = len(states.s)

        def total(v: Tensor) -> Tensor:
            gap = self.chart.push(v[count:]).flatten(1) - wanted
            return loss(v[:count]) + self.recipe.zeta * gap.square().sum(1).mean()

        return States.join([states, in_chart(self.chart, marched)]), total
