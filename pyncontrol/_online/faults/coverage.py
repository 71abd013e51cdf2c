"""On all of space: whether a solution was computed on the points that it depends on.

Those follow its own parameters and, if F is nonlinear, the solution itself. The problem's measure
knows neither, and no estimate sees an error outside the points.
"""

import math

import torch
from torch import Tensor

from ..._domains.space import GaussianMeasure
from ..._forms import Values
from ..._problem.dynamics import Dynamics
from ..._problem.reach import reach
from ..._runtime import generator
from ..batch import Batch
from ..trajectory import Trajectory

ELSEWHERE = "the solution depends on points where it was not computed"
STRAYED = 3.0  # the divergence above which that is so
APART = 4.0  # the most of it between members that share one measure
_GROUPS = 4  # of particles, which share their times
_CHECKED = 4  # members of an operator's family


def uncovered(
    dynamics: Dynamics, trajectory: Trajectory, mu: Tensor, until: float = math.inf
) -> tuple[float, GaussianMeasure] | None:
    """Returns the divergence of one member's own reach from the dynamics' measure, and that reach.
    None if the two cannot differ. The solution is taken to rest after the time `until`."""
    measure = dynamics.measure
    if not measure.moves or dynamics.means or (dynamics.is_linear and not dynamics.parameters):
        return None
    assert isinstance(measure, GaussianMeasure)

    def read(_: int, x: Tensor, t: Tensor) -> Values:
        pairs = zip(x.to(mu), t.clamp_max(until).tolist(), strict=True)
        rows = [trajectory.on(points, dynamics.needs)[0](time) for points, time in pairs]
        values = {need: torch.cat([row[need] for row in rows]).cpu() for need in dynamics.needs}
        return dynamics.with_data(values, x, t, mu.cpu().expand(len(t), -1))

    own = reach(dynamics, read, mu.cpu().expand(_GROUPS, -1), generator(0, "reach"))
    return own.divergence(measure), own


def strays(batch: Batch) -> bool:
    """Returns whether its first few members have strayed, on average."""
    members, trajectory, *_ = batch.parts[0]
    rows = torch.arange(min(len(members), _CHECKED), device=members.device).split(1)
    gaps = (uncovered(batch.dynamics, trajectory.members(n), batch.mu[members[n]]) for n in rows)
    limit = STRAYED + (APART if batch.dynamics.parameters else 0)
    return sum(gap[0] for gap in gaps if gap) > limit * len(rows)
