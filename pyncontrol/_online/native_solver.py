"""An encoder's rollout from coefficients, and its values, as one native call each."""

import functools

import numpy as np
import torch
from torch import Tensor

from .._control.encoder_chart import EncoderChart
from .._control.gated_field import GatedField
from .._domains.space import GaussianMeasure
from .._models.resnet import ResNet
from .._numerics.grading import Grading
from .._numerics.integrators import knot_weights
from ..kernels._members import Blend, Enclosure, Encoded, Rolled
from .reduced import ReducedModel

_NEAR = 16  # of its own widths from 0: float32 resolves a domain's frame up to there


def is_native(reduced: ReducedModel) -> bool:
    """Whether `NativeSolver` serves an encoder's operator."""
    model, on_cpu = reduced.dynamics.model, reduced.collocation.device.type == "cpu"
    plain = isinstance(model, ResNet) and not (model.mappings or reduced.dynamics.boundary)
    return plain and on_cpu and reduced.integrator == "rk4"


def _blends(times: list[float], grading: Grading, t: float) -> tuple[Blend, Blend]:
    (n, _), rows = knot_weights(times, grading, t)
    # The knots hold the network's output, which is the velocity times these.
    first, last = (times[-1] * grading.slope(k / (len(times) - 1)) for k in (n, n + 1))
    state, rate = ((n, a, c / first, b, d / last) for a, b, c, d in rows)
    return state, rate


class NativeSolver:
    """For values whose columns have those labels. It works in the precision of the points, unless
    float32 cannot resolve the domain."""

    def __init__(self, reduced: ReducedModel, labels: list[str], level: str) -> None:
        dynamics, chart, field = reduced.dynamics, reduced.chart, reduced.field
        assert isinstance(chart, EncoderChart) and isinstance(field, GatedField)
        model = dynamics.model
        assert isinstance(model, ResNet)
        self.reduced, self.model = reduced, model
        sides = zip(model.domain.lower, model.domain.upper, strict=True)
        self.takes_float32 = all(max(-a, b) <= _NEAR * (b - a) for a, b in sides)
        self.times = field.grading.times(reduced.steps, field.horizon)
        self.blends = functools.lru_cache(64)(functools.partial(_blends, self.times, field.grading))
        """Of the state at a time, and of its rate."""
        inputs = chart.scaling.rows(map(labels.index, dynamics.family.labels))
        inputs += field.scaling.rows(map(labels.index, dynamics.mu_labels))
        self.encoded: dict[torch.dtype, Encoded] = {}
        self._cores: dict[torch.dtype, Enclosure] = {}
        self.units = dynamics.units
        for dtype in (torch.float64, torch.float32)[: 1 + self.takes_float32]:
            networks, (anchor, matrix) = (
                (chart.encoder.weights(dtype), field.network.weights(dtype)),
                chart.affine(dtype),
            )
            whole = torch.cat([matrix, anchor[None]]).unflatten(1, (chart.fields, -1))
            self.encoded[dtype] = Encoded(
                model, networks, reduced.steps, inputs, whole, len(labels), level
            )
            if isinstance(dynamics.measure, GaussianMeasure):
                centre, radii = dynamics.measure.core()
                self._cores[dtype] = Enclosure(centre.to(dtype), radii.to(dtype), level)

    def covers(self, x: Tensor) -> bool:
        """Whether the contiguous points [N,d] are surely finite, and near those of training."""
        core = self._cores.get(x.dtype)
        return core is not None and core.holds(x)


class Rollouts:
    """Of those values [B,C], in each precision once it is needed."""

    def __init__(self, solver: NativeSolver, values: np.ndarray, single: bool) -> None:
        self.solver, self._values, self._single = solver, values, single
        self._rolled: dict[torch.dtype, Rolled] = {}

    def knots(self, dtype: torch.dtype) -> Rolled:
        if (found := self._rolled.get(dtype)) is None:
            found = self._rolled[dtype] = self.solver.encoded[dtype].roll_out(self._values)
        return found

    def values(self, x: Tensor, t: float, field: int) -> Tensor:
        """[B,N], or [N] for a single member, at contiguous points on the CPU and in their dtype."""
        solver, dtype = self.solver, x.dtype
        if dtype not in solver.encoded:
            return self.values(x.double(), t, field).to(dtype)
        found = solver.encoded[dtype].read(
            self.knots(dtype), solver.blends(t)[0], field, x, self._single
        )
        unit = solver.units[field]
        return found if unit == 1 else (unit * found.double()).to(dtype)
