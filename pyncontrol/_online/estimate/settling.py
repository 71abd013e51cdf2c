"""How far the solution at a steady problem's horizon still is from its limit."""

import torch
from torch import Tensor

from ..._forms import VALUE
from ..._numerics.least_squares import TINY
from ..._problem.dynamics import Dynamics
from ..trajectory import Trajectory

UNSETTLED = "the solution does not settle, so there may be no steady state"
MOST_TO_COME = 0.1  # of the solution's norm: more earns that flag
_SHARES, _POINTS = (0.0, 0.5, 0.75, 1.0), 256
_MOST_RATIO = 0.75  # of one change to the one before; at rest, both are noise
_LEAST_SIZE = 1e-2  # of the first guess's norm, for a limit that is 0


def still_to_come(dynamics: Dynamics, trajectory: Trajectory, mu: Tensor) -> Tensor:
    """Returns the rest [B] of the geometric series that the last two changes begin, relative to
    the solution's norm."""
    points = dynamics.model.measure.points(_POINTS, 0, mu.device)
    read = trajectory.on(points.x, [(k, VALUE) for k in range(dynamics.fields)])[0]
    fields = torch.stack([dynamics.field_values(read(s * dynamics.horizon)) for s in _SHARES])
    fields = dynamics.lifted(fields, points.x, mu.new_zeros(len(mu)), mu)
    sizes, (_, before, last) = (
        points.mean_square(u).sum(2).sqrt() for u in (fields, fields.diff(dim=0))
    )
    ratio = (last / (before + TINY)).clamp_max(_MOST_RATIO)
    rest = last * ratio / (1 - ratio) / (sizes[-1].maximum(_LEAST_SIZE * sizes[0]) + TINY)
    return rest.nan_to_num(torch.inf)
