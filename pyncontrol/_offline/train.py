"""The entry point of training."""

import csv
import dataclasses
import io
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import _checks
from .._backend import sharing_cores
from .._models.base import refuse_sites
from .._online.faults.coverage import ELSEWHERE, strays
from .._online.faults.posedness import check_diffusion
from .._online.faults.screening import screen
from .._online.operator import Operator
from .._online.reduced import HOPELESS, SCREENED, ReducedModel
from .._parallel import Team, under_torchrun
from .._problem.description import fingerprint
from .._problem.initial.collocation import Collocation
from .._problem.initial.request import draw_request
from .._problem.problem import Problem, best_dynamics, check_problem, dynamics_of
from .._runtime import AccuracyWarning, entry_point, generator, warn
from .._storage import container
from . import checkpoint as checkpoints
from .choice import reduce
from .encoder.density import OnClouds
from .encoder.network import OnMeasure
from .encoder.terms import OnPaths
from .full.reducer import reduce_as_the_paper
from .full.stored import OnSamples, StoredSets
from .loop import Loop, Objective, Progress
from .objectives import OnHead, OnTheta
from .recipe import Recipe, make_recipe
from .setup import Setup

_JUDGED, _FEW_JUDGED = 64, 8  # members on which a trained operator is judged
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
    **options: Any,
) -> Operator:
    """Learns the problem's solution operator for its family of initial values.

    It learns either POD-Galerkin on the model's last layer, or an encoder with a field that moves
    every parameter, whichever holds the family better; `Operator.chart` says which.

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
            dynamics = (dynamics_of if stored or recipe.paper else best_dynamics)(problem)
            check_diffusion(dynamics)
            if (density or not dynamics.model.shared) and (
                stored
                or recipe.chart in ("head", "full")
                or not (dynamics.family and recipe.suits_encoder)
            ):
                who = "mixtures" if density else "fields with different conditions"
                raise ValueError(
                    f"{who} share no linear basis, so they need a pc.Family and chart='encoder'; "
                    "or use pc.march"
                )
            setup = _reduce(Collocation(problem, seed, here, 0, dynamics), recipe, progress, stored)
            return checkpoints.pack(setup, Progress(), identity)

        packed = team.from_leader(begin)
        setup, state = checkpoints.unpack(packed, problem, here)
        kind = OnClouds if density else _OBJECTIVES[setup.reduced.chart.kind]
        kind = OnPaths if problem.model.has_sites else kind
        objective = OnSamples(setup, stored) if stored else kind(setup)

        def after_round() -> None:
            if team.leader and checkpoint is not None:
                packed = checkpoints.pack(setup, state, identity)
                container.write(Path(checkpoint), "checkpoint", *packed)
            if team.leader and loss_log is not None:
                _write_log(Path(loss_log), state.history)

        Loop(objective, state, team).run(progress and team.leader, after_round)
    _judge(setup.reduced, setup.recipe)
    return Operator(setup.reduced)


def _reduce(
    collocation: Collocation, recipe: Recipe, progress: bool, stored: StoredSets | None
) -> Setup:
    if stored or recipe.paper:
        thetas = stored.theta_set(collocation.device) if stored else None
        return reduce_as_the_paper(collocation, recipe, progress, thetas)
    return reduce(collocation, recipe, progress)


def _judge(reduced: ReducedModel, recipe: Recipe) -> None:
    """Estimates the error on some members, and warns if it is large."""
    if recipe.paper:  # its θ are not the family's, and a fit to each member would take long
        reduced.estimate_over_limit = 1.0
        return
    # A nonlinear head's rollouts are dear, and each of its solves is checked anyway.
    count = _JUDGED if reduced.chart.has_encoder or reduced.is_uniform else _FEW_JUDGED
    request = draw_request(reduced.problem, count, generator(reduced.collocation.seed, "judged"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        batch = reduced.solve(request, screens=False).checked()
    screen(batch, request, reduced.collocation.points, True)
    reduced.strays = not reduced.chart.has_encoder and strays(batch)
    batch.add_fault(ELSEWHERE, torch.full((count,), reduced.strays))
    if batch.faults:
        reduced.estimate_over_limit = HOPELESS
        warn(f"{'; '.join(batch.faults)}. Such answers may be wrong, and will be flagged")
        return
    batch.flagged.clear()
    # Every solve by an encoder is checked anyway, so coarse estimates will do for it.
    doubts = batch.estimate_over_limit(math.inf if reduced.chart.has_encoder else SCREENED).clip(
        max=HOPELESS
    )
    reduced.estimate_over_limit = float(doubts.max())
    if (doubts > 1).mean() > 1 / 2:
        worst = float(np.median(doubts)) * batch.limit
        warn(
            f"training did not reach a useful loss: for a typical member the error estimate is "
            f"{min(worst, 1):.0%}{' or more' * (worst > 1)}, and such answers will be flagged. Use "
            "more effort, a wider model, a narrower family or a shorter horizon"
        )


def _write_log(path: Path, history: list[dict[str, float]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, ["step", "loss", "validation"], lineterminator="\n")
    writer.writeheader()
    writer.writerows(history)
    container.write_bytes(path, text.getvalue().encode())
