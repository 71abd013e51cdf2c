"""Small problems and comparisons that many tests use."""

import contextlib
import math
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

import pyncontrol as pc
from pyncontrol import _forms as forms
from pyncontrol._equations.pde import bind
from pyncontrol._models.terms import Layout, Terms
from pyncontrol._offline.loop import Loop

ROOT = Path(__file__).parents[1]
LINE = torch.linspace(0, 1, 101, dtype=torch.float64)[:, None]
# Relative to the norm of a whole result. Each is some hundred roundings of its dtype.
TOLERANCE = {torch.float64: 1e-11, torch.float32: 5e-5}
CPU = torch.device("cpu")
KINDS = ["dirichlet", "periodic", "none", "neumann", "space", "sine"]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def relative(found, expected):
    found, expected = (
        torch.as_tensor(found).detach().cpu().double(),
        torch.as_tensor(expected).detach().cpu().double(),
    )
    assert found.shape == expected.shape
    return float((found - expected).norm() / expected.norm().clamp_min(1e-300))


def kernel_inputs(model, batch, count, dtype=torch.float64, shared=True, seed=0):
    """theta, v, x and weights. They are exact in float32, so the oracle sees the same numbers."""
    rng, dim = seeded(seed), model.box.dim
    size = max(model.kernel_shape.width, dim)
    theta, v = torch.randn(2, batch, model.num_parameters, generator=rng) / size**0.5
    y = torch.rand((count, dim) if shared else (batch, count, dim), generator=rng)
    y = y if dim < 20 else 0.3 + 0.4 * y  # else α² is too small for float32
    lower, upper = torch.tensor([model.box.lower, model.box.upper])
    weights = 2 * torch.rand(count, generator=rng)
    return [part.to(dtype) for part in (theta, v, lower + y * (upper - lower), weights)]


def all_kernels(model, pde, theta, v, x, weights, backend="auto"):
    k = pc.kernels
    results = [
        *k.jet(model, theta, x, backend=backend),
        k.jacobian(model, theta, x, backend=backend),
    ]
    names = ["value", "gradient", "laplacian", "J", "loss", "slope", "G", "p", "q"]
    results += k.residual(model, pde, theta, v, x, weights=weights, backend=backend)
    if model.num_parameters < 3000:
        results += k.gram(model, pde, theta, x, weights=weights, backend=backend)
    return dict(zip(names, results, strict=False))


def all_gradients(model, pde, theta, v, x, weights, backend="auto"):
    """Of a random sum of all that `jet` and `residual` give."""
    inputs = [part.detach().requires_grad_() for part in (theta, v, x)]
    results = [*pc.kernels.jet(model, inputs[0], inputs[2], backend=backend)]
    results += pc.kernels.residual(model, pde, *inputs, weights=weights, backend=backend)
    total = sum((r * torch.randn(r.shape, generator=seeded(1)).to(r)).mean() for r in results)
    return dict(zip(("theta", "v", "x"), torch.autograd.grad(total, inputs), strict=True))


def loss_gradients(model, pde, theta, v, x, weights, backend="auto", **given):
    """`residual`, and its loss's gradients in θ and v alone, which a CPU finds in the same pass."""
    inputs = [part.detach().requires_grad_() for part in (theta, v)]
    loss, slope = pc.kernels.residual(
        model, pde, *inputs, x, weights=weights, backend=backend, **given
    )
    factors = torch.arange(1, len(loss) + 1).to(loss)
    found = loss.detach(), slope.detach(), *torch.autograd.grad(loss @ factors, inputs)
    return dict(zip(("loss", "slope", "theta", "v"), found, strict=True))


def high_forms(dim):
    """Of every order, mixed and not; and a full matrix of second derivatives."""
    last = f"x{dim}"
    text = (
        f"u_x1x1x1 + u*u_x1{last}{last} + x1*lap(lap(u)) + u_x1*u_x1x1{last * 3} + u^2*u_{last * 6}"
    )
    matrix = torch.randn(dim, dim, generator=seeded())
    pde = pc.PDE(f"{text} + div(dot(A, grad(u)))", constants={"A": matrix})
    return [form for _, form in bind(pde, pc.ResNet(pc.Box(0, 1, dim))).needs]


def model_of(kind, dim, width, depth, activation="tanh"):
    """On a domain whose axes all differ."""
    lower, upper = [-0.5 * k for k in range(dim)], [1 + 0.25 * k for k in range(dim)]
    if kind == "mixture":
        return pc.GaussianMixture(pc.Space(dim, lower, [0.2 * u for u in upper]), width)
    if kind == "space":
        return pc.ResNet(pc.Space(dim, lower, upper), width, depth, activation)
    options = {"envelope": kind} if kind == "sine" else {"boundary": kind}
    return pc.ResNet(pc.Box(lower, upper), width, depth, activation, **options)


def oracle(model, pde, inputs):
    return all_kernels(model, pde, *(i if i is None else i.cpu().double() for i in inputs), "torch")


def assert_agree(found, expected, dtype):
    for name, value in expected.items():
        assert found[name].dtype == dtype
        assert relative(found[name], value) <= TOLERANCE[dtype], name


def rich_pde(model, fused=False):
    """Reads every kind of derivative that the kernels give for this model. The CPU kernels evaluate
    an expression themselves, and are given the values of a function."""
    last, k = f"x{model.box.dim}", model.box.dim - 1
    text = f"u*u_x1 - u^3/(2 + u^2) + 0.3*sin(u) + x1*u_{last}"

    def function(u):
        x1 = u.x[..., 0]
        first = u.value * u.derivative(0) - u.value.sin() + x1 * u.derivative(k)
        if not model.smooth:
            return first
        return first + 0.1 * u.laplacian + 0.2 * u.derivative(0, k) + x1 * u.derivative(k, k)

    text += f" + 0.1*lap(u) + 0.2*u_x1{last} + x1*u_{last}{last}" * model.smooth
    return pc.PDE(text if fused else function)


def line_problem(equation="0.1*u_xx", width=12, horizon=0.5, **options):
    family = pc.Family("a*sin(pi*x) + b*sin(2*pi*x)", a=(0.5, 1.5), b=(-1, 1))
    return pc.Problem(
        pc.PDE(equation), pc.ResNet(pc.Box(0, 1), width, 1), horizon, family, **options
    )


def heat_modes(x, t, weights):
    """The solution of line_problem() from the sine modes with weights [..., n]."""
    k = math.pi * torch.arange(1, weights.shape[-1] + 1).to(x)
    return (weights.to(x) * (-0.1 * k**2 * t).exp()) @ (x * k).sin().T


def python(*arguments, **options):
    """Starts Python on this checkout's package."""
    env = {
        **os.environ,
        "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}",
        **options.pop("env", {}),
    }
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=env, **pipes, **options)


def finish(process, timeout=300):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, err[-3000:]
    return out


@contextlib.contextmanager
def interrupted_at(last):
    """The training inside must reach that step, where it is interrupted."""

    def interrupt(self, step, rate=Loop._rate):
        if step == last:
            raise KeyboardInterrupt
        return rate(self, step)

    with mock.patch.object(Loop, "_rate", interrupt), pytest.raises(KeyboardInterrupt):
        yield


def on_threads(count, work):
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(count)
        return work()
    finally:
        torch.set_num_threads(before)


def terms_case(dim, rows, reach, channels, dense, batch, count):
    """A model of terms with a random layout, and θ, v and x for it."""
    rng = torch.Generator().manual_seed(dim)

    def normal(*shape):
        return torch.randn(shape, generator=rng, dtype=torch.float64)

    inputs = torch.randint(dim + rows + 1, (dim + rows, reach), generator=rng)
    inputs[:, 0] = torch.arange(dim + rows)
    frame = normal(dim).tolist(), (1 + normal(dim).abs()).tolist()
    sizes = normal(7 + 12 * (dim > 9)).tolist(), 2, 2, channels, channels // 2, dense
    layout = Layout(*frame, inputs.tolist(), (normal(rows, dim) / dim**0.5).tolist(), *sizes)
    model = Terms(pc.Space(dim), layout)
    theta, v = 0.4 * dim**-0.5 * normal(2, batch, model.num_parameters)
    return model, (theta, v, normal(*[batch] * (batch == 3), count, dim))


def terms_passes(backend, theta, v, x):
    """The jet and J·v, with and without derivatives, and their gradients in θ, v and x."""
    last, found = x.shape[-1] - 1, {}
    mixed = (((0, 0), 0.5), ((0, last), -2.0))[-1 - bool(last) :]
    high = [forms.derivative(0), forms.derivative(last), forms.laplacian(last + 1), mixed]
    for name, wanted in (("plain", []), ("high", high)):
        inputs = [part.clone().requires_grad_() for part in (theta, v, x)]
        needs = list(dict.fromkeys((0, form) for form in [forms.VALUE, *wanted]))
        values, moved = backend.moving(inputs[0][:, None], inputs[1][:, None], inputs[2], needs)
        results = [*values.values(), *moved]
        results += torch.autograd.grad(sum(part.square().sum() for part in results), inputs)
        found |= {f"{name} {n}": part.detach() for n, part in enumerate(results)}
    return found
