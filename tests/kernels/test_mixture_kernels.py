"""The Gaussian mixture's kernels against autograd in float64."""

import math
import os
from unittest import mock

import pytest
import torch
from helpers import (
    TOLERANCE,
    all_gradients,
    all_kernels,
    assert_agree,
    kernel_inputs,
    model_of,
    oracle,
    relative,
    rich_pde,
)

import pyncontrol as pc


@pytest.mark.parametrize(
    ("dim", "components", "batch", "count"),
    [(1, 1, 1, 3), (2, 3, 3, 17), (5, 2, 2, 600), (8, 8, 1, 33)],
)
def test_all_kernels_and_their_gradients(device, dim, components, batch, count):
    model = model_of("mixture", dim, components, 1)
    pde, inputs = rich_pde(model), kernel_inputs(model, batch, count, shared=batch != 3)
    expected, gradients = oracle(model, pde, inputs), all_gradients(model, pde, *inputs, "torch")
    for level in pc.build_info()["simd_levels"] if device == "cpu" else [""]:
        for dtype in TOLERANCE:
            own = [part.to(device, dtype) for part in inputs]
            with mock.patch.dict(os.environ, PYNCONTROL_SIMD=level):
                assert_agree(all_kernels(model, pde, *own, device), expected, dtype)
                assert_agree(all_gradients(model, pde, *own, device), gradients, dtype)


@pytest.mark.parametrize("dtype", TOLERANCE)
def test_the_layout_of_theta_and_the_far_tails(dtype):
    model, x = pc.GaussianMixture(pc.Space(2), 1), torch.tensor([[2, 1], [1e9, 0], [math.nan, 0]])
    value = pc.kernels.jet(model, torch.tensor([0.5, 1, -1, 2, 3, -1]).to(dtype), x.to(dtype)).value
    assert relative(value[0], torch.tensor(0.5 - (2**2 + 1**2) / 2).double().exp()) < 1e-6
    assert value[1] == 0 and value[2].isnan()


def test_it_compiles():
    model, pde = model_of("mixture", 2, 2, 1), pc.PDE("lap(u) + div(x*u)")
    theta, v, x, _ = kernel_inputs(model, 2, 9)

    def slope(theta):
        return pc.kernels.residual(model, pde, theta, v, x)[1]

    compiled = torch.compile(slope, fullgraph=True, backend="aot_eager")
    assert relative(compiled(theta), slope(theta)) < 1e-12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((pc.Box(0, 1),), "must be a pc.Space"),
        ((pc.Space(33),), "from 1 to 32"),
        ((pc.Space(2), 0), "components must be from 1"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pc.GaussianMixture(*arguments)
