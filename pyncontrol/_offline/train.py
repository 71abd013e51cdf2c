"""The entry point of training."""

import csv
import dataclasses
import io
import os
from pathlib import Path
from typing import Any

from .. import _checks
from .._online.operator import Operator
from .._parallel import Team, under_torchrun
from .._problem.collocation import Collocation
from .._problem.description import fingerprint
from .._problem.problem import Problem, check_problem
from .._runtime import entry_point, generator
from .._storage import container
from . import checkpoint as checkpoints
from .loop import Loop, Progress
from .objectives import OnHead, OnTheta
from .pod_reducer import reduce_by_pod
from .recipe import Recipe, make_recipe
from .setup import Setup
from .stored import OnSamples, StoredSets
from .theta_reducer import reduce_as_the_paper, reduce_given_theta

_MEMBERS = 256  # of the family, that a reducer sees at least
_OBJECTIVES = {"head": OnHead, "full": OnTheta}  # by the kind of chart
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
    **options: Any,
) -> Operator:
    """Learns the problem's solution operator for its family of initial values.

    `preset` names a row of the paper's Table 1, and `options` change the recipe: among them
    `chart`, `sampler`, `loss` and `steps`; docs/api.md lists them all. `samples` is a set from
    `load_samples`, or its folder, to learn from; add a set of trajectories, in a list, for ℓ₂.

    `checkpoint` is a file that is kept up to date, and resumed from if it exists. `loss_log` is a
    CSV file for the losses. Under torchrun, the processes train one field together.
    """
    check_problem(problem)
    seed = _checks.integer("seed", seed, 0)
    stored = None if samples is None else StoredSets(problem, samples)
    recipe = make_recipe(preset, options if stored is None else stored.options(options))
    with under_torchrun(_checks.device(device)) as here:
        team = Team()
        identity = {
            "seed": seed,
            "fingerprint": None if checkpoint is None else fingerprint(problem),
            "processes": team.size,
            "samples": stored and stored.identity(),
            **dataclasses.asdict(recipe),
        }

        def begin() -> container.Packed:
            for path in filter(None, (checkpoint, loss_log)):
                container.check_writable(Path(path))
            if checkpoint is not None and Path(checkpoint).exists():
                return checkpoints.read(Path(checkpoint), problem, identity)
            setup = _reduce(Collocation(problem, seed, here), recipe, progress, stored)
            return checkpoints.pack(setup, Progress(), identity)

        packed = team.from_leader(begin)
        setup, state = checkpoints.unpack(packed, problem, here)
        kind = _OBJECTIVES[setup.reduced.chart.kind]
        objective = OnSamples(setup, stored) if stored else kind(setup)

        def after_round() -> None:
            if team.leader and checkpoint is not None:
                packed = checkpoints.pack(setup, state, identity)
                container.write(Path(checkpoint), "checkpoint", *packed)
            if team.leader and loss_log is not None:
                _write_log(Path(loss_log), state.history)

        Loop(objective, state, team).run(progress and team.leader, after_round)
    return Operator(setup.reduced)


def _reduce(
    collocation: Collocation, recipe: Recipe, progress: bool, stored: StoredSets | None
) -> Setup:
    if stored or recipe.paper:
        thetas = stored.theta_set(collocation.device) if stored else None
        return reduce_as_the_paper(collocation, recipe, progress, thetas)
    count = max(_MEMBERS, collocation.model.head_size)
    members = collocation.draw(count, generator(collocation.seed, "members"))
    if members.theta is not None and recipe.chart != "head":
        return reduce_given_theta(collocation, members, recipe)
    return reduce_by_pod(collocation, members, recipe, progress)


def _write_log(path: Path, history: list[dict[str, float]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, ["step", "loss", "validation"], lineterminator="\n")
    writer.writeheader()
    writer.writerows(history)
    container.write_bytes(path, text.getvalue().encode())
