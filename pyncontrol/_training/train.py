"""The entry point of training."""

import csv
import dataclasses
import io
import os
from pathlib import Path
from typing import Any

from .. import _checks
from .._files import checkpoints
from .._files.container import check_writable, write_bytes
from .._files.descriptions import fingerprint
from .._parallel import Team, under_torchrun
from .._posing.initial import Reader, draw
from .._posing.problem import Problem, check_problem
from .._runtime import entry_point, generator
from .._solving.operator import Operator
from .loop import Loop, Progress
from .objectives import OnHead, OnTheta
from .recipe import Recipe, make_recipe
from .setup import Setup
from .setup_anchored import anchored
from .setup_theta import papers, unanchored
from .stored import OnSamples, StoredSets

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

        def begin() -> checkpoints.Packed:
            for path in filter(None, (checkpoint, loss_log)):
                check_writable(Path(path))
            if checkpoint is not None and Path(checkpoint).exists():
                return checkpoints.read(Path(checkpoint), problem, identity)
            setup = _prepare(Reader(problem, seed, here), recipe, seed, progress, stored)
            return checkpoints.pack(setup, Progress(), identity)

        packed = team.from_leader(begin)
        setup, state = checkpoints.unpack(packed, problem, here)
        kind = OnTheta if setup.operator._chart.full else OnHead
        objective = OnSamples(setup, stored) if stored else kind(setup)

        def after_round() -> None:
            if team.leader and checkpoint is not None:
                checkpoints.write(Path(checkpoint), checkpoints.pack(setup, state, identity))
            if team.leader and loss_log is not None:
                _write_log(Path(loss_log), state.history)

        if state.history:
            after_round()
        Loop(objective, state, team).run(progress and team.leader, after_round)
        objective.widen_region()
    setup.operator.history = state.history
    return setup.operator


def _prepare(
    reader: Reader, recipe: Recipe, seed: int, progress: bool, stored: StoredSets | None
) -> Setup:
    if stored or recipe.paper:
        thetas = stored.theta_set(reader.device) if stored else None
        return papers(reader, recipe, seed, progress, thetas)
    count = max(256, reader.problem.model._head_size)
    members = draw(reader, count, generator(seed, "members"))
    if members.theta is not None and recipe.chart != "head":
        return unanchored(reader, members, recipe, seed)
    return anchored(reader, members, recipe, seed, progress)


def _write_log(path: Path, history: list[dict[str, float]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, ["step", "loss", "validation"], lineterminator="\n")
    writer.writeheader()
    writer.writerows(history)
    write_bytes(path, text.getvalue().encode())
