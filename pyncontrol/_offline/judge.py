"""Measures a trained operator's error on some members of its family, and calibrates its checks."""

import math
import warnings

import numpy as np
import torch

from .._online.estimate.base import Effort
from .._online.estimate.error_paths import has_paths
from .._online.faults.coverage import ELSEWHERE, strays
from .._online.faults.screening import screen
from .._online.reduced import HOPELESS, SCREENED, ReducedModel
from .._problem.initial.request import draw_request
from .._runtime import AccuracyWarning, generator

_JUDGED, _FEW_JUDGED, _MEASURED = 64, 8, 16  # members; the last are those that paths follow
_FITTED = 2
# How much worse a later member may be than those, beside the estimate that screens it; and the
# least and the most of that ratio.
_SAFETY, _DISTRUST = 2.0, (0.02, 8.0)


def _is_theta(reduced: ReducedModel) -> bool:
    return draw_request(reduced.problem, 2, generator(0, "judged")).is_theta


def judge(reduced: ReducedModel, sharp: bool) -> tuple[float, str | None]:
    """Returns the members' mean error estimate at the horizon, and a warning if it calls for one.
    If `sharp`, the error is measured even where a bound holds."""
    # A nonlinear head's rollouts are dear, and each of its solves is checked anyway.
    count = _JUDGED if reduced.chart.has_encoder or reduced.is_uniform else _FEW_JUDGED
    if not (reduced.chart.has_encoder or reduced.chart.anchored or _is_theta(reduced)):
        count = _FITTED  # each needs a fit of all of θ
    request = draw_request(reduced.problem, count, generator(reduced.collocation.seed, "judged"))
    reduced.distrust = 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        batch = reduced.solve(request, screens=False).checked()
    screen(batch, request, reduced.collocation.points, True)
    reduced.strays = not reduced.chart.has_encoder and strays(batch)
    batch.add_fault(ELSEWHERE, torch.full((count,), reduced.strays))
    if batch.faults:
        reduced.estimate_over_limit = HOPELESS
        return (
            math.inf,
            f"{'; '.join(batch.faults)}. Such answers may be wrong, and will be flagged",
        )
    batch.flagged.clear()
    few, horizon = np.arange(count) < _MEASURED, reduced.dynamics.horizon
    errors = batch.screened(few, Effort.COARSE, (1, math.inf), -1)[few]
    if has_paths(reduced.dynamics) and (sharp or not batch.is_bounded):
        screens, errors = errors, batch.measured(few, [horizon], (1, math.inf), exact=True)[few]
        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(errors / screens, nan=1).max()
        batch.distrust = reduced.distrust = float(
            np.clip(_SAFETY * min(ratio, _DISTRUST[1]), *_DISTRUST)
        )
    elif not has_paths(reduced.dynamics):
        errors = batch.screened(few, Effort.FINE, (1, math.inf), -1)[few]
    # Only for a linear family may these members vouch for all others.
    doubts = batch.estimate_over_limit(SCREENED if reduced.is_uniform else math.inf)
    reduced.estimate_over_limit = float(doubts.clip(max=HOPELESS).max())
    typical = float(np.median(errors))
    if typical <= batch.limit:
        return float(errors.mean()), None
    return float(errors.mean()), (
        f"training did not reach a useful loss: for a typical member the error estimate is "
        f"{min(typical, 1):.0%}{' or more' * (typical > 1)}, and such answers will be flagged. Use "
        "more effort, a wider model, a narrower family or a shorter horizon"
    )
