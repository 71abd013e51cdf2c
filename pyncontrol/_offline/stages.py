"""Training to a tolerance, in stages. Each goes on from the last one's weights.

An encoder takes more steps for as long as they help, and then gets a wider model too. A linear
chart is as good as its basis from the start, so an encoder takes its place if there can be one.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch

from .._control.encoding import Encoding
from .._online.reduced import ReducedModel
from .._parallel import Team
from .._runtime import generator, say, warn
from .._storage.container import Packed
from . import choice
from .judge import judge
from .loop import Progress
from .recipe import Recipe
from .setup import Setup


class _Policy(NamedTuple):
    # An error falls about as this power of the steps. Under half of that, they have stopped
    # helping.
    decay: float = 0.5
    far: float = 2.0  # times the tolerance: an error that more steps alone would take long to mend
    spare: float = 1.5  # of the steps that seem needed
    most_growth: float = 3.0  # of a stage's steps over all the earlier ones
    rate: float = 0.5  # of the first stage's learning rate


_POLICY = _Policy()


class Goal(NamedTuple):
    tolerance: float | None
    deadline: float  # a `time.monotonic`
    progress: bool


class Stage(NamedTuple):
    """How one ended."""

    steps: int  # since the very start
    error: float


def resumed(reduced: ReducedModel, recipe: Recipe) -> tuple[Setup, Progress]:
    """Returns a stage that goes on from a trained operator, whose chart and steps it keeps."""
    setup = choice.setup_for(reduced, recipe)
    rate = recipe.learning_rate or _POLICY.rate * (setup.recipe.learning_rate or 0)
    return _after(setup, dataclasses.replace(setup.recipe, learning_rate=rate), {})


def _after(
    setup: Setup, recipe: Recipe, optimiser: dict[str, torch.Tensor]
) -> tuple[Setup, Progress]:
    history = setup.reduced.history
    extras = setup.extras | {"first": torch.tensor(history[-1]["step"])}
    return Setup(setup.reduced, recipe, extras), Progress(history, {}, optimiser)


def _widened(reduced: ReducedModel) -> ReducedModel | None:
    """Returns the same operator on a model with more neurons, if there is one."""
    chart, rng = reduced.chart, generator(reduced.collocation.seed, "wider", len(reduced.history))
    if not (isinstance(chart, Encoding) and (widening := chart.model.widened())):
        return None
    dynamics = reduced.dynamics.changed(model=widening.model)
    collocation = reduced.collocation.with_dynamics(dynamics)
    return dataclasses.replace(
        reduced, collocation=collocation, chart=chart.widened(dynamics, widening, rng)
    )


def _next_stage(
    setup: Setup, state: Progress, given: Recipe, stages: list[Stage], tolerance: float
) -> tuple[Setup, Progress, str] | str:
    """Returns the next stage, and what is new in it; or else what limits the error. `given` is the
    recipe as the user gave it, and `stages` are those so far."""
    reduced, (steps, error) = setup.reduced, stages[-1]
    if not reduced.chart.has_encoder:
        if not (given.chart == "auto" and given.suits_encoder and reduced.dynamics.family):
            return (
                f"the {reduced.chart.kind} chart of this model is the limit. Use a wider model, or "
                "a pc.Family with chart='auto'"
            )
        return (
            choice.encoder_for(reduced.collocation, given),
            Progress(),
            "an encoder in place of the linear chart",
        )
    if not math.isfinite(error):
        return "training has not found a solution that can be improved"
    before = stages[-2] if "first" in setup.extras and len(stages) > 1 else Stage(0, math.inf)
    stalled = error > before.error * (before.steps / max(steps, 1)) ** (_POLICY.decay / 2)
    wider = _widened(reduced) if stalled or error > _POLICY.far * tolerance else None
    needed = _POLICY.spare * min(error / tolerance, 10) ** (1 / _POLICY.decay)
    count = max(1, math.ceil(steps * min(needed, _POLICY.most_growth)))
    rate = (setup.recipe.learning_rate or 0) * (1 if "first" in setup.extras else _POLICY.rate)
    recipe = dataclasses.replace(setup.recipe, steps=count, learning_rate=rate)
    found = _after(
        setup._replace(reduced=wider or reduced), recipe, {} if wider else state.optimiser
    )
    return *found, f"{count:,} more steps" + ", on a wider model" * bool(wider)


def in_stages(
    packed: Packed,
    run: Callable[[Packed], tuple[Setup, Progress, bool]],
    pack: Callable[[Setup, Progress], Packed],
    given: Recipe,
    goal: Goal,
    team: Team,
) -> ReducedModel:
    """Runs the packed stage and any that must follow, and returns the best operator."""
    stages, results = list[Stage](), list[tuple[float, str | None, ReducedModel]]()
    while True:
        setup, state, hurried = run(packed)
        error, warning = judge(setup.reduced, bool(goal.tolerance))
        stages.append(Stage(int(state.history[-1]["step"]), error := team.mean(error)))
        results.append((error, warning, setup.reduced))
        say(
            f"the family's mean error at the horizon is at most about {100 * error:.2g} %",
            goal.progress,
        )

        def following(
            setup: Setup = setup, state: Progress = state, hurried: bool = hurried
        ) -> Packed | str:
            if hurried or time.monotonic() > goal.deadline:
                return "the time ran out. Allow more seconds, or go on with start="
            assert goal.tolerance
            found = _next_stage(setup, state, given, stages, goal.tolerance)
            if isinstance(found, str):
                return found
            say(f"going on with {found[2]}", goal.progress)
            return pack(*found[:2])

        if not goal.tolerance or error <= goal.tolerance:
            break
        if isinstance(outcome := team.from_leader(following), str):
            best = f"{100 * min(stage.error for stage in stages):.2g} %"
            warn(f"training reached an error of {best}, and not tol={goal.tolerance:g}: {outcome}")
            break
        packed = outcome
    _, warning, reduced = min(results, key=lambda result: result[0])
    if warning:
        warn(warning)
    return reduced
