"""How much of a model's trunk a fit can afford to move.

A Gauss–Newton step in all m parameters costs about N·m² + m³ flops on N points. Each fit has a
budget of flops, and takes the iterations that it buys. Two limits on m remain, because past them a
fit has to work in another way, and not just stop sooner.
"""

from .._models.base import Model

# Past this, a step takes about a second. The trunk then moves only while the head alone is over 1 %
# off, and it is fitted to initial values but not to their trajectories.
_DEAR = 1500
# Past this, the Gauss–Newton matrix of one member takes over 280 MB, so the trunk stays as it is.
_FIXED = 6000


def iterations(flops: float, points: int, unknowns: int, least: int, most: int) -> int:
    return max(least, min(most, int(flops / ((points + unknowns) * unknowns**2))))


def gauss_newton_too_costly(model: Model) -> bool:
    return model.num_parameters > _DEAR


def trunk_can_move(model: Model) -> bool:
    m = model.num_parameters
    return model.head_size < m and (m <= _FIXED or not model.head_size)
