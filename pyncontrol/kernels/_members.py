"""An encoder's whole solve in a few calls on the CPU. csrc/cpu/members_call.hpp has the layouts.

A solve alone takes microseconds, and each operation of torch takes one or two. So all that does not
depend on the members is set up once, and their arrays are NumPy's.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._models.resnet import ResNet
from .._numerics.quadrature import STANDARD_ERRORS
from .._runtime import kernel_threads
from . import _flow, _native
from ._expression import Expressions
from ._formula import ITSELF, MISFIT, Formula
from ._native import Spec

Blend = tuple[float, ...]  # a step, and the weights of the four rows of knots from there
Rolled = tuple[np.ndarray, np.ndarray]  # the members' values and their knots, for one `Encoded`
_FIGURES, _ALIGNMENT = 3, 64
_LONGEST_RUN = 128  # of points that the triage kernel loads at once


class Encoded:
    """The networks and the chart [n+1,K,m], in one dtype and for one SIMD level. `inputs` has a
    value's number, centre and factor for each input of the encoder, and then for each of the
    field's context."""

    def __init__(
        self,
        model: ResNet,
        networks: tuple[_flow.Weights, _flow.Weights],
        steps: int,
        inputs: Sequence[tuple[int, float, float]],
        chart: Tensor,
        values: int,
        level: str,
    ) -> None:
        (encoder, field), (rows, fields, m), self.model = networks, chart.shape, model
        contexts = encoder.entry.shape[1] - 1, field.entry.shape[1] - rows - 1
        assert (rows - 1, m) == (field.exit.shape[1], model.num_parameters) and steps > 0
        assert encoder.exit.shape[1] == rows - 1 and encoder.exit.dtype == chart.dtype
        assert len(inputs) == sum(contexts) and all(0 <= n < values for n, *_ in inputs)
        table, chart = torch.tensor(inputs, dtype=torch.float64), chart.contiguous()
        jet = _native.unfinished("jet", Spec(model), chart.new_empty(0, model.box.dim))
        self._held, self._values, self._knots = (
            (networks, table, chart, jet),
            values,
            (steps + 1) * 2 * (rows - 1),
        )
        self._fields, self._size, self._dim = fields, m, model.box.dim
        self._dtype, self._numbers, self.level = chart.dtype, chart.numpy().dtype, level
        flows = _flow.unfinished(encoder, 0), _flow.unfinished(field, steps)
        self.native = _native.module().Encoded(
            *flows, (jet.sizes, jet.addresses()), values, fields, table.data_ptr(), chart.data_ptr()
        )
        self._packed = chart.new_empty(self.native.pack(0, level), dtype=torch.uint8)
        assert self._packed.data_ptr() % _ALIGNMENT == 0
        self.native.pack(self._packed.data_ptr(), level)

    def roll_out(self, values: np.ndarray) -> Rolled:
        """For contiguous values [B,C] in float64."""
        assert values.strides[1] == 8 and values.nbytes == 8 * self._values * len(values)
        knots = np.empty((len(values), self._knots), self._numbers)
        self.native.roll_out(values, knots, self.level, kernel_threads())
        return values, knots

    def read(self, members: Rolled, blend: Blend, field: int, x: Tensor, single: bool) -> Tensor:
        """The values [B,N] at the contiguous points x [N,d]; [N] for a `single` member."""
        count, (points, dim) = len(members[0]), x.shape
        assert x.dtype is self._dtype and dim == self._dim and field < self._fields
        result = np.empty(points if single and count == 1 else (count, points), self._numbers)
        if points:
            arrays = x.data_ptr(), np.empty((count, self._size), self._numbers), result
            self.native.read(*members, blend, field, points, *arrays, self.level, kernel_threads())
        return torch.from_numpy(result)


class Enclosure:
    """An ellipsoid with that centre and those radii [d], for points of their dtype."""

    def __init__(self, centre: Tensor, radii: Tensor, level: str) -> None:
        self._level = level
        self._frame, self._float64 = torch.stack([centre, 1 / radii]), centre.dtype is torch.float64
        self._kind, self._address = (centre.dtype, len(centre)), self._frame.data_ptr()

    def holds(self, x: Tensor) -> bool:
        """Whether it holds all the contiguous points [N,d], which are then finite."""
        count, dim = x.shape
        assert (x.dtype, dim) == self._kind
        arrays = x.data_ptr(), self._address
        return _native.module().enclosed(self._float64, dim, count, *arrays, self._level)


class PointSets(NamedTuple):
    x: Tensor  # [S,N,d]
    marks: Tensor  # [G,N]: of each group's points


class TriageTables(NamedTuple):
    """As the fields of those names in the header."""

    blends: Sequence[Blend]
    spans: Sequence[Sequence[tuple[float, int]]]
    region: Tensor
    limits: Sequence[float]


class TriageKernel:
    """For an `Encoded` in float32. `points` are the misfit's, the residual's and the norm's."""

    def __init__(
        self,
        encoded: Encoded,
        formula: Formula,
        points: tuple[PointSets, PointSets, PointSets],
        initial: Expressions,
        given: Expressions,
        tables: TriageTables,
        mu_size: int,
        growth_rate: float | None,
    ) -> None:
        calls, self._encoded = [], encoded
        for own, (x, marks) in zip((MISFIT, formula, ITSELF), points, strict=True):
            assert x.shape[1] % _LONGEST_RUN == 0
            both = torch.cat([x.flatten(1), x.mT.flatten(1)], 1).float()
            spec, first = Spec(encoded.model, own.sums, own.steps), both.view(-1, *x.shape[1:])[0]
            calls.append(_native.unfinished("squares", spec, first, marks.float().contiguous()))
        intervals, times = len(points[1].x) // 2, len(tables.spans)
        spans = [[*row, *[(0, 0)] * (intervals + 1 - len(row))] for row in tables.spans]
        arrays = [torch.tensor(rows, dtype=torch.float64) for rows in (tables.blends, spans)]
        arrays += [torch.stack([marks.double().sum(1) for _, marks in points[:2]])]
        arrays += [tables.region.double().contiguous()]
        assert arrays[0].shape == (times + 4 * intervals, 5) and len(points[2].marks) == 1
        self._held = calls, arrays, initial, given
        self._native = _native.module().Triage(
            [(call.sizes, call.addresses()) for call in calls],
            initial.flat,
            given.flat,
            (intervals, times, mu_size),
            STANDARD_ERRORS,
            math.nan if growth_rate is None else growth_rate,
            tables.limits,
            [array.data_ptr() for array in arrays],
        )

    def __call__(self, members: Rolled) -> tuple[np.ndarray, bool]:
        """The figures [B,3] over their limits, and whether all are below 1."""
        figures, encoded = np.empty((len(members[0]), _FIGURES)), self._encoded
        assert members[1].itemsize == 4
        how = encoded.level, kernel_threads()
        return figures, encoded.native.triage(self._native, *members, figures, *how)
