"""An encoder's loss where the CPU's loss kernel can take F whole.

Its gradient is written out. Autograd's graph of it would take longer than the kernels.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels import _native
from ..kernels._backend import given_parts
from ..kernels._flow import Flow, follow
from ..kernels._formula import MISFIT, Formula
from .encoder import OnMeasure
from .loop import Loss
from .setup import Setup
from .through_rollout import FIT_WEIGHT, LEAST_LOSS, Times


def on_measure(setup: Setup) -> OnMeasure:
    """The quicker of the two, which give the same loss."""
    dynamics = setup.reduced.dynamics
    formula = dynamics.loss_formula(setup.reduced.chart.anchor)
    return _InKernels(setup, formula) if formula else OnMeasure(setup)


class _InKernels(OnMeasure):
    """A member has R = 1 + 2S rows for each of its G groups of points: θ at t = 0, and then θ and v
    at its S times."""

    def __init__(self, setup: Setup, formula: Formula) -> None:
        super().__init__(setup)
        self._formula = formula
        self._specs = [self.dynamics.backend.spec(f) for f in (MISFIT, formula)]
        self._start, self._scale = (
            part.float().flatten() for part in (self.chart.start, self.chart.scale)
        )
        networks = self.chart.encoder, self.field.network
        self._encoder, self._field = (network.weights(torch.float32) for network in networks)
        self._linear = self.chart.basis, self.chart.offset

    def prepare(
        self, coefficients: Tensor, mu: Tensor, times: Times, points: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        g, first_x, first_weights, x, weights = super().prepare(coefficients, mu, times, points)
        size, steps, groups = x.shape[:3]
        parameters = self.dynamics.parameters_in(mu.repeat_interleave(steps * groups, 0))
        t = times.t.repeat_interleave(groups)[:, None]
        given = given_parts(self._formula, x.flatten(0, 2), t, parameters)
        given = x.new_empty(len(t), 0) if given is None else given
        first = torch.eye(1, times.blend.shape[2], device=x.device).to(x).expand(size, -1, -1)
        blend = torch.cat([first, times.blend], 1).repeat_interleave(groups, 1)
        shares = times.lengths.square() / steps
        factors = torch.cat([torch.full_like(shares[:, :1], FIT_WEIGHT), shares, shares], 1)
        pull = blend.unflatten(1, (-1, groups)) * factors[..., None, None]
        flat = (
            part.flatten(0, part.ndim - n)
            for part, n in ((g, 3), (first_x, 3), (first_weights, 2), (x, 3), (weights, 2))
        )
        return blend, pull, shares[:, None], given, *flat

    def differentiate(self, loss: Loss, share: float) -> Tensor:
        return loss(share=share)

    def _loss(
        self, encoded: Tensor, context: Tensor, mu: Tensor, *rest: Tensor, share: float = 0.0
    ) -> Tensor:
        """Given a `share`, it sets each weight's gradient to that of the loss times the share."""
        blend, pull, shares, given, g, first_x, first_weights, x, weights = rest[3:]
        (batch, rows, groups, _), (basis, offset), keep = pull.shape, self._linear, share > 0
        outputs, _, encoding = follow(self._encoder, None, encoded, 0, keep)
        start = outputs.view(batch, 2, -1)[:, 1]
        knots, _, rollout = follow(self._field, start, context, self.reduced.steps, keep)
        knots, matrix = knots.flatten(0, 2), basis * self._scale
        anchor = self._start.addcmul(offset, self._scale)
        placed = knots.mm(matrix).view(batch, -1, matrix.shape[1])
        sizes = [groups, rows // 2 * groups, rows // 2 * groups]
        to_first, to_theta, to_v = blend.split_with_sizes(sizes, 1)
        first, theta = (anchor.baddbmm(to, placed).flatten(0, 1) for to in (to_first, to_theta))
        v, parts = to_v.bmm(placed).flatten(0, 1), given if self._formula.given else None
        misfit, in_first, _ = _native.loss(self._specs[0], first, first_x, None, g, first_weights)
        residual, *halves = _native.loss(self._specs[1], theta, x, v, parts, weights)
        square = misfit.view(batch, 1, groups).baddbmm_(
            shares, residual.view(batch, -1, groups), beta=FIT_WEIGHT
        )
        roots = square.add_(LEAST_LOSS).sqrt_()
        if keep:
            # The kernel gives half of each square's gradient, and the root halves it too.
            back = (pull / (roots * (roots.numel() / share))[..., None]).flatten(1, 2).mT
            pairs = zip(back.split_with_sizes(sizes, 2), (in_first, *halves), strict=True)
            a, b, c = ((factors, half.view(batch, -1, half.shape[1])) for factors, half in pairs)
            pulled = torch.bmm(*a).baddbmm_(*b).baddbmm_(*c).flatten(0, 1)
            self._pull_back(pulled, knots, matrix, rollout, encoding)
        return roots.mean()

    def _pull_back(
        self, pulled: Tensor, knots: Tensor, matrix: Tensor, rollout: Flow, encoding: Flow
    ) -> None:
        """From the gradient in what the knots add to θ. The weights of their states add up to 1 in
        θ and to 0 in v, so those rows' sum is the anchor's."""
        linear = [part.mul_(self._scale) for part in (knots.T.mm(pulled), pulled[::2].sum(0))]
        in_start, in_field = rollout.pull_back(pulled.mm(matrix.T))
        of_outputs = torch.cat([in_start, in_start], 1)  # the first half is not read
        _, in_encoder = encoding.pull_back(of_outputs)
        every = *self._linear, *self._field, *self._encoder
        for weights, gradient in zip(every, linear + in_field + in_encoder, strict=True):
            weights.grad = gradient
