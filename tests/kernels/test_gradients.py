"""The kernels' gradients against autograd in float64, and under PyTorch's transforms."""

import os
from unittest import mock

import pytest
import torch
from helpers import (
    KINDS,
    all_gradients,
    kernel_inputs,
    loss_gradients,
    model_of,
    relative,
    rich_pde,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import pyncontrol as pc
from pyncontrol._backend import autograd
from pyncontrol.kernels import gram, jacobian, jet, residual

SMALL = pc.ResNet(pc.Box([0, -1], [2, 0.5]), 5, 2)
VISCOUS = pc.PDE(
    "nu*lap(u) - dot(b, grad(u))*u + sin(t*u)", parameters={"nu": (0, 1), "b": (-1, 1, 2)}
)


def check_gradients(model, inputs, device):
    pde = rich_pde(model)
    expected = all_gradients(model, pde, *inputs, "torch")
    for level in pc.build_info()["simd_levels"] if device == "cpu" else [""]:
        for dtype, limit in ((torch.float64, 1e-11), (torch.float32, 1e-4)):
            with mock.patch.dict(os.environ, PYNCONTROL_SIMD=level):
                found = all_gradients(model, pde, *(i.to(device, dtype) for i in inputs), device)
            for name, value in expected.items():
                assert relative(found[name], value) < limit, (name, level, dtype)


@settings(max_examples=40)
@given(
    dim=st.integers(1, 5),
    width=st.sampled_from([1, 3, 8, 13]),
    depth=st.integers(1, 4),
    activation=st.sampled_from(["tanh", "tanh", "relu"]),
    kind=st.sampled_from(KINDS),
    batch=st.integers(1, 3),
    count=st.sampled_from([3, 16, 17, 600]),
    shared=st.booleans(),
)
def test_random_shapes(device, dim, width, depth, activation, kind, batch, count, shared):
    model = model_of(kind, dim, width, depth, activation)
    check_gradients(model, kernel_inputs(model, batch, count, shared=shared, seed=count), device)


@pytest.mark.parametrize("count", [5, 150, 1100])
@pytest.mark.parametrize(
    "text", ["sin(u)", "sin(u_x2)*u", "sin(u_x1x1 + 2*u_x3x3)", "sin(lap(u)*u_x1)"]
)
@pytest.mark.parametrize("scale", [1.0, [0.5, 1, 2]])
def test_gradients_in_theta_alone_of_one_layer_on_all_of_space(text, count, scale):
    """F is a function, so they come from the pullback, which has a body for this model."""
    model, pde = pc.ResNet(pc.Space(3, scale=scale), 7), pc.PDE(text)
    inputs = kernel_inputs(model, 2, count, shared=False)
    expected = loss_gradients(model, pde, *inputs, "torch")
    for level in pc.build_info()["simd_levels"]:
        for dtype, limit in ((torch.float64, 1e-11), (torch.float32, 1e-4)):
            with mock.patch.dict(os.environ, PYNCONTROL_SIMD=level):
                found = loss_gradients(model, pde, *(i.to(dtype) for i in inputs))
            assert all(relative(found[name], value) < limit for name, value in expected.items())


@pytest.mark.parametrize("kind", KINDS)
def test_points_on_the_boundary(device, kind):
    model = model_of(kind, 3, 6, 3)
    theta, v, _, _ = kernel_inputs(model, 2, 1)
    lower, upper = torch.tensor([model.box.lower, model.box.upper], dtype=torch.float64)
    y = torch.cartesian_prod(*[torch.tensor([0, 0.5, 1.0])] * 3)
    check_gradients(model, [theta, v, lower + y * (upper - lower), torch.ones(27).double()], device)


def test_gradients_never_pass_through_the_networks_autograd(monkeypatch):
    for name in ("derivatives", "tangent", "transpose", "jacobian"):
        monkeypatch.delattr(autograd, name)
    assert all_gradients(SMALL, rich_pde(SMALL), *kernel_inputs(SMALL, 2, 9), "auto")["theta"].any()


def viscous(backend):
    def function(theta, v, x, weights, t, nu, b):
        given = {"weights": weights, "t": t, "parameters": {"nu": nu, "b": b}, "backend": backend}
        return residual(SMALL, VISCOUS, theta, v, x, **given)

    extra = [torch.tensor(a, dtype=torch.float64) for a in ([0.3, 0.6], [0.1, 0.2], [1.0, -0.5])]
    return function, [*kernel_inputs(SMALL, 2, 11), *extra]


def test_residual_is_differentiable_in_everything():
    function, inputs = viscous("auto")
    assert torch.autograd.gradcheck(function, [i.requires_grad_() for i in inputs], fast_mode=True)


def test_parameters_equal_constants():
    theta, v, x, _ = kernel_inputs(SMALL, 2, 11)
    given = {"t": 0.3, "parameters": {"nu": [0.1, 0.2], "b": [1, -0.5]}}
    fixed = pc.PDE("0.2*lap(u) - (u_x1 - u_x2/2)*u + sin(t*u)")
    for kernel, inputs in ((residual, (theta, v)), (gram, (theta,))):
        found = kernel(SMALL, VISCOUS, *inputs, x, **given)
        expected = kernel(SMALL, fixed, *(i[1] for i in inputs), x, t=0.3)
        assert max(relative(a[1], b) for a, b in zip(found, expected, strict=True)) < 1e-13
    for parameters, message in (
        (None, "parameter nu has no value"),
        ({"nu": 1, "b": [1, 2], "nuu": 1}, "Did you mean 'nu'"),
        ({"nu": [1, 2, 3], "b": [1, 2]}, "have 3 values, but theta has 2"),
        ({"nu": 1, "b": [1, 2, 3]}, r"b must have shape \[2\]"),
    ):
        with pytest.raises(ValueError, match=message):
            gram(SMALL, VISCOUS, theta, x, t=0, parameters=parameters)


def test_a_tensor_inside_a_function_gets_its_gradient():
    theta, v, x, _ = kernel_inputs(SMALL, 2, 11)
    nu = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    pde = pc.PDE(lambda j: nu * j.laplacian)
    losses = (residual(SMALL, pde, theta, v, x, backend=b)[0].sum() for b in ("cpu", "torch"))
    assert relative(*(torch.autograd.grad(loss, nu)[0] for loss in losses)) < 1e-12
    with pytest.raises(ValueError, match="constant nu requires a gradient.*parameters="):
        pc.PDE("nu*lap(u)", constants={"nu": nu})


TRANSFORMS = {
    "grad": lambda f: torch.func.grad(lambda *a: f(*a)[0].sum(), tuple(range(7))),
    "jacrev": lambda f: lambda *a: sum(torch.func.jacrev(f, (0, 1, 2, 5))(*a), ()),
    "vmap of grad": lambda f: (
        lambda theta, *a: torch.vmap(torch.func.grad(lambda one: f(one, *a)[1].square().sum()))(
            torch.stack([theta, 2 * theta])
        )
    ),
    "grad of vmap": lambda f: (
        lambda theta, *a: torch.func.grad(
            lambda two: torch.vmap(lambda one: f(one, *a)[0])(two).sum()
        )(torch.stack([theta, 2 * theta]))
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_function_transforms(name):
    found, expected = (
        TRANSFORMS[name](f)(*inputs) for f, inputs in map(viscous, ("auto", "torch"))
    )
    assert max(map(relative, found, expected)) < 1e-11


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("index", range(4))
@pytest.mark.parametrize("pde", [pc.PDE("lap(u) - u^3"), pc.PDE("sin(u)")], ids=["fused", "not"])
def test_vmap_over_each_argument(pde, index, backend):
    def every(theta, v, x, weights):
        given = {"weights": weights, "backend": backend}
        results = [
            *jet(SMALL, theta, x, backend=backend),
            jacobian(SMALL, theta, x, backend=backend),
        ]
        return (
            *results,
            *gram(SMALL, pde, theta, x, **given),
            *residual(SMALL, pde, theta, v, x, **given),
        )

    inputs = kernel_inputs(SMALL, 2, 7)
    stacked = torch.stack([inputs[index], 0.5 * inputs[index], 0.25 * inputs[index]], -1)

    def varied(one):
        return every(*inputs[:index], one, *inputs[index + 1 :])

    for found, expected in zip(
        torch.vmap(varied, -1)(stacked), varied(stacked[..., 1]), strict=True
    ):
        assert relative(found[1], expected) < 1e-12


def test_a_derivative_that_is_lacking_names_the_remedy():
    theta, v, x, _ = kernel_inputs(SMALL, 2, 7)
    attempts = [
        lambda b: torch.func.jvp(lambda a: jet(SMALL, a, x, backend=b).value, (theta,), (v,))[1],
        lambda b: torch.func.grad(lambda a: jacobian(SMALL, a, x, backend=b).sum())(theta),
        lambda b: torch.func.grad(lambda a: gram(SMALL, pc.PDE("u"), a, x, backend=b)[1].sum())(
            theta
        ),
        lambda b: torch.func.jacrev(
            torch.func.grad(lambda a: jet(SMALL, a, x, backend=b).value.sum())
        )(theta),
    ]
    for attempt in attempts:
        with pytest.raises(RuntimeError, match="use backend='torch'"):
            attempt("auto")
        assert attempt("torch").any()
