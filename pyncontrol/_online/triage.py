"""Finds in one native pass which of an encoder's members deserve no flag.

It makes the checks of `ReducedModel.checked`, on the same points. A member that is near a limit, or
that has any other trouble than a large estimate, is left to those checks.
"""

import functools

import numpy as np
import torch

from .. import _forms
from .._devices import CPU
from .._problem.band_norms import in_kernel
from .._problem.collocation import enough_points
from .._problem.description import has_equations
from .._problem.problem import family_program
from .._problem.singularities import fault_of
from .._problem.timeline import timeline_of
from .._runtime import entry_point
from ..kernels._expression import Expressions
from ..kernels._formula import Formula
from ..kernels._members import PointSets, Rolled, TriageKernel, TriageTables
from .batch import POOR_FIT, doubt_limit, doubt_times
from .estimate import bound_share, intervals, spans_to
from .growth import growth_of
from .native_solver import NativeSolver
from .reduced import HOPELESS, ReducedModel
from .residuals import residual_norm

_MOST_KEPT = 1 << 23  # coordinates of the points for a fine estimate
CLEAR = 0.98  # of each limit: float32 moves the figures by far less than the rest


def formula_for(reduced: ReducedModel) -> Formula | None:
    """F, if the kernel can make all the checks; and if the problem has none of the faults that flag
    every member, or that need a search."""
    dynamics, like = reduced.dynamics, reduced.chart.anchor
    if not (has_equations(reduced.problem) and in_kernel(dynamics, like)) or reduced.strays:
        return None
    if fault_of(dynamics) or reduced.doubt >= HOPELESS:
        return None
    return dynamics.loss_formula(like)


class Triage:
    """For values whose columns have those labels."""

    def __init__(
        self, reduced: ReducedModel, formula: Formula, solver: NativeSolver, labels: list[str]
    ) -> None:
        self._make = functools.partial(_kernel, reduced, formula, solver, labels)
        self.coarse, model = self._make(True), solver.model
        nodes = intervals(solver.times, timeline_of(reduced.dynamics))[1]
        self._fine_size = len(nodes) * enough_points(model) * model.box.dim

    @functools.cached_property
    def fine(self) -> TriageKernel | None:
        return self._make(False) if self._fine_size <= _MOST_KEPT else None

    def sort(self, members: Rolled) -> tuple[np.ndarray, np.ndarray] | None:
        """Marks [B] for those that it cannot judge, and for those whose one flag is a large
        estimate. None if all are clear."""
        figures, clear = self.coarse(members)
        if clear:
            return None
        fit, region, estimate = figures.T
        fits = (fit < 1) & (region < 1)
        again = fits & (estimate >= 1)
        if not (again.any() and self.fine):
            return ~(fits & (estimate < 1)), np.zeros_like(again)
        fine = self.fine((members[0][again], members[1][again]))[0][:, -1]
        estimate[again] = np.minimum(fine, estimate[again])
        doubtful = again & (estimate > CLEAR**-2) & np.isfinite(estimate)
        return ~(fits & (estimate < 1) | doubtful), doubtful


@entry_point
def _kernel(
    reduced: ReducedModel, formula: Formula, solver: NativeSolver, labels: list[str], coarse: bool
) -> TriageKernel:
    dynamics, asked = reduced.dynamics, doubt_times(reduced.dynamics.horizon)
    norm = residual_norm(dynamics, CPU, coarse, torch.float32 if coarse else torch.float64)
    edges, nodes = intervals(solver.times, timeline_of(dynamics))
    first, moving = reduced.few_points.points.x[None], norm.at(nodes)
    points = (
        PointSets(first, dynamics.measure.bands(first)),
        PointSets(moving, dynamics.measure.bands(moving)),
        PointSets(norm.points.x[None], norm.points.weights[None]),
    )
    g = family_program(reduced.problem, [(0, _forms.VALUE)], dynamics.units).roots
    parts = formula.given.roots if formula.given else ()
    limits = POOR_FIT, 1, bound_share(doubt_limit(growth_of(dynamics).certain))
    return TriageKernel(
        solver.encoded[torch.float32],
        formula,
        points,
        Expressions(g, labels, first, first.new_tensor([dynamics.start])),
        Expressions(parts, labels, moving, first.new_tensor(nodes)),
        TriageTables(
            [*(solver.blends(t)[0] for t in asked), *(b for t in nodes for b in solver.blends(t))],
            [spans_to(dynamics, edges, t) for t in asked],
            torch.stack([reduced.region.centre, 1 / reduced.region.spread]),
            [CLEAR * limit for limit in limits],
        ),
        dynamics.mu_size,
        dynamics.growth_rate,
    )
