"""Whether a system's fields have kept to the units that were expected of them."""

import numpy as np
import torch
from torch import Tensor

from ..._devices import on_host
from ..._forms import VALUE
from ..._problem.initial.collocation import Collocation
from ..._problem.units import OUTGROWN, units_for
from ..trajectory import Trajectory

_POINTS, _TIMES = 256, 16


def outgrown(collocation: Collocation, trajectory: Trajectory, mu: Tensor) -> tuple[float, ...]:
    """Returns the units for one member, raised for each field that has far outgrown its own. None
    is lowered, since a field that stays small may be nothing but error."""
    dynamics, x = collocation.dynamics, collocation.points.x[:_POINTS]
    if not dynamics.assembly.units:
        return dynamics.units
    read = trajectory.on(x, [(k, VALUE) for k in range(dynamics.fields)])[0]
    times = [*trajectory.times[:: -(-len(trajectory.times) // _TIMES)], trajectory.times[-1]]
    fields = [
        dynamics.lifted(dynamics.field_values(read(t)), x, x.new_full((1,), t), mu) for t in times
    ]
    peaks = torch.cat(fields).square().mean(2).nan_to_num(0, 0, 0).amax(0).sqrt()
    found = units_for(collocation, on_host(peaks) * np.array(dynamics.units))
    pairs = zip(dynamics.units, found, strict=True)
    return tuple(new if new > OUTGROWN * old else old for old, new in pairs)
