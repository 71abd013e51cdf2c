"""First derivatives of an encoder's values in its members' values and in x, by native adjoints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._control.encoder_chart import EncoderChart
from .._control.gated_field import GatedField
from .._runtime import entry_point
from ..kernels import _native
from ..kernels._flow import follow
from ..kernels._loss import through
from ..kernels._operators import is_bare
from .native_solver import Rollouts


class Reading(NamedTuple):
    """One field at one time. `traced` finds the same from the values and x, with a whole graph."""

    rollouts: Rollouts
    t: float
    field: int
    traced: Callable[[Tensor, Tensor], Tensor]

    @entry_point
    def pull_back(
        self, values: Tensor, x: Tensor, weights: Tensor, in_x: bool
    ) -> list[Tensor | None]:
        """The gradients, in float64, of the results times the weights [B,N]."""
        solver = self.rollouts.solver
        chart, field, steps = solver.reduced.chart, solver.reduced.field, solver.reduced.steps
        assert isinstance(chart, EncoderChart) and isinstance(field, GatedField)
        c, mu = values.split([len(chart.scaling.factor), len(field.scaling.factor)], 1)
        encoded, _, encoder = follow(
            chart.encoder.weights(c.dtype), None, chart.context(c, mu), 0, True
        )
        knots, _, flow = follow(
            field.network.weights(c.dtype), encoded[:, 0, 1], field.context(mu), steps, True
        )
        step, *shares = solver.blends(self.t)[0]
        rows, blend = slice(2 * int(step), 2 * int(step) + 4), c.new_tensor(shares)
        theta = chart.theta(blend @ knots.flatten(1, 2)[:, rows])[:, self.field]

        spec, weights = (
            _native.Spec(solver.model, gradient=in_x),
            solver.units[self.field] * weights,
        )
        of_theta, of_x = _native.pullback(spec, theta, x, None, weights, None, None, None)
        matrix = chart.affine(c.dtype)[1].unflatten(1, (chart.fields, -1))[:, self.field]
        of_knots, of_encoded = torch.zeros_like(knots), torch.zeros_like(encoded)
        of_knots.flatten(1, 2)[:, rows] = blend[:, None] * (of_theta @ matrix.T)[:, None]
        of_encoded[:, 0, 1], of_mu = flow.pull_to_inputs(of_knots)
        of_c = encoder.pull_to_inputs(of_encoded)[1]
        parts = of_c[:, :-1] * chart.scaling.factor, of_mu[:, :-1] * field.scaling.factor
        return [torch.cat(parts, 1), of_x.sum(0).T if in_x else None]


class NativeValues(torch.autograd.Function):
    """Of the values [B,C] and the points x [N,d]. A higher derivative goes through `traced`."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, x: Tensor, reading: Reading) -> Tensor:
        ctx.reading = reading
        ctx.save_for_backward(values, x)
        return reading.rollouts.values(x, reading.t, reading.field)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        (values, x), wanted = ctx.saved_tensors, ctx.needs_input_grad[:2]
        if torch.is_grad_enabled() or not is_bare(weights):
            found = through(
                lambda *inputs: [ctx.reading.traced(*inputs)], (values, x), wanted, [weights]
            )
            return *found, None
        each = weights.double().reshape(len(values), len(x))
        return *ctx.reading.pull_back(values, x.double(), each, wanted[1]), None
