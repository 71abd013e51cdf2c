"""From initial values to the chart's coordinates."""

import functools
from typing import Any

import torch
from torch import Tensor

from .. import _forms
from .._fitting.head import LinearFit, cautious_norm
from .._fitting.whole import fit_whole, linear_fit
from .._points import Quadrature
from .._posing.initial import Data, Initial, Reader
from .chart import Chart

_FEW_POINTS = 256


class Fitter:
    """A linear fit of the head if the chart has an anchor, and else one of all of θ."""

    def __init__(self, reader: Reader, chart: Chart, seed: int) -> None:
        self.reader, self.chart, self.seed = reader, chart, seed

    @functools.cached_property
    def _glance(self) -> Reader:
        return Reader(self.reader.problem, self.seed, self.reader.device, _FEW_POINTS)

    def read(self, g: Any, theta: Any = None, coefficients: Any = None) -> Initial:
        """A full chart takes the model's own θ as it is, so a few points then do to check it."""
        as_given = theta is not None or self.reader.is_theta(g)
        reader = self._glance if as_given and self.chart.full else self.reader
        return reader.read(g, theta, coefficients)

    def _features(self, x: Tensor) -> Tensor:
        backend = self.reader.problem._dynamics.backend
        return (
            self.chart.basis.T[: self.chart.leading]
            @ backend.features(self.chart.anchor, x, [_forms.VALUE])[0]
        )

    @functools.cached_property
    def _standard(self) -> tuple[LinearFit, Tensor]:
        points, check = self.reader.points, self.reader.check_points
        return LinearFit(self._features(points.x), points), self._features(check.x)

    def _heads(self, data: Data) -> tuple[Tensor, Tensor]:
        if data.check_points is None:
            return self._scattered(data.points, data.values)
        fit, features = self._standard
        heads = fit.heads(data.values)
        assert data.check_values is not None
        misses = torch.addmm(data.check_values, heads, features, alpha=-1)
        return heads, cautious_norm(data.check_points, misses)

    def _scattered(self, points: Quadrature, values: Tensor) -> tuple[Tensor, Tensor]:
        """Samples may be few, so they are first smoothed by the anchor's own features, for which a
        ridge favours gentle functions."""
        model, anchor, (fit, _) = self.chart.model, self.chart.anchor, self._standard
        heads, misses = linear_fit(model, anchor, points).cross_validated(values)
        smooth = heads @ model._features(anchor, fit.points.x)
        projected = fit.heads(smooth)
        lost = fit.points.mean_square(projected @ fit.features - smooth).sqrt()
        return projected, cautious_norm(points, misses) + lost

    def fit(self, initial: Initial) -> tuple[Tensor, Tensor]:
        """s [B,n], and the fit's absolute error [B] on points that it did not see."""
        chart, error = self.chart, torch.zeros_like(initial.norm)
        if chart.full and initial.theta is not None:
            return chart.coordinates(initial.theta), error
        if chart.anchored:
            heads, errors = zip(*map(self._heads, initial.fields), strict=True)
            return chart.from_heads(torch.stack(heads, 1)), torch.stack(errors).norm(dim=0)
        s, usable = error.new_full((len(error), chart.size), torch.nan), initial.norm.isfinite()
        goal = (1e-3 * initial.norm[usable]) ** 2
        theta, error[usable] = fit_whole(
            chart.model, initial.members(usable).fields, goal, self.seed
        )
        s[usable] = chart.coordinates(theta)
        return s, error
