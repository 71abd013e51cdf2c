"""An operator as a plain torch module: a rollout from the values, and then the answer at points."""

import torch
from torch import Tensor

from ..._equations.ranges import PLACEHOLDER
from ..._numerics.integrators import Rollout
from ..curves import answer, chart_curve, knots_of
from ..reduced import ReducedModel
from .modules import SolutionModule, example_point, with_gradient
from .tracing import traced

_MOST_STEPS = 64  # on a linear chart; each is written out in the graph, and takes seconds to export


class OperatorModule(SolutionModule):
    """u(x, t) for the coefficients and parameters `values`, in the order of `names`."""

    def __init__(
        self, shared: torch.nn.Module, own: torch.nn.Module, roll_out: torch.nn.Module, dim: int
    ) -> None:
        super().__init__(shared, dim)
        self.at_own_points, self.roll_out = own, roll_out

    def _evaluate(self, x: Tensor, t: Tensor, values: Tensor | None) -> list[Tensor]:
        values = x.new_zeros(0) if values is None else values
        rows = values if values.ndim == 2 else values[None]
        knots = self.roll_out(rows := torch.nn.functional.pad(rows, (0, 1)))[0]
        if values.ndim == 1:
            return self.at_points(x, t, knots[0], rows[0])
        count = x.shape[0]
        return self.at_own_points(x, t, knots.expand(count, -1, -1, -1), rows.expand(count, -1))


def operator_module(reduced: ReducedModel, field: int, gradient: bool) -> OperatorModule:
    """Each graph reads the values followed by a 0, so that it has one even if there are none."""
    dynamics, chart, steps = reduced.dynamics, reduced.chart, reduced.steps
    if not dynamics.family:
        raise ValueError(
            "to_module needs an operator whose initials are a pc.Family, as it takes their "
            "coefficients. For any other g, use operator.solve(g).to_module()"
        )
    if steps > _MOST_STEPS and not (chart.has_encoder or reduced.field.is_one_product(steps)):
        raise ValueError(
            f"this operator's {chart.kind} chart takes {steps} steps, too many for a module. Train "
            "with chart='encoder', or use operator.solve(...).to_module()"
        )
    ranges = dynamics.family.ends | dynamics.parameters.ends
    names = [*(name for name in ranges if name != PLACEHOLDER), PLACEHOLDER]
    of_family, of_mu = (
        torch.tensor([*map(names.index, labels)], dtype=torch.long)
        for labels in (dynamics.family.labels, dynamics.mu_labels)
    )
    encode = chart.encoder_on(reduced.for_fits)

    def roll_out(values: Tensor) -> Rollout:
        c, mu = (values.index_select(1, places) for places in (of_family, of_mu))
        return reduced.field.roll_out(
            encode(c, mu), mu, dynamics.horizon, steps, reduced.integrator
        )

    middle = torch.tensor([sum(ranges.get(name, ())) / 2 for name in names], dtype=torch.float64)
    rollout, (x, t) = roll_out(middle[None]), example_point(dynamics.model.domain, middle)
    curve = chart_curve(chart, rollout.times, rollout.grading, field, middle)
    own = answer(dynamics, curve, field, dynamics.horizon)

    def value(x: Tensor, t: Tensor, knots: Tensor, values: Tensor) -> Tensor:
        return own(x, t, knots, values.index_select(0, of_mu))

    example = x, t, knots_of(rollout)[0].contiguous(), middle
    graphs = [
        traced(
            torch.vmap(with_gradient(value, gradient), (0, 0, axis, axis)),
            example,
            (True, True, own, own),
        )
        for axis, own in ((None, False), (0, True))
    ]
    rolled = traced(lambda values: knots_of(roll_out(values)), [middle], [True])
    module = OperatorModule(graphs[0], graphs[1], rolled, len(x))
    module.names = tuple(names[:-1])
    module.ranges = tuple(ranges[name] for name in module.names)
    return module.to(chart.precision)
