"""Adam on an objective, in rounds. A round depends only on the seed, its number and the state
that a checkpoint keeps, so a resumed run repeats an unbroken one bit for bit."""

import dataclasses
import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._parallel import Team
from .._runtime import derive_seed, progress_bar, warn
from .objectives import Objective

ROUND = 100  # steps; also the window of the paper's stopping rule
_PATIENCE = 6  # rounds in which Adam must improve on a warm start
_PAPER_LOSS, _PAPER_DECREASE = 0.1, 1e-3
_STEPS = 3000
_RUNAWAY = 1e6


@dataclasses.dataclass
class Progress:
    """The state of training between rounds, besides the field's weights."""

    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    best: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    adam: dict[str, Tensor] = dataclasses.field(default_factory=dict)  # by "index.name"
    finished: bool = False


class Loop:
    def __init__(self, objective: Objective, state: Progress, team: Team) -> None:
        self.objective, self.state, self.team = objective, state, team
        self.recipe, self.field = objective.recipe, objective.operator._field
        self.seed = objective.operator._seed
        self.steps = self.recipe.steps
        if self.steps is None:
            self.steps = max(1, round(self.recipe.effort * _STEPS))

    @functools.cached_property
    def optimiser(self) -> torch.optim.Adam:
        """Made only if a step is taken: torch needs seconds to import what it uses."""
        optimiser = torch.optim.Adam(self.field.parameters(), betas=(0.9, 0.999), fused=True)
        saved = optimiser.state_dict()
        for key, value in self.state.adam.items():
            index, name = key.split(".")
            saved["state"].setdefault(int(index), {})[name] = value.clone()
        optimiser.load_state_dict(saved)
        return optimiser

    def _validation(self) -> float:
        """The same on every process."""
        batches = self.objective.batches(8, derive_seed(self.seed, "validation"))
        return self.team.mean(sum(float(loss(self.field(*states))) for states, loss in batches) / 8)

    def _rate(self, step: int) -> float:
        assert self.recipe.learning_rate and self.steps
        if self.recipe.stop == "paper":
            return self.recipe.learning_rate
        rise, fall = min(1, (step + 1) / 30), (1 + math.cos(math.pi * step / self.steps)) / 2
        return self.recipe.learning_rate * rise * fall

    def _round(
        self, module: torch.nn.Module, first: int, count: int, tick: Callable[[], object]
    ) -> float:
        total = torch.zeros((), dtype=torch.float64, device=self.field.drift.device)
        batches = self.objective.batches(
            count, derive_seed(self.seed, "round", first, self.team.rank)
        )
        for step, (states, loss) in enumerate(batches, first):
            with torch.enable_grad():
                value = loss(module(*states))
                self.optimiser.zero_grad()
                # Scaled to start at 1, so that Adam's epsilon and the clipping have a meaning.
                (value / max(self.state.history[0]["validation"], 1e-30)).backward()
            torch.nn.utils.clip_grad_norm_(self.field.parameters(), 10.0, foreach=True)
            self.optimiser.param_groups[0]["lr"] = self._rate(step)
            self.optimiser.step()
            total += value.detach()
            tick()
        self.state.adam = {
            f"{index}.{name}": value
            for index, entries in self.optimiser.state_dict()["state"].items()
            for name, value in entries.items()
        }
        return self.team.mean(float(total) / count)

    def _record(self, step: int, loss: float | None) -> None:
        state, validation = self.state, self._validation()
        if not state.best or validation < min(entry["validation"] for entry in state.history):
            state.best = {name: p.detach().clone() for name, p in self.field.named_parameters()}
        loss = validation if loss is None else loss
        state.history.append({"step": step, "loss": loss, "validation": validation})
        state.finished = self._should_stop()

    def _should_stop(self) -> bool:
        history = self.state.history
        first, last = history[0], history[-1]
        if not (last["loss"] + last["validation"] <= _RUNAWAY * (first["validation"] + 1e-6)):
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
            slowed = (
                len(history) > 2
                and last["loss"] > (1 - _PAPER_DECREASE) ** ROUND * history[-2]["loss"]
            )
            if last["loss"] < _PAPER_LOSS or slowed:
                return True
        if self.recipe.steps is None and not self.recipe.paper:
            # The loss is about the square of the relative error that the field can add.
            best = min(entry["validation"] for entry in history)
            futile = len(history) > _PATIENCE and best > 0.8 * first["validation"]
            if futile or best < float(self.objective.setup.extras["accuracy"]) ** 2:
                return True
        return last["step"] == self.steps

    def run(self, progress: bool, after_round: Callable[[], None]) -> None:
        """Leaves the best weights in the field."""
        state, module = self.state, self.field
        assert self.steps is not None
        if self.team.size > 1:
            module = torch.nn.parallel.DistributedDataParallel(self.field, broadcast_buffers=False)  # type: ignore[assignment]
        if not state.history:
            self._record(0, None)
            after_round()
        step = int(state.history[-1]["step"])
        with progress_bar("training", self.steps, progress, step) as bar:
            while not state.finished:
                count = min(ROUND, self.steps - step)
                self._record(step + count, self._round(module, step, count, bar.update))
                bar.set_postfix(loss=f"{state.history[-1]['validation']:.2e}", refresh=False)
                step += count
                after_round()
        self.field.load_state_dict(state.best, strict=False)
