"""Chooses the reducer: the linear head or an encoder, by how well each holds the family.

The head is far quicker to train, so it is taken whenever it is accurate. Three figures decide, each
a relative error, and each is found only if those before it leave the choice open. On all of space a
nonlinear F makes the head dear too, so there it is fitted only if an encoder does not learn.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import torch

from .._models.mixture import GaussianMixture
from .._numerics.least_squares import pod
from .._online.marching import marching_points, pilot_units
from .._parallel import Team
from .._problem.collocation import Collocation, InitialValues
from .._problem.units import common_unit, expected_offsets, expected_units
from .._runtime import derive_seed, generator, say
from .anchor import SMALL_MEMBER
from .density import reduce_densities
from .encoder import OnMeasure, reduce_by_encoder
from .in_kernels import on_measure
from .loop import Loop, Progress
from .paths import needs_paths
from .pod_reducer import HeadFit, fit_head, reduce_by_pod
from .recipe import Recipe
from .setup import Setup
from .theta_reducer import reduce_given_theta

_MEMBERS = 256  # of the family, that a reducer sees at least
_SIZED, _PILOTS = 8, 3  # members by which a system's units are chosen; and those that are marched
_ACCURATE = 0.02  # the head's figures are residuals, several times the error that they cause
# An encoder's loss then falls at least as the root of its steps, unless it has hardly begun to.
_TRIAL_STEPS, _HOPELESS = 300, 0.5
# Against a head that is already fitted: that loss may level off, and training takes far longer.
_HANDICAP = 3
# A head that misses this much of g itself loses even to an encoder with a slow start.
_USELESS = 0.2
_SPAN_MEMBERS, _SPAN_POINTS = 4, 2048  # the first for each function of the span
_ON_ENCODER = "training an encoder, with every parameter moving (chart='encoder')"


def _span_error(collocation: Collocation) -> float:
    """What the best linear span of the head's size leaves of unseen members, by POD."""
    size, seed = collocation.model.head_size, collocation.seed
    count = max(_MEMBERS, _SPAN_MEMBERS * size)
    few = collocation.resized(_SPAN_POINTS, derive_seed(seed, "span"))
    members = few.draw(count + _MEMBERS // 2, generator(seed, "span"))
    root = (few.points.weights / len(few.points.x)).sqrt()
    rows = torch.stack([data.values for data in members.fields], 1) * root
    rows = rows / (members.norm + SMALL_MEMBER * members.norm.mean())[:, None, None]
    known, unseen = rows[:count].flatten(0, 1).nan_to_num(), rows[count:].nan_to_num()
    span = torch.linalg.qr(known.T @ pod(known @ known.T, 0)[0][:, :size])[0]
    return float((unseen - unseen @ span @ span.T).square().sum((1, 2)).mean().sqrt())


def _trial_steps(recipe: Recipe) -> int:
    """0 if training is too short for an encoder."""
    steps = min(_TRIAL_STEPS, recipe.steps_for(OnMeasure.default_steps) // 2)
    return steps if steps >= OnMeasure.warm_up else 0


def _encoder_error(set_up: Callable[[Recipe], Setup], recipe: Recipe, progress: bool) -> float:
    """What a short trial lets one expect of the whole of training."""
    whole = recipe.steps_for(OnMeasure.default_steps)
    if not (steps := _trial_steps(recipe)):
        return math.inf
    setup = set_up(dataclasses.replace(recipe, steps=steps))
    loop = Loop(on_measure(setup), Progress(), Team(alone=True))
    loss = loop.trial("trying an encoder", progress)
    return loss * (steps / whole) ** 0.5 if loss < _HOPELESS else math.inf


def _in_own_units(collocation: Collocation) -> Collocation:
    """Under a nonlinear F, g may not foretell a field's size, so some members are marched."""
    if collocation.dynamics.fields == 1:
        return collocation
    rng = generator(collocation.seed, "units")
    scaled = collocation.in_units(expected_units(collocation, collocation.draw(_SIZED, rng)))
    if scaled is collocation or scaled.dynamics.is_linear:
        return scaled
    pilot = scaled.resized(marching_points(scaled.model))
    while (units := pilot_units(pilot, pilot.draw(_PILOTS, rng))) != pilot.dynamics.units:
        pilot = pilot.in_units(units)
    return collocation.in_units(units)


def _members(collocation: Collocation) -> InitialValues:
    count = max(_MEMBERS, collocation.model.head_size)
    return collocation.draw(count, generator(collocation.seed, "members"))


def reduce(collocation: Collocation, recipe: Recipe, progress: bool) -> Setup:
    if isinstance(collocation.model, GaussianMixture):
        return reduce_densities(collocation, recipe)
    members = _members(collocation)
    offsets = expected_offsets(collocation.dynamics, members)
    if (own := _in_own_units(collocation.about(offsets))) is not collocation:
        members = _members(collocation := own)
    if (common := common_unit(collocation.dynamics, members)) != 1:
        collocation = collocation.in_units(tuple(common * u for u in collocation.dynamics.units))
        members = _members(collocation)
    model, dynamics = collocation.model, collocation.dynamics
    on_paths = functools.cache(lambda: needs_paths(collocation, members))

    def by_encoder(recipe: Recipe) -> Setup:
        return reduce_by_encoder(collocation, members, recipe, on_paths())

    if recipe.chart == "encoder" or not model.shared:
        say(
            "training an encoder (chart='encoder'): the fields have different conditions",
            progress and recipe.chart == "auto",
        )
        return by_encoder(recipe)
    if members.theta is not None and recipe.chart != "head":
        return reduce_given_theta(collocation, members, recipe)
    if recipe.chart != "auto" or not (dynamics.family and recipe.suits_encoder):
        return reduce_by_pod(
            collocation, members, recipe, fit_head(collocation, members, recipe, progress)
        )

    if _trial_steps(recipe) and on_paths():
        say(f"{_ON_ENCODER}: each member depends on points of its own", progress)
        return by_encoder(recipe)

    head: HeadFit | None = None
    trial = functools.cache(lambda: _encoder_error(by_encoder, recipe, progress))
    linear = _span_error(collocation) if model.head_size else math.inf
    encoder = trial() if linear > _ACCURATE else math.inf
    useless = _USELESS if _trial_steps(recipe) else math.inf
    dear = not (model.domain.bounded or dynamics.is_linear)
    if dear and linear <= _ACCURATE and trial() < math.inf:
        say(f"{_ON_ENCODER}: F is nonlinear, and an encoder should leave {trial():.2%}", progress)
        return by_encoder(recipe)
    if linear <= min(encoder, useless):
        try:
            head = fit_head(collocation, members, recipe, progress)
            linear = head.error + head.space.shortfall
        except ValueError:
            if model.domain.bounded and model.head_size:  # else the fault may be the head's alone
                raise
            linear = math.inf
        encoder = encoder if linear <= _ACCURATE else trial()
    found = (
        f"the linear head leaves {'at least ' * (head is None)}{min(linear, 1):.2%} of the family"
    )
    found += f", and an encoder should leave {encoder:.2%}" * (encoder < math.inf)
    if head is not None and head.error <= useless and not _HANDICAP * encoder < linear:
        say(f"training on the linear head (chart='head'): {found}", progress)
        return reduce_by_pod(collocation, members, recipe, head)
    say(f"{_ON_ENCODER}: {found}", progress)
    return by_encoder(recipe)
