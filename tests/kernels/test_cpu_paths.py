"""The CPU kernels' shortcuts, each at the sizes and weights that lead to it."""

import os
from unittest import mock

import pytest
import torch
from helpers import KINDS, TOLERANCE, all_kernels, kernel_inputs, model_of, on_threads, relative

import pyncontrol as pc
from pyncontrol.kernels import gram, jacobian, jet, residual

HEAT = pc.problems.heat()


def check_on_every_level(kernel, inputs):
    """Against autograd in float64."""
    expected = kernel(*inputs, backend="torch")
    for level in pc.build_info()["simd_levels"]:
        for dtype in (torch.float64, torch.float32):
            with mock.patch.dict(os.environ, PYNCONTROL_SIMD=level):
                found = kernel(*(i.to(dtype) for i in inputs), backend="cpu")
            for ours, theirs in zip(found, expected, strict=True):
                assert relative(ours, theirs) <= TOLERANCE[dtype], (level, dtype)


@pytest.mark.parametrize("boundary", KINDS)
@pytest.mark.parametrize(
    ("text", "dim", "width", "depth"),
    [
        ("lap(u)", 11, 13, 3),
        ("lap(u)", 9, 4, 3),  # more axes than neurons
        ("lap(u)", 4, 7, 1),
        ("-0.3*lap(u)", 6, 19, 2),
        ("2*u_x2x2 + 0.01*u_x4x4 + 5*u_x5x5", 5, 6, 3),
        ("u_x1x1 - u_x2x2 + u_x3x3", 3, 6, 2),
        ("x1*u_x1x2 + x2*(u_x1x1 + u_x2x2 + u_x3x3) + u*lap(u) + x3*u_x4x4", 4, 8, 3),
    ],
)
def test_sums_of_unmixed_derivatives(text, dim, width, depth, boundary):
    model, pde = model_of(boundary, dim, width, depth), pc.PDE(text)
    inputs = kernel_inputs(model, 2, 21)[:3]
    check_on_every_level(lambda *given, **how: residual(model, pde, *given, **how), inputs)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("text", ["x1", "u_x2", "u_x1x3*u - x2*lap(u)", "sin(u_x1x1)"])
def test_one_layer_of_several_blocks_of_neurons(kind, text):
    model, pde = model_of(kind, 3, 101, 1), pc.PDE(text)

    def kernel(theta, v, x, weights, backend):
        found = residual(model, pde, theta, v, x, weights=weights, backend=backend)
        return *found, *jet(model, theta, x, backend=backend)

    check_on_every_level(kernel, kernel_inputs(model, 2, 1061 if text == "x1" else 45))


@pytest.mark.parametrize("width", range(1, 6))
def test_one_layer_of_fewer_neurons_than_tanh_has_stages(width):
    model, pde = model_of("dirichlet", 2, width, 1), pc.PDE("lap(u)")
    inputs = kernel_inputs(model, 2, 70)[:3]
    check_on_every_level(lambda *given, **how: residual(model, pde, *given, **how), inputs)


@pytest.mark.parametrize("dim", range(1, 9))
def test_one_layer_adds_a_blocks_rows_beside_the_next_blocks_tanh(dim):
    model, pde = model_of("dirichlet", dim, 9, 1), pc.PDE("lap(u) + u")
    inputs = kernel_inputs(model, 2, 200)[:3]
    check_on_every_level(lambda *given, **how: residual(model, pde, *given, **how), inputs)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "text",
    [
        "u^2 - 3*(u_x1x2 + u*u_x1)",
        "sin(x1) - 0.3*u_x2x2",
        "u*lap(u) + lap(u)",
        "sin(x1)*lap(u)",
        "lap(u)/(2 + u^2)",
        "u/(1 + lap(u)^2)",
    ],
)
def test_one_layer_joins_second_derivatives_to_jv_only_under_a_constant_factor(kind, text):
    model, pde = model_of(kind, 2, 19, 1), pc.PDE(text)
    inputs = kernel_inputs(model, 3, 1100)[:3]
    check_on_every_level(lambda *given, **how: residual(model, pde, *given, **how), inputs)


@pytest.mark.parametrize("count", [1, 3, 21, 70])
def test_one_layer_keeps_f_finite_past_the_last_point(count):
    model, pde = model_of("none", 2, 5, 1), pc.PDE("u_x1/u")
    theta, v, x, _ = kernel_inputs(model, 2, count)
    theta[:, -10:] = 1 + theta[:, -10:].abs()  # so that u is far from 0
    check_on_every_level(lambda *given, **how: residual(model, pde, *given, **how), (theta, v, x))


@pytest.mark.parametrize("part", ["weight", "bias", "point"])
@pytest.mark.parametrize("size", [-1e30, -400, -45, -41, 20, 41, 45, 340, 350, 1e6])
def test_one_layer_with_a_saturated_neuron(part, size):
    """tanh goes without its clamp only where no neuron can overflow."""
    model, pde = pc.ResNet(pc.Box(-1, 1), 5, 1, boundary="none"), pc.PDE("u")
    theta, v, x, _ = kernel_inputs(model, 2, 150)
    x = torch.where(x.abs() < 0.5, 1.0, x)
    if part == "point":
        theta[:, :5], x[77] = 1, size
    else:
        theta[1, {"weight": 2, "bias": 7}[part]] = size
    check_on_every_level(lambda *given, **how: residual(model, pde, *given, **how), (theta, v, x))


@pytest.mark.parametrize("kind", ["equal rows", "zero", "zero rows", "one axis", "graded"])
def test_a_first_layer_of_low_rank(kind):
    theta, _, x, _ = kernel_inputs(HEAT.model, 1, 21)
    matrix = theta[0, :120].view(12, 10)
    if kind == "equal rows":
        matrix[:] = matrix[0].clone()
    elif kind == "graded":
        matrix *= torch.logspace(-44, 0, 12, dtype=torch.float64)[:, None]
    else:
        matrix[{"zero": ..., "zero rows": slice(0, 12, 2), "one axis": (..., slice(9))}[kind]] = 0
    check_on_every_level(lambda *given, **how: jet(HEAT.model, *given, **how), (theta, x))


@pytest.mark.parametrize(
    ("dim", "width", "depth", "boundary", "count"),
    [(10, 12, 5, "dirichlet", 530), (9, 11, 3, "periodic", 4200), (1, 41, 2, "none", 600)],
)
def test_a_large_gram_matrix(dim, width, depth, boundary, count):
    model = pc.ResNet(pc.Box(0, 1, dim), width, depth, boundary=boundary)
    theta, _, x, weights = kernel_inputs(model, 1, count)

    def kernel(theta, x, weights, backend):
        found = on_threads(
            3, lambda: gram(model, HEAT.pde, theta, x, weights=weights, backend=backend)
        )
        assert backend == "torch" or torch.equal(found[0], found[0].mT)
        return found

    check_on_every_level(kernel, (theta, x, weights))


@pytest.mark.parametrize("problem", [HEAT, pc.problems.transport()], ids=["heat", "transport"])
@pytest.mark.parametrize("count", [300, 3001, 4500])
def test_bits_depend_on_neither_threads_nor_batch(problem, count):
    model, pde = problem.model, problem.pde
    theta, v, x, w = kernel_inputs(model, 3, count, torch.float32)
    runs = [on_threads(n, lambda: all_kernels(model, pde, theta, v, x, w)) for n in (1, 2, 5)]
    alone = on_threads(7, lambda: all_kernels(model, pde, theta[2], v[2], x, w))
    for name, first in runs[0].items():
        assert all(torch.equal(first, run[name]) for run in runs)
        assert torch.equal(first[2], alone[name])


@pytest.mark.parametrize("count", [2048, 4096, 4099, 30_000])
def test_large_results_are_right_and_never_share_memory(count):
    theta, _, x, _ = kernel_inputs(HEAT.model, 3, count, torch.float32)
    jacobian(HEAT.model, 3 * theta, x)
    kept = jacobian(HEAT.model, theta, x)[1, -1100:]  # only a view outlives the result
    jacobian(HEAT.model, -theta, x)
    jacobian(HEAT.model, 2 * theta, x)
    assert torch.equal(kept, jacobian(HEAT.model, theta[1], x[-1100:]))
