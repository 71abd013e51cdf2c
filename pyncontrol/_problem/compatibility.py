"""Checks that an initial value meets the model's boundary condition."""

import torch
from torch import Tensor

from .. import _checks
from .._domains.base import ends
from .._models.base import Model

_BOUNDARY_POINTS = 64
_ROUNDING = 1e-12
_CELLS = 2**20  # two points in one cell of this grid count as the same
_NEUMANN_STEP = 1e-3  # of the box's side
# A g may miss its boundary condition by this share of its largest value; the fit error shows it.
_ALLOWED = {"dirichlet": 0.05, "periodic": 0.05, "neumann": 0.5}


def boundary_points(model: Model, inside: Tensor) -> Tensor:
    """Pairs on opposite sides. For a Neumann boundary, two more layers just inside follow them."""
    dim = model.domain.dim
    x = inside[: max(_BOUNDARY_POINTS, dim)]
    across = torch.nn.functional.one_hot(torch.arange(len(x), device=x.device) % dim, dim).bool()
    lower, upper = ends(model.domain, x)
    depths = (0, _NEUMANN_STEP, 2 * _NEUMANN_STEP) if model.boundary == "neumann" else (0,)
    sides = [(lower + d * (upper - lower), upper - d * (upper - lower)) for d in depths]
    return torch.cat([torch.where(across, end, x) for pair in sides for end in pair])


def check_boundary(
    model: Model, x: Tensor, values: Tensor, largest: Tensor, scattered: bool
) -> None:
    """Refuses values [B,N] on the boundary that are far off, beside the `largest` [B] inside.

    The points are those of `boundary_points`, unless they are `scattered` samples.
    """
    kind = model.boundary
    if kind == "none" or not len(x):
        return
    if kind == "dirichlet":
        gap, fault = values, "differs from the Dirichlet boundary value by"
    elif kind == "periodic":
        first, second = _opposite(model, x)
        x, gap = x[first], values[:, first] - values[:, second]
        fault = "is not periodic: it differs from the opposite side by"
    elif scattered:
        return  # samples give no slope; a wrong one shows in the fit error
    else:
        side, near, far = values.chunk(3, 1)
        gap = (4 * near - 3 * side - far) / (2 * _NEUMANN_STEP)
        fault = "has a normal slope, times the box's side, of"
    broken = gap.abs() > _ALLOWED[kind] * largest[:, None] + _ROUNDING
    if broken.any():
        members = broken.any(1).nonzero()[:, 0].tolist()
        n = int(gap[members[0]].abs().argmax())
        point = [round(value, 6) for value in x[n].tolist()]
        raise ValueError(
            f"g breaks the {kind} boundary condition ({_checks.listing(members)}): at x = "
            f"{point} it {fault} {abs(gap[members[0], n]):.3g}. Change g, the model's "
            "boundary, or the problem's boundary_data"
        )


def _opposite(model: Model, x: Tensor) -> tuple[Tensor, Tensor]:
    """Pairs of the boundary points x that are one point of the periodic box."""
    lower, upper = ends(model.domain, x)
    cells = ((x - lower) / (upper - lower) * _CELLS).round().long() % _CELLS
    group = torch.unique(cells, dim=0, return_inverse=True)[1]
    index = torch.arange(len(x), device=x.device)
    return index, index.new_zeros(len(x)).scatter_reduce(0, group, index, "amax")[group]
