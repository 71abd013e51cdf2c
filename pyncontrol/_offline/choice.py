"""Chooses the reducer: the linear head or an encoder, by how well each holds the family.

An encoder is taken if the members depend on points of their own, or if a nonlinear F on all of
space would make the head slow. Otherwise the head, which is far quicker to train, is taken if it is
accurate. If it is not, an encoder gets a short trial, and is taken if it promises much less error
or if the head is useless.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import torch

from .._numerics.least_squares import pod
from .._online.marching.march import marching_points, pilot_units
from .._online.reduced import ReducedModel
from .._parallel import Team
from .._problem.initial.collocation import Collocation, InitialValues
from .._problem.units import common_unit, expected_offsets, expected_units
from .._runtime import derive_seed, generator, say
from .encoder import terms
from .encoder.density import reduce_densities
from .encoder.network import OnMeasure, reduce_by_encoder
from .encoder.paths import needs_paths
from .full.reducer import reduce_given_theta
from .head.anchor import SMALL_MEMBER
from .head.reducer import HeadFit, fit_head, reduce_by_pod
from .loop import Loop, Progress
from .recipe import Recipe
from .setup import LEAST_ACCURACY, Setup, linear_options, settle

_MEMBERS = 256  # of the family, that a reducer sees at least
_SIZED, _PILOTS = 8, 3  # members by which a system's units are chosen; and those that are marched
_SPAN_MEMBERS, _SPAN_POINTS = 4, 2048  # the first for each function of the span
_ON_ENCODER = "training an encoder, with every parameter moving (chart='encoder')"
_ON_HEAD = "training on the linear head (chart='head')"


class _Policy(NamedTuple):
    accurate: float = 0.02  # the head's figures are residuals, several times the error they cause
    useless: float = 0.2  # a head that misses this much of g loses even to a slow start
    trial_steps: int = 300
    hopeless: float = 0.5  # below this loss, an encoder's falls at least as the root of its steps
    handicap: float = 3.0  # against a fitted head, since that loss may level off


_POLICY = _Policy()


def _span_error(collocation: Collocation) -> float:
    """Returns what the best linear span of the head's size leaves of unseen members, by POD."""
    size, seed = collocation.model.head_size, collocation.seed
    count = max(_MEMBERS, _SPAN_MEMBERS * size)
    few = collocation.resized(_SPAN_POINTS, derive_seed(seed, "span"))
    members = few.draw(count + _MEMBERS // 2, generator(seed, "span"))
    rows = torch.stack([data.values for data in members.fields], 1) * few.points.roots
    rows = rows / (members.norm + SMALL_MEMBER * members.norm.mean())[:, None, None]
    known, unseen = rows[:count].flatten(0, 1).nan_to_num(), rows[count:].nan_to_num()
    span = torch.linalg.qr(known.T @ pod(known @ known.T, 0)[0][:, :size])[0]
    return float((unseen - unseen @ span @ span.T).square().sum((1, 2)).mean().sqrt())


def _trial_steps(recipe: Recipe) -> int:
    """Returns the steps of a trial, or 0 if training is too short for an encoder."""
    steps = min(_POLICY.trial_steps, recipe.steps_for(OnMeasure.default_steps) // 2)
    return steps if steps >= OnMeasure.warm_up else 0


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
    model = collocation.model
    count = terms.MEMBERS if model.has_sites else max(_MEMBERS, model.head_size)
    return collocation.draw(count, generator(collocation.seed, "members"))


def _prepared(collocation: Collocation) -> tuple[Collocation, InitialValues]:
    """Returns the collocation with the family's offsets and units, and members of the family."""
    members = _members(collocation)
    offsets = expected_offsets(collocation.dynamics, members)
    if (own := _in_own_units(collocation.about(offsets))) is not collocation:
        members = _members(collocation := own)
    if (common := common_unit(collocation.dynamics, members)) != 1:
        collocation = collocation.in_units(tuple(common * u for u in collocation.dynamics.units))
        members = _members(collocation)
    return collocation, members


class _Contest:
    """The two charts' relative errors on a family. Each is found only if it is needed."""

    def __init__(
        self, collocation: Collocation, members: InitialValues, recipe: Recipe, progress: bool
    ) -> None:
        self._family, self._recipe, self._progress = (collocation, members), recipe, progress
        self._model, self._dynamics = collocation.model, collocation.dynamics

    @functools.cached_property
    def _on_paths(self) -> bool:
        return needs_paths(*self._family)

    def encoder(self, recipe: Recipe) -> Setup:
        return reduce_by_encoder(*self._family, recipe, self._on_paths)

    @functools.cached_property
    def _encoder_error(self) -> float:
        """It is what a short trial lets one expect of the whole of training."""
        if not (steps := _trial_steps(self._recipe)):
            return math.inf
        setup = self.encoder(dataclasses.replace(self._recipe, steps=steps))
        loop = Loop(OnMeasure(setup), Progress(), Team(alone=True))
        loss = loop.trial("trying an encoder", self._progress)
        share = steps / self._recipe.steps_for(OnMeasure.default_steps)
        return loss * share**0.5 if loss < _POLICY.hopeless else math.inf

    def _rival(self, linear: float) -> float:
        """Returns the encoder's error; or infinity, if the head is too accurate to need a rival."""
        return self._encoder_error if linear > _POLICY.accurate else math.inf

    def _head(self) -> HeadFit | None:
        try:
            return fit_head(*self._family, self._recipe, self._progress)
        except ValueError:
            if self._model.domain.bounded and self._model.head_size:
                raise
            return None  # the fault may be the head's alone

    def winner(self) -> tuple[HeadFit | None, str]:
        """Returns the fitted head, or None for an encoder, and the reason."""
        can_train = bool(_trial_steps(self._recipe))
        if can_train and self._on_paths:
            return None, "each member depends on points of its own"
        linear = _span_error(self._family[0]) if self._model.head_size else math.inf
        slow = not (self._model.domain.bounded or self._dynamics.is_linear)
        if slow and linear <= _POLICY.accurate and self._encoder_error < math.inf:
            return None, f"F is nonlinear, and an encoder should leave {self._encoder_error:.2%}"
        useless = _POLICY.useless if can_train else math.inf
        encoder = self._rival(linear)
        head = None
        if linear <= min(encoder, useless):
            linear = head.error + head.space.shortfall if (head := self._head()) else math.inf
            encoder = min(encoder, self._rival(linear))
        share = f"{'' if head else 'at least '}{min(linear, 1):.2%}"
        reason = f"the linear head leaves {share} of the family"
        reason += f", and an encoder should leave {encoder:.2%}" * (encoder < math.inf)
        wins = head and head.error <= useless and not _POLICY.handicap * encoder < linear
        return head if wins else None, reason


def encoder_for(collocation: Collocation, recipe: Recipe) -> Setup:
    """Returns an encoder to train, for a collocation that has its units and offsets."""
    if collocation.model.is_density:
        return reduce_densities(collocation, recipe)
    members = _members(collocation)
    if collocation.model.has_sites:
        return terms.reduce_terms(collocation, members, recipe, False)
    return reduce_by_encoder(collocation, members, recipe, needs_paths(collocation, members))


def setup_for(reduced: ReducedModel, recipe: Recipe) -> Setup:
    """Returns what it takes to go on training an operator."""
    recipe = dataclasses.replace(recipe, rollout_steps=reduced.steps, integrator=reduced.integrator)
    if reduced.chart.has_encoder:
        return encoder_for(reduced.collocation, recipe)._replace(reduced=reduced)
    recipe = settle(recipe, warm_start=True, **linear_options(reduced.chart.kind == "full"))
    return Setup(reduced, recipe, {"accuracy": torch.tensor(LEAST_ACCURACY)})


def reduce(collocation: Collocation, recipe: Recipe, progress: bool) -> Setup:
    if collocation.model.is_density:
        return reduce_densities(collocation, recipe)
    collocation, members = _prepared(collocation)
    if collocation.model.has_sites:
        return terms.reduce_terms(collocation, members, recipe, progress)
    contest, free = _Contest(collocation, members, recipe, progress), recipe.chart == "auto"
    dynamics = collocation.dynamics
    contested = free and dynamics.family and recipe.suits_encoder
    if recipe.chart == "encoder" or not (collocation.model.shared and dynamics.is_plain):
        head, reason = None, "no linear basis serves this problem" * free
    elif contested and dynamics.steady:
        head, reason = None, "the way to a steady state is too stiff for the head"
    elif members.theta is not None and recipe.chart != "head":
        return reduce_given_theta(collocation, members, recipe)
    elif contested:
        head, reason = contest.winner()
    else:
        head, reason = fit_head(collocation, members, recipe, progress), ""
    say(f"{_ON_HEAD if head else _ON_ENCODER}: {reason}", progress and bool(reason))
    return reduce_by_pod(collocation, members, recipe, head) if head else contest.encoder(recipe)
