"""The native norms, against the quadrature's own."""

import math
from unittest import mock

import pytest
import torch
from helpers import on_threads, seeded

from pyncontrol._numerics.quadrature import Quadrature
from pyncontrol.kernels import _native
from pyncontrol.kernels._norms import norms


def inputs(rows, count):
    values = torch.randn(rows, count, generator=seeded(), dtype=torch.float64)
    weights = torch.rand(count, generator=seeded(1), dtype=torch.float64)
    return Quadrature(weights[:, None], weights), values


def expected(points, values):
    return torch.stack([points.mean_square(values).sqrt(), points.cautious_norm(values)])


def found(points, values):
    return torch.stack([norms(points, values), norms(points, values, cautious=True)])


@pytest.mark.parametrize("level", _native.simd_levels())
@pytest.mark.parametrize("count", [2, 31, 32, 77, 4096])
def test_the_native_norms_equal_torchs(count, level, monkeypatch):
    monkeypatch.setenv("PYNCONTROL_SIMD", level)
    points, values = inputs(6, count)
    values[1, 0], values[2, -1], values[3] = math.nan, math.inf, 0
    for rows in (
        values,
        values[::2],
        values[:1].expand(3, -1),
        values.repeat(1, 2)[:, 1:][:, :count],
    ):
        wanted = expected(points, rows)
        with mock.patch.multiple(Quadrature, mean_square=None, cautious_norm=None):
            one, two = (on_threads(n, lambda rows=rows: found(points, rows)) for n in (1, 2))
        torch.testing.assert_close(one, wanted, rtol=1e-13, atol=0, equal_nan=True)
        torch.testing.assert_close(two, one, rtol=0, atol=0, equal_nan=True)


def test_what_the_kernel_cannot_take_goes_to_torch():
    points, values = inputs(3, 40)
    cases = [
        (points, values.T.contiguous().T),
        (points.to(torch.float32), values.float()),
        (Quadrature(points.x[::2], points.weights[::2]), values[:, :20]),
        (points.part(0, 1), values[:, :1]),
    ]
    for case in cases:
        assert torch.equal(found(*case), expected(*case))
    values.requires_grad_()
    ours, theirs = (
        torch.autograd.grad(f(points, values)[0].sum(), values) for f in (found, expected)
    )
    assert torch.equal(ours[0], theirs[0])
