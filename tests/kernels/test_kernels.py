"""The native kernels against autograd in float64, and against their own mathematics."""

import os
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import (
    KINDS,
    all_kernels,
    assert_agree,
    finish,
    kernel_inputs,
    model_of,
    oracle,
    python,
    relative,
    rich_pde,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import pyncontrol as pc
from pyncontrol._backend.base import Backend
from pyncontrol._equations.pde import bind
from pyncontrol.kernels import gram, jacobian, jet, residual

HEAT = pc.problems.heat()
SMALL = pc.ResNet(pc.Box([0, -1], [2, 0.5]), 5, 2)
BOUNDARIES = ["dirichlet", "periodic", "none", "neumann"]


def check_everywhere(model, inputs, device, fused=True):
    """On every SIMD level of this machine, in both dtypes."""
    pde = rich_pde(model, fused)
    expected = oracle(model, pde, inputs)
    for level in pc.build_info()["simd_levels"] if device == "cpu" else [""]:
        for dtype in (torch.float64, torch.float32):
            with mock.patch.dict(os.environ, PYNCONTROL_SIMD=level):
                moved = [i if i is None else i.to(device, dtype) for i in inputs]
                assert_agree(all_kernels(model, pde, *moved, device), expected, dtype)


@settings(max_examples=50)
@given(
    dim=st.integers(1, 7),
    width=st.sampled_from([1, 2, 3, 7, 8, 10, 12, 16, 19]),
    depth=st.integers(1, 5),
    activation=st.sampled_from(["tanh", "relu"]),
    boundary=st.sampled_from(KINDS),
    batch=st.integers(1, 3),
    count=st.sampled_from([3, 15, 16, 17, 65, 131, 600]),
    shared=st.booleans(),
    weighted=st.booleans(),
    fused=st.booleans(),
)
def test_random_shapes(
    device, dim, width, depth, activation, boundary, batch, count, shared, weighted, fused
):
    model = model_of(boundary, dim, width, depth, activation)
    theta, v, x, weights = kernel_inputs(model, batch, count, shared=shared, seed=width + count)
    check_everywhere(model, [theta, v, x, weights if weighted else None], device, fused)


@pytest.mark.parametrize(
    ("dim", "width", "depth"), [(128, 6, 2), (2, 512, 2), (3, 4, 16), (1, 1, 1)]
)
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_the_limits(device, dim, width, depth, boundary):
    model = pc.ResNet(pc.Box(0, 1, dim), width, depth, boundary=boundary)
    check_everywhere(
        model, kernel_inputs(model, 1, 19), device, boundary == "periodic" or dim > 100
    )


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_points_on_walls_and_corners(device, boundary):
    model = pc.ResNet(pc.Box(-1, 3, 3), 6, 2, boundary=boundary)
    theta, v, _, _ = kernel_inputs(model, 2, 1)
    x = torch.cartesian_prod(*[torch.tensor([-1, 0.25, 3], dtype=torch.float64)] * 3)
    check_everywhere(model, [theta, v, x, None], device)
    value, gradient, _ = jet(model, theta.to(device), x.to(device))
    if boundary == "dirichlet":
        assert not value[:, (x != 0.25).any(1)].any()
    if boundary == "neumann":
        assert gradient[:, x != 0.25].abs().max() < 1e-15


@pytest.mark.parametrize(
    ("text", "fused"),
    [
        ("lap(u)", True),
        ("2", True),
        ("0*u", True),
        ("x2", True),
        ("-sum(grad(u)) + (1 + u)^16/9 - u_x1x2/(3 + x1)", True),
        ("u^17", True),
        ("(9 + u)^2.5", True),
        ("(9 + u)^-2", True),
        ("2^u", True),
        ("u_x1x1x2", True),
        ("u*lap(lap(u)) + u_x1*u_x1x2 - u_x2x2x2x2x2", True),
        ("t*u", False),
    ],
)
def test_f_inside_the_kernels_and_outside(text, fused):
    pde, (theta, v, x, _) = pc.PDE(text), kernel_inputs(SMALL, 2, 37)
    assert bool(Backend(SMALL).formula(bind(pde, SMALL), theta)) == fused
    for kernel, inputs in ((residual, (theta, v, x)), (gram, (theta, x))):
        found, expected = (kernel(SMALL, pde, *inputs, t=0.5, backend=b) for b in ("cpu", "torch"))
        assert max(map(relative, found, expected)) < 1e-12


def test_theta_has_the_documented_layout():
    model = pc.ResNet(pc.Box(0, 2), 2, 2, boundary="periodic")
    theta, x = np.linspace(-1, 1, 15), np.array([[0.3]])
    angle = 2 * np.pi * (0.15 - theta[14])
    z = np.tanh(theta[:4].reshape(2, 2) @ [np.cos(angle), np.sin(angle)] + theta[4:6])
    z += np.tanh(theta[6:10].reshape(2, 2) @ z + theta[10:12])
    assert jet(model, theta, x).value.item() == pytest.approx(theta[12:14] @ z, rel=1e-13)
    assert (HEAT.model.num_parameters, pc.problems.transport().model.num_parameters) == (768, 742)


def test_moments_are_those_of_the_jacobian(device):
    theta, v, x, w = (i.to(device) for i in kernel_inputs(HEAT.model, 2, 2500))
    rows, target = jacobian(HEAT.model, theta, x), jet(HEAT.model, theta, x).laplacian
    matrix, p, q = gram(HEAT.model, HEAT.pde, theta, x, weights=w)
    loss, slope = residual(HEAT.model, HEAT.pde, theta, v, x, weights=w)
    assert torch.equal(matrix, matrix.mT)
    assert relative(matrix, (rows.mT * w) @ rows / 2500) < 1e-13
    assert relative(q, (w * target**2).mean(1)) < 1e-13
    assert relative(slope, (matrix @ v[..., None])[..., 0] - p) < 1e-12
    assert relative(loss, (v * (slope - p)).sum(1) + q) < 1e-12


def test_float64_accumulation_is_semi_definite(device):
    theta, _, x, _ = (i.to(device) for i in kernel_inputs(HEAT.model, 1, 1000, torch.float32))
    matrix = gram(HEAT.model, HEAT.pde, theta[0], x, accumulate=torch.float64)[0]
    spectrum = torch.linalg.eigvalsh(matrix)
    assert matrix.dtype == torch.float64 and matrix.shape == (768, 768)
    assert spectrum[0] > -1e-14 * spectrum[-1]


def test_more_points_than_one_block(device):
    inputs = kernel_inputs(SMALL, 2, 70_001)
    found = all_kernels(SMALL, HEAT.pde, *(i.to(device) for i in inputs))
    assert_agree(found, oracle(SMALL, HEAT.pde, inputs), torch.float64)


def test_strided_and_numpy_inputs():
    inputs = kernel_inputs(SMALL, 3, 21)
    expected = oracle(SMALL, HEAT.pde, inputs)
    strided = [torch.stack([i, i], -1)[..., 0] for i in inputs]
    reversed_views = [i.numpy()[::-1].copy()[::-1] for i in inputs]
    swapped = [np.asfortranarray(i.numpy()).astype(">f8") for i in inputs]
    for variant in (strided, reversed_views, swapped):
        assert_agree(all_kernels(SMALL, HEAT.pde, *variant), expected, torch.float64)


def test_empty_inputs():
    theta, v, x, _ = kernel_inputs(SMALL, 2, 5)
    assert jacobian(SMALL, theta, x[:0]).shape == (2, 0, SMALL.num_parameters)
    assert residual(SMALL, HEAT.pde, theta[:0], v[:0], x)[0].shape == (0,)
    with pytest.raises(ValueError, match="no points"):
        gram(SMALL, HEAT.pde, theta, x[:0])


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_nan_reaches_its_own_member_only(device, activation):
    model = pc.ResNet(SMALL.box, 5, 2, activation)
    theta, _, x, _ = (i.to(device) for i in kernel_inputs(model, 2, 9))
    theta[0, 0] = torch.nan
    value = jet(model, theta, x).value
    assert value[0].isnan().all() and value[1].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tanh_is_accurate_at_every_size(device, dtype):
    model = pc.ResNet(pc.Box(0, 1), 1, 1, boundary="none")
    bias = torch.logspace(-30, 30, 601, dtype=dtype) * (-1) ** torch.arange(601)
    theta = torch.stack([0 * bias, bias, 1 + 0 * bias], 1).to(device)
    found = jet(model, theta, theta.new_zeros(1, 1)).value[:, 0].cpu()
    assert ((found - bias.double().tanh()) / found).abs().max() < 4 * torch.finfo(dtype).eps


def test_residual_is_twice_differentiable_in_v(device):
    theta, v, x, w = (i.to(device) for i in kernel_inputs(SMALL, 2, 11))

    def function(velocity):
        return residual(SMALL, HEAT.pde, theta, velocity, x, weights=w)

    assert torch.autograd.gradcheck(function, v.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(function, v, fast_mode=True)


@pytest.mark.parametrize("index", [0, 2, 3])
def test_gradients_of_the_matrices_are_errors(index):
    inputs = kernel_inputs(SMALL, 2, 11)
    inputs[index].requires_grad_()
    results = all_kernels(SMALL, HEAT.pde, *inputs)
    for name in ("G", "p", "q", "J")[: 3 if index == 3 else 4]:
        with pytest.raises(RuntimeError, match="no gradient in (theta|x|weights)"):
            results[name].sum().backward(retain_graph=True)


def test_systems_and_time():
    pde = pc.PDE("u_t = t*w; w_t = lap(u)")
    theta, v, x, _ = kernel_inputs(SMALL, 2, 40)
    matrix, p, q = gram(SMALL, pde, theta.flatten(), x, t=3.0)
    (value, _, laplacian), rows = jet(SMALL, theta, x), jacobian(SMALL, theta, x)
    assert relative(p, torch.cat([3 * value[1] @ rows[0], laplacian[0] @ rows[1]]) / 40) < 1e-12
    loss, slope = residual(SMALL, pde, theta.flatten(), v.flatten(), x, t=3.0)
    assert relative(slope, matrix @ v.flatten() - p) < 1e-12
    assert relative(loss, v.flatten() @ (slope - p) + q) < 1e-12
    with pytest.raises(ValueError, match="needs t="):
        gram(SMALL, pde, theta.flatten(), x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"theta": torch.zeros(2, 49)}, "theta has 49 entries, but this ResNet.* has 50"),
        ({"theta": torch.zeros(1, 2, 50)}, r"theta must have shape"),
        ({"x": torch.zeros(7, 3)}, r"x must have shape \[N, 2\]"),
        ({"x": torch.zeros(3, 7, 2)}, r"or \[2, N, 2\]"),
        ({"v": torch.zeros(50)}, "v must have theta's shape"),
        ({"v": None}, "v must be an array"),
        ({"x": torch.zeros(7, 2).double()}, "use one dtype"),
        ({"x": torch.zeros(7, 2).half()}, "float32 or float64"),
        ({"x": torch.zeros(7, 2, device="meta")}, "use one device"),
        ({"x": torch.zeros(7, 2).to_sparse()}, "dense"),
        ({"weights": torch.ones(7, 1)}, r"weights must have shape \[7\]"),
        ({"weights": -torch.ones(7)}, "negative"),
        ({"backend": "cpus"}, "Did you mean 'cpu'"),
        ({"backend": "cuda"}, "tensors are on the device cpu|no CUDA kernels"),
        ({"pde": "lap(u)"}, "must be a pc.PDE"),
    ],
)
def test_bad_arguments(change, message):
    good = {
        "pde": HEAT.pde,
        "theta": torch.zeros(2, 50),
        "v": torch.zeros(2, 50),
        "x": torch.zeros(7, 2),
    }
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        residual(SMALL, **(good | change))


def test_sizes_past_the_limits():
    for dim, width, depth in ((129, 4, 2), (2, 513, 2), (2, 4, 17), (2, 0, 2)):
        with pytest.raises(ValueError, match="must be from 1 to"):
            pc.ResNet(pc.Box(0, 1, dim), width, depth)
    huge = pc.ResNet(pc.Box(0, 1), 512, 16)
    with pytest.raises(MemoryError, match="would take"):
        gram(huge, HEAT.pde, torch.zeros(huge.num_parameters), torch.zeros(4, 1))
    with mock.patch.dict(os.environ, PYNCONTROL_SIMD="mmx"), pytest.raises(ValueError, match="mmx"):
        jet(SMALL, torch.zeros(50), torch.zeros(1, 2))


def test_a_forked_child_and_a_million_points():
    script = """
import os, resource, sys, torch, pyncontrol as pc
torch.set_num_threads(2)
heat = pc.problems.heat()
theta, x = torch.randn(768) / 4, torch.rand(10**6, 10)
def work(count):
    return pc.kernels.residual(heat.model, pc.PDE("lap(u) - u^3"), theta, theta, x[:count])[1]
expected = work(10**5)
if os.fork() == 0:
    os._exit(0 if torch.equal(work(10**5), expected) else 1)
assert os.wait()[1] == 0
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
work(10**6), pc.kernels.gram(heat.model, heat.pde, theta, x)
grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
print(grown / (1e6 if sys.platform == "darwin" else 1e3))
"""
    assert float(finish(python("-c", script))) < 200


@pytest.mark.parametrize("activation", ["tanh", "relu"])
@pytest.mark.parametrize("boundary", KINDS)
def test_features_and_their_derivatives(device, activation, boundary):
    model = model_of(boundary, 3, 5, 3, activation)
    theta, _, x, _ = (i.to(device) for i in kernel_inputs(model, 1, 20))
    forms = [form for _, form in bind(rich_pde(model), model).needs]
    ours, theirs = (Backend(model, native).features(theta[0], x, forms) for native in (True, False))
    assert relative(torch.stack(ours), torch.stack(theirs)) < 1e-12


def test_a_repeated_call_follows_its_arguments():
    model, pde = model_of("dirichlet", 2, 5, 1), pc.PDE("lap(u) - u^3")
    theta, v, x, _ = kernel_inputs(model, 2, 9)
    pc.kernels.residual(model, pde, theta, v, x)
    for own, inputs in [(pde, (v, theta, x.flip(0) / 2)), (pc.PDE("u_x1"), (theta, v, x))]:
        found, expected = (
            pc.kernels.residual(model, own, *inputs, backend=b) for b in ("auto", "torch")
        )
        assert max(map(relative, found, expected)) < 1e-12
    assert pc.kernels.residual(model, pde, theta, v.clone().requires_grad_(), x)[0].requires_grad
    with pytest.raises(TypeError, match="use one dtype"):
        pc.kernels.residual(model, pde, theta, v.float(), x)
    with pytest.raises(ValueError, match="v must have theta's shape"):
        pc.kernels.residual(model, pde, theta, v[:1], x)
