"""The entry point of training."""

import csv
import dataclasses
import functools
import io
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import _checks
from .._backend import sharing_cores
from .._models.base import refuse_sites
from .._online.faults.posedness import check_diffusion
from .._online.operator import Operator, packed_for
from .._online.reduced import ReducedModel
from .._parallel import Team, under_torchrun
from .._problem.description import fingerprint
from .._problem.initial.collocation import Collocation
from .._problem.problem import Problem, best_dynamics, check_problem, dynamics_of
from .._runtime import entry_point
from .._storage import container
from . import checkpoint as checkpoints
from .choice import reduce
from .encoder.density import OnClouds
from .encoder.network import OnMeasure
from .encoder.terms import OnPaths
from .full.family import FamilySet
from .full.reducer import reduce_along_theta, reduce_as_the_paper
from .full.regression import reduce_from_samples
from .full.stored import OnSamples, StoredSets
from .loop import Loop, Objective, Progress
from .objectives import OnHead, OnTheta
from .recipe import Recipe, make_recipe
from .sampling.base import thetas_of
from .setup import Setup
from .stages import Goal, in_stages, resumed

_USUAL_SECONDS = 600.0  # with a tolerance
_TRAINING_SHARE = 0.95  # of the seconds; the rest is for measuring the error
_OBJECTIVES: dict[str, Callable[[Setup], Objective]] = {  # by the kind of chart
    "head": OnHead,
    "full": OnTheta,
    "encoder": OnMeasure,
}
PathLike = str | os.PathLike[str]


@entry_point
def train(
    problem: Problem,
    *,
    seed: int = 0,
    preset: str | None = None,
    samples: Any = None,
    checkpoint: PathLike | None = None,
    loss_log: PathLike | None = None,
    device: Any = "cpu",
    progress: bool = True,
    tol: float | None = None,
    seconds: float | None = None,
    start: Operator | None = None,
    **options: Any,
) -> Operator:
    """Learns the problem's solution operator for its family of initial values.

    It learns either POD-Galerkin on the model's last layer, or an encoder with a field that moves
    every parameter, whichever holds the family better; `Operator.chart` says which.

    `preset` names a row of the paper's Table 1, and `options` change the recipe: among them
    `chart`, `sampler`, `loss` and `steps`; docs/api.md lists them all. `samples` is a set from
    `load_samples`, or its folder, to learn from; add a set of trajectories, in a list, for ℓ₂.

    With `tol`, it goes on until the family's mean error at the horizon, as measured, is under that:
    by more steps, a wider model or another chart. If `seconds` (then 600) run out first, it warns
    and returns its best. `start` is an operator of the same problem to go on from.

    `checkpoint` is a file that is kept up to date, and resumed from if it exists. `loss_log` is a
    CSV file for the losses. Under torchrun, the processes train one field together.
    """
    check_problem(problem)
    seed = _checks.integer("seed", seed, 0)
    stored = None if samples is None else StoredSets(problem, samples)
    recipe = make_recipe(preset, options if stored is None else stored.options(options))
    if recipe.sampler == "family" and not stored:
        raise ValueError("sampler='family' is for pc.sample; give its set as samples=")
    tol = None if tol is None else _checks.positive("tol", tol)
    seconds = tol and _USUAL_SECONDS if seconds is None else _checks.positive("seconds", seconds)
    deadline = time.monotonic() + _TRAINING_SHARE * (seconds or math.inf)
    if (tol or start is not None) and (stored or recipe.paper):
        raise ValueError(
            "tol and start are for training on rollouts; leave out the samples, sampler and loss"
        )
    earlier = None if start is None else packed_for(start, problem)
    density = problem.model.is_density
    if stored or recipe.chart in ("head", "full") or not recipe.suits_encoder:
        refuse_sites(problem.model, "any training but an encoder's")
    with under_torchrun(device) as here, sharing_cores():
        team = Team()
        identity = {
            "seed": seed,
            "fingerprint": None if checkpoint is None else fingerprint(problem),
            "processes": team.size,
            "samples": stored and stored.identity(),
            **dataclasses.asdict(recipe),
        }

        def begin() -> container.Packed:
            outputs = {"checkpoint": checkpoint, "loss_log": loss_log}
            paths = {name: Path(path) for name, path in outputs.items() if path is not None}
            container.check_apart(paths, stored.files() if stored else ())
            for path in paths.values():
                container.remove_leftovers(path)
            if checkpoint is not None and Path(checkpoint).exists():
                return checkpoints.read(Path(checkpoint), problem, identity)
            if earlier:
                return checkpoints.pack(
                    *resumed(ReducedModel.unpack(*earlier, problem, here), recipe), identity
                )
            dynamics = (dynamics_of if stored or recipe.paper else best_dynamics)(problem)
            check_diffusion(dynamics)
            if len(dynamics.periods) > 2 and not dynamics.model.has_sites:
                raise ValueError(
                    "an operator with exercise_times needs a pc.Space in place of the model, and a "
                    "pc.Family; or use pc.march"
                )
            if (density or not (dynamics.model.shared and dynamics.is_plain)) and (
                stored
                or recipe.chart in ("head", "full")
                or not (dynamics.family and recipe.suits_encoder)
            ):
                who = "mixtures" if density else "fields with different conditions"
                who = who if dynamics.is_plain else "obstacles, means and inexact conditions"
                raise ValueError(
                    f"{who} share no linear basis, so they need a pc.Family and chart='encoder'; "
                    "or use pc.march"
                )
            setup = _reduce(Collocation(problem, seed, here, 0, dynamics), recipe, progress, stored)
            return checkpoints.pack(setup, Progress(), identity)

        def run(packed: container.Packed) -> tuple[Setup, Progress, bool]:
            """Trains one stage, and says last whether the deadline hurried it."""
            setup, state = checkpoints.unpack(packed, problem, here)

            def after_round() -> None:
                if team.leader and checkpoint is not None:
                    packed = checkpoints.pack(setup, state, identity)
                    container.write(Path(checkpoint), "checkpoint", *packed)
                if team.leader and loss_log is not None:
                    _write_log(Path(loss_log), state.history)

            loop = Loop(_objective(setup, stored), state, team)
            loop.run(progress and team.leader, after_round, deadline)
            return setup, state, loop.hurried

        packed = team.from_leader(begin)
        if recipe.paper and problem.initials is None:  # so that there is no error to measure
            (reduced := run(packed)[0].reduced).estimate_over_limit = 1.0
            return Operator(reduced)
        goal = Goal(tol, deadline, progress and team.leader)
        return Operator(
            in_stages(
                packed,
                run,
                functools.partial(checkpoints.pack, identity=identity),
                recipe,
                goal,
                team,
            )
        )


def _objective(setup: Setup, stored: StoredSets | None) -> Objective:
    model = setup.reduced.dynamics.model
    if stored:
        return OnSamples(setup, stored)
    if model.is_density or model.has_sites:
        return OnClouds(setup) if model.is_density else OnPaths(setup)
    return _OBJECTIVES[setup.reduced.chart.kind](setup)


def _reduce(
    collocation: Collocation, recipe: Recipe, progress: bool, stored: StoredSets | None
) -> Setup:
    if not stored:
        return (reduce_as_the_paper if recipe.paper else reduce)(collocation, recipe, progress)
    samples = stored.samples
    thetas = thetas_of(collocation.dynamics, samples.settings, samples.base, collocation.device)
    if not isinstance(thetas, FamilySet):
        return reduce_as_the_paper(collocation, recipe, progress, thetas)
    if thetas.chart.anchored:
        return reduce_from_samples(collocation, recipe, thetas, samples, progress)
    return reduce_along_theta(collocation, recipe, thetas)


def _write_log(path: Path, history: list[dict[str, float]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, ["step", "loss", "validation"], lineterminator="\n")
    writer.writeheader()
    writer.writerows(history)
    container.write_bytes(path, text.getvalue().encode())
