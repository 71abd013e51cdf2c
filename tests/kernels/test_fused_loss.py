"""The pass that finds the residual's loss together with its gradients."""

import os
from unittest import mock

import pytest
import torch
from helpers import KINDS, kernel_inputs, loss_gradients, model_of, relative, rich_pde

import pyncontrol as pc
from pyncontrol._backend import native
from pyncontrol._backend.base import Backend
from pyncontrol._equations.pde import bind
from pyncontrol._equations.residual import Inputs, evolution_residual
from pyncontrol._expressions import graph

TIMED = (
    "nu*lap(u) - dot(grad(u), grad(u))/(2 + u^2) + sin(nu*x1 + t)*u_x1 + exp(-t)*x1*u^3 + cos(x1)"
)
TEXTS = {"timed": TIMED, "no gradient": "nu*lap(u) - u", "no second": "u*u_x1 + nu + t"}


def check(model, pde, inputs, **given):
    expected = loss_gradients(model, pde, *inputs, "torch", **given)
    for level in pc.build_info()["simd_levels"]:
        for dtype, limit in ((torch.float64, 1e-11), (torch.float32, 1e-4)):
            own = (part if part is None else part.to(dtype) for part in inputs)
            with (
                mock.patch.dict(os.environ, PYNCONTROL_SIMD=level),
                mock.patch.object(native, "launch", wraps=native.launch) as launch,
            ):
                found = loss_gradients(model, pde, *own, **given)
            assert launch.call_count == 1
            for name, value in expected.items():
                assert relative(found[name], value) < limit, (name, level, dtype)


@pytest.mark.parametrize("kind", [*KINDS, "mixture"])
def test_every_kind_of_model(kind):
    model = model_of(kind, 3, 5, 2)
    check(model, rich_pde(model, True), kernel_inputs(model, 2, 601))


@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.parametrize(("dim", "width", "count"), [(1, 1, 3), (10, 8, 131), (5, 11, 1100)])
def test_one_layer_on_all_of_space(text, dim, width, count):
    model, pde = model_of("space", dim, width, 1), pc.PDE(TEXTS[text], parameters={"nu": (0, 1)})
    theta, v, x, weights = kernel_inputs(model, 3, count, shared=False)
    given = {"t": [0.1, 0.5, 0.9], "parameters": {"nu": [0.3, 0.2, 0.7]}}
    check(model, pde, (theta, v, x, weights if dim > 1 else None), **given)


@pytest.mark.parametrize("text", ["lap(u)*u + u_x2", "lap(u) + u_x3x3 - u^3", "u_x2x2 + x1*u_x3"])
@pytest.mark.parametrize("count", [1, 33, 64, 65, 513])
def test_axes_of_one_scale_and_runs_that_are_partly_filled(text, count):
    model = pc.ResNet(pc.Space(3, [0.0, 1.0, -1.0], 0.7), 7, 1)
    check(model, pc.PDE(text), kernel_inputs(model, 2, count))


@pytest.mark.parametrize(
    "text",
    [
        *(f"{function}(0.5 + tanh(u + u_x1)/3)*u" for function in graph.FUNCTIONS),
        *("(2 + sin(u))^(u_x2 + t)", "(1 + u^2)^1.5 - u^5", "max(u, 0.1) - min(u_x1, lap(u))"),
        *("where(u > 0.05, log(u - 0.05)*(u - 0.05), u_x2)", "norm(grad(u)) + (u < x1)"),
    ],
)
def test_every_function_of_the_language(text):
    for depth in (1, 2):
        model = model_of("space", 2, 5, depth)
        check(model, pc.PDE(text), kernel_inputs(model, 2, 45), t=0.3)


@pytest.mark.parametrize("kind", ["space", "dirichlet"])
@pytest.mark.parametrize("second", ["0.3*lap(w)", "w_x1x2"])
def test_a_system_takes_one_pass(kind, second):
    model = model_of(kind, 2, 5, 1)
    pde = pc.PDE(f"u_t = 0.1*lap(u) - u*w_x2; w_t = {second} + exp(u)*w")
    theta, v, x, weights = kernel_inputs(model, 6, 1100)
    check(model, pde, (theta.view(3, -1), v.view(3, -1), x, weights))


def test_a_source_that_is_a_divisor_stays_finite_past_the_last_point():
    model = model_of("space", 2, 3, 1)
    check(model, pc.PDE("u/exp(x1)"), kernel_inputs(model, 1, 5))


def test_the_slope_has_a_gradient_too():
    model = model_of("space", 2, 3, 1)
    theta, v, x, weights = kernel_inputs(model, 2, 9)

    def both(theta, v):
        return pc.kernels.residual(model, pc.PDE("lap(u) - u^3"), theta, v, x, weights=weights)

    assert torch.autograd.gradcheck(both, (theta.requires_grad_(), v.requires_grad_()))
    assert torch.autograd.gradcheck(lambda one: both(one, one), (theta,))


@pytest.mark.parametrize(("width", "depth", "count"), [(8, 1, 1100), (11, 1, 7), (5, 2, 131)])
def test_sums_of_squares_on_groups_of_points(width, depth, count):
    model, pde = model_of("space", 3, width, depth), pc.PDE("lap(u) - u*u_x1 + x2*u^3")
    theta, v, x, _ = kernel_inputs(model, 6, count, shared=False)
    marks, own = (
        (torch.arange(count) % 3 == torch.arange(3)[:, None]).double(),
        x[[0, 0, 0, 3, 3, 3]],
    )
    u, gradient, laplacian = pc.kernels.jet(model, theta, own, backend="torch")
    moved = (pc.kernels.jacobian(model, theta, own, backend="torch") @ v[..., None])[..., 0]
    squares = (moved - laplacian + u * gradient[..., 0] - own[..., 1] * u**3).square()
    reactions = (squares * (3 * own[..., 1] * u**2 - gradient[..., 0])).sum(1, True)
    expected = torch.cat([squares @ marks.T, squares.square() @ marks.T, reactions], 1)
    backend = Backend(model)
    residual = evolution_residual(bind(pde, model), ())
    for level in pc.build_info()["simd_levels"]:
        for dtype, limit in ((torch.float64, 1e-11), (torch.float32, 1e-4)):
            *fields, points, groups = (
                p.to(dtype) for p in (theta[:, None], v[:, None], x[::3], marks)
            )
            with mock.patch.dict(os.environ, PYNCONTROL_SIMD=level):
                found = backend.moments(residual, *fields, Inputs(points), groups)
            assert max(map(relative, found.T, expected.T)) < limit


def test_a_repeated_call_has_the_gradients_of_the_first():
    model, pde = pc.ResNet(pc.Space(3), 5), pc.PDE("lap(u) - u^3")
    theta, v, x = kernel_inputs(model, 2, 21)[:3]
    theta, v = theta.requires_grad_(), v.requires_grad_()

    def gradients(points, backend):
        loss, slope = pc.kernels.residual(model, pde, theta, v, points, backend=backend)
        wanted = [theta, v, points][: 2 + points.requires_grad]
        both = torch.autograd.grad(loss.sum() + slope.sum(), wanted, retain_graph=True)
        return *both, *torch.autograd.grad(loss.sum(), wanted)

    for points in (x, x, x.clone().requires_grad_()):
        for ours, theirs in zip(gradients(points, "auto"), gradients(points, "torch"), strict=True):
            assert relative(ours, theirs) < 1e-10
