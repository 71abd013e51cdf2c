"""The step controller. A stepper only takes steps; this accepts them, and picks the next."""

import itertools
import math
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from .pieces import SMOOTH, Pieces

_ATTEMPTS, _HEADWAY = 3000, 0.1  # each run of so many must cover this share of the horizon
_LEAST_STEP, _FIRST_STEP, _MOST_STEP = 1e-10, 1 / 50, 1 / 8  # as shares of the horizon
_STRETCH = 1.05  # a step may grow by this factor to reach the horizon
_ACCEPTED = 2.0  # times the allowed error, so that few steps are wasted
_GROW_SAFETY, _SHRINK_SAFETY = 0.9, 0.8
_LEAST_SHRINK, _MOST_SHRINK = 0.6, 0.2
_NO_ERROR = 1e-9


class Attempt(NamedTuple):
    ratio: float  # of the local error to the allowed one
    doubtful: bool = False  # whether the stepper would rather try a shorter step


class Stepper(Protocol):
    orders: range  # those that it offers; it starts at the first
    first_step: float  # at most

    def attempt(self, t: float, order: int) -> Attempt | None:
        """Tries a step from its last time to t. None ends the march."""

    def ratio(self, order: int) -> float | None:
        """Returns what the attempt's ratio would be at another order, if it can tell."""

    def accept(self) -> None:
        """Keeps the attempt."""


def _most_growth(order: int) -> float:
    """Multistep formulas of higher order stay stable only if the steps grow gently."""
    return 2.0 if order <= 2 else 1.5


def _growths(ratios: Mapping[int, float | None]) -> dict[int, float]:
    return {k: max(r, _NO_ERROR) ** (-1 / (k + 1)) for k, r in ratios.items() if r is not None}


def integrate(
    stepper: Stepper,
    horizon: float,
    reached: Callable[[float], object],
    pieces: Pieces = SMOOTH,
    deadline: float = math.inf,
    start: float = 0.0,
) -> None:
    """Steps from the start to the horizon, or until the steps become too short or too many, or the
    deadline of `time.monotonic` has passed. No step skips one of the pieces."""
    now, due, span = start, start, horizon - start
    h = min(_FIRST_STEP * span, stepper.first_step)
    order, held, rejections = stepper.orders[0], 0, 0
    for attempts in itertools.count():
        if attempts % _ATTEMPTS == 0:
            if now < due:
                return
            due = now + _HEADWAY * span
        if now == horizon or not h >= _LEAST_STEP * span or time.monotonic() > deadline:
            return
        h = pieces.longest(now, h)
        t = horizon if now + _STRETCH * h >= horizon else now + min(h, (horizon - now) / 2)
        h, attempt = t - now, stepper.attempt(t, order)
        if attempt is None:
            return
        ratio = attempt.ratio
        if not ratio <= _ACCEPTED or (attempt.doubtful and rejections < 2):
            shrink = ratio ** (-1 / (order + 1)) if 0 < ratio < math.inf else 0
            h *= min(_LEAST_SHRINK, max(_MOST_SHRINK, _SHRINK_SAFETY * shrink))
            rejections, held = rejections + 1, 0
            order = max(stepper.orders[0], order - (rejections > 1))
            continue
        # The order changes only after it has been held for a step.
        others = [k for k in (order - 1, order + 1) if held and k in stepper.orders]
        growths = _growths({order: ratio} | {k: stepper.ratio(k) for k in others})
        stepper.accept()
        reached(t)
        best = max(growths, key=growths.__getitem__)
        now, order, held, rejections = t, best, held + 1 if best == order else 0, 0
        h = min(h * min(_GROW_SAFETY * growths[best], _most_growth(order)), _MOST_STEP * span)
