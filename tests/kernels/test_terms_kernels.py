"""The kernels of the model of terms against autograd in float64."""

import os
from unittest import mock

import pytest
import torch
from helpers import TOLERANCE, relative, terms_case, terms_passes

import pyncontrol as pc
from pyncontrol._backend import Backend
from pyncontrol._equations.pde import bind
from pyncontrol._equations.residual import Inputs, evolution_residual, misfit
from pyncontrol._models.terms import Layout, Terms

CASES = [
    (1, 0, 1, 1, False, 1, 3),  # dimension, rows, reach, channels, dense, batch, points
    (3, 2, 2, 5, True, 3, 70),
    (6, 0, 5, 2, False, 2, 600),
    (19, 3, 3, 18, True, 1, 33),
]


def assert_close(found, expected, dtype):
    gaps = {name: relative(found[name].cpu().double(), expected[name]) for name in expected}
    assert max(gaps.values()) < (1e-10 if dtype is torch.float64 else 3e-4), gaps


@pytest.mark.parametrize("case", CASES)
def test_the_jet_and_its_gradients(device, case):
    model, inputs = terms_case(*case)
    expected = terms_passes(Backend(model, native=False), *inputs)
    for level in pc.build_info()["simd_levels"] if device == "cpu" else [""]:
        for dtype in TOLERANCE:
            with mock.patch.dict(os.environ, PYNCONTROL_SIMD=level):
                found = terms_passes(Backend(model), *(part.to(device, dtype) for part in inputs))
            assert_close(found, expected, dtype)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "text", ["lap(u) - dot(grad(u), grad(u))", "sum(x^2*diag(hess(u))) + sum(hess(u))*u", "u^2", ""]
)
def test_the_loss_and_the_moments(case, text):
    model, (theta, v, x) = terms_case(*case)
    residual = evolution_residual(bind(pc.PDE(text), model), ()) if text else misfit(1)
    weights = torch.rand(len(theta), x.shape[-2], generator=torch.Generator().manual_seed(0))

    def passes(backend, dtype):
        both = [part[:, None].to(dtype).requires_grad_() for part in (theta, v)[: 1 + bool(text)]]
        w = weights.to(dtype)
        inputs = Inputs(x.to(dtype), w[:, :1], None if text else w[:, None])
        loss = backend.loss(residual, both[0], both[1] if text else None, inputs, w)
        found = dict(zip("θv", torch.autograd.grad(loss.sum(), both), strict=False))
        with torch.no_grad():
            moments = backend.moments(
                residual, both[0], both[1] if text else None, inputs, w[:2].round()
            )
        return found | {"loss": loss.detach(), "moments": moments[:, :-1]}

    expected = passes(Backend(model, native=False), torch.float64)
    assert Backend(model).fused(residual, theta)
    for level in pc.build_info()["simd_levels"]:
        for dtype in TOLERANCE:
            with mock.patch.dict(os.environ, PYNCONTROL_SIMD=level):
                assert_close(passes(Backend(model), dtype), expected, dtype)


@pytest.mark.parametrize(
    "change",
    [
        {"inputs": [[0], [3]]},
        {"inputs": [[0], [-1]]},
        {"inputs": [[0], [0, 1]]},
        {"inputs": [[0.5], [1]]},
        {"rows": [[1.0]]},
        {"unit": [1.0]},
        {"squares": 2},
        {"channels": 0},
        {"dense": 2},
        {"channels": 1 << 30},
    ],
)
def test_a_layout_that_native_code_could_not_follow_is_refused(change):
    with pytest.raises(ValueError, match="does not suit 2 dimension"):
        Terms(pc.Space(2), Layout([0, 0], [1, 1], [[0], [1]])._replace(**change))


@pytest.mark.parametrize(
    "text",
    [
        "lap(u) - dot(grad(u), grad(u)) + u^2",
        "sum(x^2*diag(hess(u))) + dot(x, grad(u))*t",
        "(2 + sin(u))*lap(u) + u_x1x2 - u_x2x3",
        "sum(hess(u)) - u",  # a diffusion of rank 1
        "u_x1x1 - u_x2x2 + u_x3",
    ],
)
@pytest.mark.parametrize("kind", ["terms", "one layer", "two layers", "zero"])
def test_a_step_along_the_paths(text, kind):
    model, (theta, v, x) = terms_case(3, 2, 2, 5, True, 3, 70)
    if "layer" in kind:
        model = pc.ResNet(pc.Space(3), 5, 1 + (kind == "two layers"))
        theta, v = theta[:, : model.num_parameters], v[:, : model.num_parameters]
    fields = (None, None) if kind == "zero" else (theta[:, None], v[:, None])
    length, noise = x[..., 0].abs(), x.flip(1).mT
    given = evolution_residual(bind(pc.PDE(text), model), ()), *fields, Inputs(x, length[:, :1])
    expected = Backend(model, native=False).step(*given, length, noise)[:3]
    for level in pc.build_info()["simd_levels"]:
        with mock.patch.dict(os.environ, PYNCONTROL_SIMD=level):
            found = Backend(model).step(*given, length, noise)[:3]
        torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-10)


def test_the_paths_have_the_equations_drift_and_covariance():
    root, model = torch.tensor([[1.0, 0], [-2, 0.5]]).double(), Terms(pc.Space(2))
    pde = pc.PDE("sum(A*hess(u)) + 3*u_x2 - 4*u", constants={"A": root @ root.T / 2})
    zeros, noise = root.new_zeros(1, 2, 2), torch.eye(2).double()[None]
    inputs, length = Inputs(zeros, zeros[:, 0, :1]), zeros[:, 0] + 0.25
    found = Backend(model).step(
        evolution_residual(bind(pde, model), ()), None, None, inputs, length, noise
    )
    assert relative(found.x[0], 0.5 * root.T + torch.tensor([0, 0.75])) < 1e-14
    assert found.reaction.tolist() == [[-4, -4]]
