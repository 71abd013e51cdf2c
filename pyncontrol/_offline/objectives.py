"""The objectives on a linear chart: where their states come from, and the loss on them."""

import abc
import functools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._control.linear_chart import LinearChart
from .._numerics.integrators import RESOLVED, Rollout, Velocity, roll_out
from .._numerics.quadrature import Quadrature
from .._runtime import derive_seed, generator
from .full.thetas import States, ThetaSet
from .head.anchor import SMALL_MEMBER
from .head.galerkin import Galerkin
from .loop import Loss, Objective
from .setup import Setup, in_chart, region_of

# States, and the loss of the velocities [B,n] that the field gives there.
Batch = tuple[States, Callable[[Tensor], Tensor]]
_NOISE = 0.03  # relative, on the states of a field with no warm start
_TIMES, _MOST_SHARE = 8, 4  # taken from each rollout; and the factor for a long one
_OVERHANG, _DENSITY = 0.02, 1.3  # so that both ends are hit, and the start most densely
_RUNAWAY = 10  # times the region's size: a state of a young field that teaches nothing
_BLOCK = 64  # of a fixed number of θ, these many are drawn together
_MEMBERS = 256  # that are rolled out for a round; on the head up to three times as many
_VISITS = 32  # states that a round takes for each member, on the head
_COMPARED = 32  # members whose rollouts are compared with Galerkin's
_FLOAT64_RANK = 64  # above it labels are float32: half the cost, and good to 1e-6 of the top rate


class OnStates(Objective):
    """Adam on the field, at states that are held fixed for a round."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        assert isinstance(self.reduced.chart, LinearChart) and self.recipe.batch
        self.chart, self.size = self.reduced.chart, self.recipe.batch

    @abc.abstractmethod
    def batches(self, count: int, seed: int) -> Iterator[Batch]:
        """Depends only on the seed and on the field as it is when the first is taken."""

    def losses(self, count: int, seed: int) -> Iterator[Loss]:
        def value(states: States, loss: Callable[[Tensor], Tensor]) -> Tensor:
            return loss(self.reduced.field(*states))

        return (functools.partial(value, *batch) for batch in self.batches(count, seed))

    def _followed(self, velocity: Velocity, start: Tensor, mu: Tensor) -> Rollout:
        reduced = self.reduced
        return roll_out(
            velocity, start, mu, self.dynamics.horizon, reduced.steps, reduced.integrator
        )

    def _rolled_out(self, members: int, seed: int, share: int = 1) -> States:
        """Returns states at random times on the field's own rollouts of fresh members of the
        family. With a `share`, each rollout stands for so many."""
        reduced, rng, horizon = self.reduced, generator(seed, "rollouts"), self.dynamics.horizon
        initial, times = reduced.collocation.draw(members // share, rng), share * _TIMES
        start, mu, parts = self.chart.fit(initial, reduced.collocation)[0], initial.mu, []
        rollout = self._followed(reduced.field.velocity(), start, mu)
        shares = torch.arange(times) + torch.rand(times, generator=rng, dtype=torch.float64)
        shares = (1 + 2 * _OVERHANG) * (shares / times) ** _DENSITY - _OVERHANG
        farthest = _RUNAWAY * (reduced.region.spread.norm() + start.norm(dim=1))
        for t in (horizon * shares.clamp(0, 1)).tolist():
            s = rollout.at(t)[0]
            near = (s.norm(dim=1) <= farthest) & (rollout.step_error < 1)
            s = torch.where(near[:, None], s, start)
            parts.append(States(s, torch.full_like(s[:, 0], t), mu))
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

    def finish(self) -> None:
        """On a full chart, only the trained field shows where the family's trajectories go."""
        if self.chart.full and self.recipe.sampler == "rollouts":
            states = self._rolled_out(_MEMBERS, derive_seed(self.seed, "region"))
            self.reduced.region = region_of(states)

    def _relative(self, squares: Tensor) -> Tensor:
        """Returns weights that make losses relative to (‖u‖/horizon)², given ‖u‖² [B]."""
        return self.dynamics.horizon**2 / (squares + SMALL_MEMBER * squares.mean())

    def _picks(self, total: int, count: int, seed: int) -> Tensor:
        """Returns `count` batches of indices, going through all `total` in turn."""
        rng, needed = generator(seed, "batches"), count * self.size
        order = [torch.randperm(total, generator=rng) for _ in range(-(-needed // total))]
        return torch.cat(order)[:needed].view(count, -1).to(self.chart.anchor.device)


class OnHead(OnStates):
    """|Jv - F|² on the whitened head, less its constant part, relative to (‖u‖/horizon)²."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        points = self.reduced.collocation.points
        exact = Galerkin.on(self.dynamics, points, self.chart.anchor, self.chart.basis)
        self._galerkin = exact.in_float32() if exact.rank > _FLOAT64_RANK else exact

    def batches(self, count: int, seed: int) -> Iterator[Batch]:
        members = min(3 * _MEMBERS, max(_MEMBERS, count * self.size // _VISITS))
        # A long rollout is dear, and has more states that differ.
        share = min(_MOST_SHARE, max(1, self.reduced.steps // (2 * _TIMES)))
        states = self._rolled_out(members, seed, share)
        p, weights = self._galerkin(*states), self._relative(states.s.square().sum(1))
        for chosen in self._picks(len(p), count, seed):

            def loss(v: Tensor, chosen: Tensor = chosen) -> Tensor:
                return (weights[chosen] * (v - p[chosen]).square().sum(1)).mean()

            yield states.take(chosen), loss

    def is_done(self, history: list[dict[str, float]]) -> bool:
        """Returns whether training is done, as it is once a warm start's rollouts are as good as
        Galerkin's own. The loss overstates the gap between them, by far if F is stiff."""
        if super().is_done(history):
            return True
        is_best = history[-1]["validation"] <= min(entry["validation"] for entry in history)
        goal = self.setup.extras.get("drift")  # which an older checkpoint lacks
        if goal is None or not (self.recipe.warm_start and is_best):
            return False
        return self._drift() < float(goal)

    @functools.cached_property
    def _by_galerkin(self) -> tuple[Tensor, Tensor]:
        """Gives the states [T,B,n] of those among some members that the steps resolve, and their
        μ."""
        collocation = self.reduced.collocation
        initial = collocation.draw(_COMPARED, generator(self.seed, "drift"))
        rollout = self._followed(self._galerkin, self.chart.fit(initial, collocation).s, initial.mu)
        resolved = rollout.step_error < RESOLVED
        return rollout.states[:, resolved], initial.mu[resolved]

    def _drift(self) -> float:
        """Returns the root mean square of the largest relative gap along each of them."""
        states, mu = self._by_galerkin
        if not len(mu):
            return math.inf
        own = self._followed(self.reduced.field.velocity(), states[0], mu).states
        sizes = states.norm(dim=2)
        gaps = (own - states).norm(dim=2) / (sizes + SMALL_MEMBER * sizes.amax(0))
        return float(gaps.amax(0).square().mean().sqrt())


class OnTheta(OnStates):
    """The matrix-free losses, from the `residual` kernel in float32 on fresh points.

    On the field's own rollouts, "residual" is relative to (‖u‖/horizon)². Otherwise the losses are
    the paper's ℓ, ℓ₁ and ℓ₁ + ζℓ₂, unscaled.
    """

    def batches(self, count: int, seed: int) -> Iterator[Batch]:
        recipe, device = self.recipe, self.chart.anchor.device
        states = self._states(count * self.size, seed)
        points = self.dynamics.measure.points(
            count * recipe.points, derive_seed(seed, "points"), device
        )
        points = points.to(torch.float32)
        for n, chosen in enumerate(self._picks(len(states.s), count, seed)):
            batch = states.take(chosen)
            loss = self._loss(batch, points.part(n * recipe.points, recipe.points))
            yield self.with_trajectories(batch, loss, derive_seed(seed, "paths", n))

    def _states(self, wanted: int, seed: int) -> States:
        if self.recipe.sampler == "rollouts":
            return self._rolled_out(min(_MEMBERS, max(_VISITS, wanted // _TIMES)), seed)
        extras, rng = self.setup.extras, generator(seed, "thetas")
        centres = extras["centres"], extras["coefficients"]
        thetas = ThetaSet(self.chart.anchor, *centres, self.recipe.radius)
        if self.recipe.count is None:
            return in_chart(self.chart, thetas.draw(self.dynamics, wanted, rng))
        # A fixed set of θ is never stored: each block of it is drawn again from its own seed.
        blocks = torch.randint(
            -(-self.recipe.count // _BLOCK), (-(-wanted // _BLOCK),), generator=rng
        )
        parts = [
            thetas.draw(
                self.dynamics,
                min(_BLOCK, self.recipe.count - block * _BLOCK),
                generator(self.seed, "fixed", block),
            )
            for block in blocks.tolist()
        ]
        return in_chart(self.chart, States.join(parts))

    def _loss(self, states: States, points: Quadrature) -> Callable[[Tensor], Tensor]:
        dynamics, (x, weights), count = self.dynamics, points, len(states.s)
        theta = self.chart.theta(states.s).float()
        u, forcing = dynamics.at(theta, x, states.t, states.mu)
        scale = 1.0 if self.recipe.paper else self._relative(points.mean_square(u).sum(1))

        def loss(v: Tensor) -> Tensor:
            velocity = self.chart.push(v).float().flatten(0, 1)
            square, slope = dynamics.backend.residual(
                theta.flatten(0, 1), velocity, x, forcing.flatten(0, 1), weights
            )
            each = square if self.recipe.loss == "residual" else slope.double().square()
            return (scale * each.view(count, -1).sum(1)).mean()

        return loss

    def marched(self, seed: int) -> tuple[States, Tensor]:
        """Returns a batch of marched states, with s as θ, and their velocities."""
        extras = self.setup.extras
        chosen = torch.randint(len(extras["path_t"]), (self.size,), generator=generator(seed))
        chosen = chosen.to(self.chart.anchor.device, non_blocking=True)
        states = States(extras["path_s"], extras["path_t"], extras["path_coefficients"])
        return states.take(chosen), extras["path_velocity"][chosen]

    def with_trajectories(
        self, states: States, loss: Callable[[Tensor], Tensor], seed: int
    ) -> Batch:
        """Adds ζℓ₂, if the recipe has it."""
        if self.recipe.loss != "l1+l2":
            return states, loss
        marched, wanted = self.marched(seed)
        count = len(states.s)

        def total(v: Tensor) -> Tensor:
            gap = self.chart.push(v[count:]).flatten(1) - wanted
            return loss(v[:count]) + self.recipe.zeta * gap.square().sum(1).mean()

        return States.join([states, in_chart(self.chart, marched)]), total
