"""An encoder's whole solve in a few calls on the CPU. csrc/cpu/members_call.hpp has the layouts.

All that does not depend on the members is set up once, and their arrays are NumPy's, which are the
quickest to make.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._expressions.graph import Node
from .._models.base import Model
from .._models.resnet import ResNet
from .._runtime import kernel_threads
from . import library, native, rollout
from .formula import Formula, encode
from .native import Spec

Blend = tuple[float, ...]  # a step, and the weights of the four rows of knots from there
Rolled = tuple[np.ndarray, np.ndarray]  # the members' values and their knots, for one `Encoded`
_ALIGNMENT = 64
_LONGEST_RUN = 32  # of points at which the survey kernel evaluates g at once


class Encoded:
    """The networks and the chart [n+1,K,m], in one dtype and for the present SIMD level. `inputs`
    [C,2] has the centre and the factor of each value: the encoder's, and then the field's."""

    @staticmethod
    def serves(model: Model, device: torch.device) -> bool:
        return device.type == "cpu" and isinstance(model, ResNet) and not model.mappings

    def __init__(
        self,
        model: Model,
        networks: tuple[rollout.Weights, rollout.Weights],
        steps: int,
        inputs: Tensor,
        chart: Tensor,
    ) -> None:
        assert isinstance(model, ResNet)
        (encoder, field), (rows, fields, m), self.model = networks, chart.shape, model
        values, level = len(inputs), library.simd_level()
        assert (rows - 1, m) == (field.exit.shape[1], model.num_parameters) and steps > 0
        assert encoder.exit.shape[1] == rows - 1 and encoder.exit.dtype == chart.dtype
        assert values == encoder.entry.shape[1] + field.entry.shape[1] - rows - 2
        table, chart = inputs.double().contiguous(), chart.contiguous()
        jet = native.unfinished("jet", Spec(model), chart.new_empty(0, model.box.dim))
        self._held, self.values = (networks, table, chart, jet), values
        self._knots = steps + 1, 2, rows - 1
        self._fields, self._size, self._dim = fields, m, model.box.dim
        self._dtype, self._numbers, self.level = chart.dtype, chart.numpy().dtype, level
        flows = rollout.unfinished(encoder, 0), rollout.unfinished(field, steps)
        self.native = library.module().Encoded(
            *flows, (jet.sizes, jet.addresses()), values, fields, table.data_ptr(), chart.data_ptr()
        )
        self._packed = chart.new_empty(self.native.pack(0, level), dtype=torch.uint8)
        assert self._packed.data_ptr() % _ALIGNMENT == 0
        self.native.pack(self._packed.data_ptr(), level)

    def roll_out(self, values: np.ndarray) -> Rolled:
        """Returns the knots of the members with those values [B,C]."""
        values = np.ascontiguousarray(values, float)
        assert values.shape[1] == self.values
        knots = np.empty((len(values), *self._knots), self._numbers)
        self.native.roll_out(values, knots, self.level, kernel_threads())
        return values, knots

    def read(self, members: Rolled, blend: Blend, field: int, x: Tensor) -> Tensor:
        """Returns the values [B,N] at the contiguous points x [N,d]."""
        count, (points, dim) = len(members[0]), x.shape
        assert x.dtype is self._dtype and dim == self._dim and field < self._fields
        result = np.empty((count, points), self._numbers)
        if points:
            arrays = x.data_ptr(), np.empty((count, self._size), self._numbers), result
            self.native.read(*members, blend, field, points, *arrays, self.level, kernel_threads())
        return torch.from_numpy(result)


class Probe(NamedTuple):
    """Asks for the sums of an expression, and of its square, on groups of points at one time."""

    root: Node
    t: float
    blends: Sequence[Blend]  # of the state, and of its rate if the expression reads that
    x: Tensor  # [N,d]
    marks: Tensor  # [G,N]


class SurveyKernel:
    """The probes of csrc/cpu/survey.hpp, for an `Encoded` in float32."""

    @classmethod
    def of(
        cls, encoded: Encoded, g: Node, probes: Sequence[Probe], labels: Sequence[str]
    ) -> "SurveyKernel | None":
        """Returns None if the kernels cannot take one of the expressions."""
        formulas = {
            root: encode(root, labels, 2) for root in {g, *(probe.root for probe in probes)}
        }
        served = {root: found for root, found in formulas.items() if found}
        return cls(encoded, served[g], probes, served) if served == formulas else None

    def __init__(
        self, encoded: Encoded, g: Formula, probes: Sequence[Probe], formulas: dict[Node, Formula]
    ) -> None:
        calls, self._encoded = [], encoded
        for root, _, _, x, marks in probes:
            spec = Spec(encoded.model, formulas[root].sums, formulas[root].steps)
            x, marks = (part.float().contiguous() for part in (x, marks))
            calls.append(native.unfinished("moments", spec, x, marks, 1 + encoded.values))
        initial = torch.tensor(g.steps, dtype=torch.float64)
        axes = probes[0].x.double().T.contiguous()
        assert axes.shape[1] % _LONGEST_RUN == 0
        self._held = (calls, initial, axes)
        self._size = 1 + sum(2 * len(p.marks) + 1 for p in probes)
        flat = [
            ((c.sizes, c.addresses()), p.t, p.blends) for c, p in zip(calls, probes, strict=True)
        ]
        self._native = library.module().Survey(
            flat, self._size, len(initial), initial.data_ptr(), axes.data_ptr()
        )

    def __call__(self, members: Rolled) -> np.ndarray:
        results, encoded = np.empty((len(members[0]), self._size), np.float32), self._encoded
        assert members[1].itemsize == 4
        encoded.native.survey(self._native, *members, results, encoded.level, kernel_threads())
        return results
