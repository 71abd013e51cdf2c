"""The training loop, in rounds. A round depends only on the seed, its number and the state that a
checkpoint keeps, so a resumed run repeats an unbroken one bit for bit."""

import abc
import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from .._numerics.optimiser import Adam, Optimiser
from .._numerics.soap import clip_norm
from .._parallel import Team
from .._runtime import derive_seed, progress_bar, warn
from .setup import Setup

Loss = Callable[[], Tensor]
ROUND = 100  # steps; also the window of the paper's stopping rule
_VALIDATION_BATCHES = 8
_PATIENCE, _PROGRESS = (
    6,
    0.8,
)  # in so many rounds, Adam must lower a warm start's loss to this share
_PAPER_LOSS, _PAPER_DECREASE = 0.1, 1e-3
_RUNAWAY, _NO_LOSS = 1e6, 1e-6  # a loss that grows by this factor, from at least this, has diverged
_LEAST_SCALE = 1e-30  # of a loss, in float32


class Objective(abc.ABC):
    """What training minimises, and by which optimiser."""

    default_steps, warm_up = 3000, 30
    clip: float | None = 10.0  # the gradient's norm; None if the optimiser sees to that

    # Whether the weights with the least validation loss are kept, and not the last sound ones.
    keeps_best = True
    done = 0.0  # the share of the steps before the round in hand

    def __init__(self, setup: Setup) -> None:
        self.setup, self.reduced, self.recipe = setup, setup.reduced, setup.recipe
        self.dynamics, self.seed = self.reduced.dynamics, self.reduced.collocation.seed
        self.module: torch.nn.Module = self.reduced.field  # whose parameters are trained

    @abc.abstractmethod
    def losses(self, count: int, seed: int) -> Iterator[Loss]:
        """Returns one loss for each of the next steps."""

    def validation(self, count: int, seed: int) -> Iterable[Loss]:
        """Returns the loss for arguments that never change."""
        return self.losses(count, seed)

    def optimiser(self) -> Optimiser:
        return Adam(self.module.parameters())

    def decay(self, share: float) -> float:
        """Returns the rate's factor after that share of the steps."""
        return (1 + math.cos(math.pi * share)) / 2

    def is_done(self, history: list[dict[str, float]]) -> bool:
        """Returns whether to stop early, if the user has set no number of steps. The loss is about
        the square of the relative error that the field can add."""
        best = min(entry["validation"] for entry in history)
        futile = len(history) > _PATIENCE and best > _PROGRESS * history[0]["validation"]
        return futile or best < float(self.setup.extras["accuracy"]) ** 2

    @abc.abstractmethod
    def finish(self) -> None:
        """Follows the last step."""


@dataclasses.dataclass
class Progress:
    """The state of training between rounds, besides the weights."""

    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    best: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    optimiser: dict[str, Tensor] = dataclasses.field(default_factory=dict)  # by "index.name"
    finished: bool = False


class Loop:
    def __init__(self, objective: Objective, state: Progress, team: Team) -> None:
        self.objective, self.state, self.team = objective, state, team
        self.recipe, self.module, self.seed = objective.recipe, objective.module, objective.seed
        self.first = int(objective.setup.extras.get("first", 0))  # the steps of earlier stages
        self.steps = self.first + self.recipe.steps_for(objective.default_steps)
        self.hurried = False  # whether a deadline has cut the steps short
        self._optimiser = objective.optimiser()
        self._optimiser.unpack(state.optimiser)

    def _validation(self) -> float:
        """Returns the validation loss, which is the same on every process."""
        losses = self.objective.validation(
            _VALIDATION_BATCHES, derive_seed(self.seed, "validation")
        )
        return self.team.mean(float(torch.stack([loss() for loss in losses]).mean()))

    def _rate(self, step: int) -> float:
        assert self.recipe.learning_rate
        if self.recipe.stop == "paper":
            return self.recipe.learning_rate
        rise = min(1, (step - self.first + 1) / self.objective.warm_up)
        return (
            self.recipe.learning_rate
            * rise
            * self.objective.decay((step - self.first) / (self.steps - self.first))
        )

    def _round(self, first: int, count: int, tick: Callable[[], object]) -> float:
        seed, values = derive_seed(self.seed, "round", first, self.team.rank), []
        # The loss is scaled to start at 1, so that the clipping has a meaning.
        scale = max(self.state.history[0]["validation"], _LEAST_SCALE)
        self.objective.done = 1.0 if self.first else first / self.steps
        weights, optimiser = list(self.module.parameters()), self._optimiser
        for step, loss in enumerate(self.objective.losses(count, seed), first):
            with torch.enable_grad():
                value = loss()
                (value / scale).backward()
            values.append(value.detach())
            self.team.average(gradients := [p.grad for p in weights if p.grad is not None])
            if self.objective.clip:
                clip_norm(gradients, self.objective.clip)
            optimiser.step(self._rate(step))
            for p in weights:
                p.grad = None
            tick()
        for p in weights:  # a fused step changes them unseen
            torch.autograd.graph.increment_version(p)
        self.state.optimiser = optimiser.pack()
        return self.team.mean(float(torch.stack(values).mean()))

    def _record(self, step: int, loss: float | None) -> None:
        state, validation = self.state, self._validation()
        earlier = [
            e["validation"] for e in state.history if e["step"] > self.first or not self.first
        ]
        limit = (
            min(earlier, default=0) if self.objective.keeps_best else _RUNAWAY * sum(earlier[:1])
        )
        if not state.best or validation < limit:
            state.best = {name: p.detach().clone() for name, p in self.module.named_parameters()}
        loss = validation if loss is None else loss
        state.history.append({"step": step, "loss": loss, "validation": validation})
        state.finished = self._should_stop()

    def _should_stop(self) -> bool:
        history = self.state.history
        first, last = history[0], history[-1]
        if not (last["loss"] + last["validation"] <= _RUNAWAY * (first["validation"] + _NO_LOSS)):
            if len(history) == 1:
                raise ValueError(
                    "the loss is not finite before training: F is NaN or overflows at sampled θ"
                )
            warn(
                f"training diverged by step {last['step']} and has stopped, keeping its best "
                "weights. Lower learning_rate, or check that F is finite"
            )
            return True
        if self.recipe.stop == "paper" and len(history) > 1:
            wanted = (1 - _PAPER_DECREASE) ** ROUND * history[-2]["loss"]
            if last["loss"] < _PAPER_LOSS or (len(history) > 2 and last["loss"] > wanted):
                return True
        free = self.recipe.steps is None and not self.recipe.paper
        if last["step"] == self.steps or not free:
            return last["step"] == self.steps
        return self.team.mean(float(self.objective.is_done(history))) > 1 / 2  # all must agree

    def trial(self, title: str, progress: bool) -> float:
        """Takes all the steps, silently, and returns the loss after them."""
        if not math.isfinite(first := self._validation()):
            return math.inf
        self.state.history.append({"validation": first})
        with progress_bar(title, self.steps, progress) as bar:
            for step in range(0, self.steps, ROUND):
                self._round(step, min(ROUND, self.steps - step), bar.update)
        loss = self._validation()
        return loss if math.isfinite(loss) else math.inf

    def _hurry(self, step: int, pace: float, deadline: float) -> None:
        """Shortens the schedule so that it ends in time, at those seconds for a step."""
        affordable = self.team.mean(max(0.0, deadline - time.monotonic()) / pace)
        if step + affordable < self.steps:
            self.steps, self.hurried = step + max(1, int(affordable)), True

    def run(
        self, progress: bool, after_round: Callable[[], None], deadline: float = math.inf
    ) -> None:
        """Leaves the best weights in the module. The deadline is a `time.monotonic`."""
        state = self.state
        if not state.history:
            self._record(0, None)
        after_round()
        step = start = int(state.history[-1]["step"])
        began = time.monotonic()
        with progress_bar("training", self.steps, progress, step) as bar:
            while not state.finished:
                if deadline < math.inf and step > start:
                    self._hurry(step, (time.monotonic() - began) / (step - start), deadline)
                    bar.total = self.steps
                count = min(ROUND, self.steps - step)
                self._record(step + count, self._round(step, count, bar.update))
                bar.set_postfix(loss=f"{state.history[-1]['validation']:.2e}", refresh=False)
                step += count
                after_round()
        self.module.load_state_dict(state.best, strict=False)
        self.objective.finish()
