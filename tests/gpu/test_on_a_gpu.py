"""The whole product on a GPU: on a real one if there is one, and else on those of fake_gpu.py."""

import contextlib
import dataclasses
import math
import pickle
import re
import warnings
from unittest import mock

import pytest
import torch
from fake_gpu import fake_gpus
from helpers import LINE, heat_modes, line_problem, relative, seeded

import pyncontrol as pc
from pyncontrol._backend import cuda, gram, native
from pyncontrol._cli import main
from pyncontrol._devices import running_sums
from pyncontrol._domains.base import sobol
from pyncontrol._numerics import least_squares
from pyncontrol._numerics.least_squares import eigenvalues
from pyncontrol._offline.loop import Loop
from pyncontrol._online.marching import bdf
from pyncontrol._parallel import under_torchrun

pytestmark = pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
REAL = torch.cuda.is_available()
GPU = f"cuda:{torch.cuda.device_count() - 1}" if REAL else "cuda:1"
ON = {"device": GPU, "progress": False}
SMALL = {"steps": 9, "width": 8, "batch": 4, "points": 16, **ON}
MEMBER, PLANE = {"a": 0.8, "b": 0.3}, torch.rand(9, 2, generator=seeded()).double() / 2
fake_only = pytest.mark.skipif(REAL, reason="it needs the fake's counts or marks")


@pytest.fixture(autouse=True)
def gpus():
    with contextlib.nullcontext() if REAL else fake_gpus() as mode:
        yield mode
    assert REAL or torch.device("cuda", 0) not in mode.used


def fronts():
    pde = pc.PDE("nu*lap(u) + u - u^3", parameters={"nu": (0.01, 0.05)})
    family = pc.Family("a*tanh(x1 + b*x2)", a=(0.5, 1), b=(-1, 1))
    return pc.Problem(pde, pc.ResNet(pc.Space(2)), 0.5, family)


@pytest.fixture(autouse=True)
def few_members(gpus, monkeypatch):  # in this order, so that patches of the fake end before it
    monkeypatch.setattr("pyncontrol._offline.encoder.density.MOST_TERMS", 8)
    monkeypatch.setattr("pyncontrol._offline.encoder.frames.MOST_TERMS", 8)
    monkeypatch.setattr("pyncontrol._online.estimate.density._INTERVALS", 4)
    monkeypatch.setattr("pyncontrol._online.estimate.density._COARSE_INTERVALS", 2)


def density():
    pde = pc.PDE("div(x^3*u) + nu*lap(u)", parameters={"nu": (0.01, 0.05)})
    family = pc.Family("a*exp(-4*dot(x - b, x - b))", a=(0.5, 1), b=(0, 0.5))
    return pc.Problem(pde, pc.GaussianMixture(pc.Space(2), 2), 0.1, family)


def steered():
    family = pc.Family("3 + a*tanh(x + b)", a=(0.5, 1), b=(-1, 1))
    return pc.Problem(pc.PDE("0.1*u_xx - u*u_x"), pc.ResNet(pc.Space(1), 8), 0.5, family)


def rod():
    conditions, family = {"x=0": "u = b*t", "x=1": "u_x + u = 0"}, line_problem().initials
    model = pc.ResNet(pc.Box(0, 1), 8, boundary="none")
    return pc.Problem(pc.PDE("0.1*u_xx"), model, 0.1, family, conditions=conditions)


def on(domain, text="0.1*lap(u)", **model):
    family = pc.Family("(1 - dot(x, x))*(a + b*x1)", a=(0.5, 1), b=(-1, 1))
    return pc.Problem(pc.PDE(text), pc.ResNet(domain, 8, **model), 0.05, family)


def option(**dates):
    pde = pc.PDE("0.1*u_xx - 0.1*u + expect(u(x + 0.1*randn(1))) - u")
    family = pc.Family("max(a - x, b)", a=(0.5, 1), b=(0, 0.5))
    return pc.Problem(pde, pc.Space(1), 0.5, family, obstacle="0.5 - x", **dates)


def radiating():
    problem = line_problem("0.1*u_xx - u*integral(u)", width=8, horizon=0.1)
    return dataclasses.replace(problem, conditions={"x=1": "u_n + u^3 = 0"})


ROUTES = {
    "head": (line_problem, {}),
    "pointwise network": (lambda: line_problem("0.1*u_xx - u^3 + sin(t)"), {"chart": "head"}),
    "full": (line_problem, {"chart": "full"}),
    "paper": (line_problem, {"sampler": "balls", "loss": "l1+l2", "centres": 4, "trajectories": 1}),
    "encoder": (fronts, {"chart": "encoder"}),
    "paths": (steered, {"chart": "encoder"}),
    "density": (density, {}),
    "terms": (lambda: dataclasses.replace(steered(), model=pc.Space(1)), {}),
    "conditions": (rod, {"chart": "encoder"}),
    "dates and jumps": (lambda: option(exercise_times=[0.2]), {}),
    "obstacle": (lambda: dataclasses.replace(option(), model=pc.ResNet(pc.Space(1), 4)), {}),
    "rows and an integral": (radiating, {}),
    "ball": (lambda: on(pc.Ball(2)), {"chart": "head"}),
}


@pytest.mark.parametrize("route", ROUTES)
def test_from_training_to_a_saved_operator(route, tmp_path, gpus):
    make, options = ROUTES[route]
    problem, counts, taken = make(), [], Loop._round

    def counted(loop, first, count, tick):
        ticks = []
        loss = taken(loop, first, count, lambda: ticks.append(REAL or gpus.waits.copy()))
        counts.append(REAL or ticks[6] - ticks[1])
        return loss

    options = {**SMALL, **options, "effort": 0.02, "checkpoint": tmp_path / "checkpoint"}
    with mock.patch.object(Loop, "_round", counted):
        pc.train(problem, **options)
    assert REAL or counts == [{}], "steps must not wait for the device"
    operator, x = pc.train(problem, **options), LINE if problem.model.box.dim == 1 else PLANE
    a = torch.tensor(0.8, dtype=torch.float64, device=GPU, requires_grad=True)
    given = {"parameters": {"nu": 0.02}} if route in ("encoder", "density") else {}
    solution, t = operator.solve(coefficients=MEMBER | {"a": a}, **given), problem.horizon
    found = solution(x.to(GPU), t)
    assert found.device == torch.device(GPU) and solution(x, t).is_cpu
    assert solution.error_estimate(t) > 0 and solution.euler_term(t) >= 0
    if route != "paper":  # its fit has no gradient
        assert torch.autograd.grad(found.sum(), a)[0].isfinite()
    operator.save(tmp_path / "operator")
    others = pc.load(tmp_path / "operator"), pc.load(tmp_path / "operator", device=GPU)
    for other in others:
        assert relative(other.solve(coefficients=MEMBER, **given)(x, t), found) < 1e-4
    g = problem.initials(2, seeded())
    from_values = operator.solve(
        lambda at: g(at), **given, coefficients={"b": 0.3} if route == "conditions" else None
    )
    assert from_values(x, t).shape == (2, len(x))
    from_values.plot(times=[t]), from_values.save(tmp_path / "u.npz", x.to(GPU), [t])
    if route == "density":
        assert solution.sample(3, t).device == solution.mean(t).device == torch.device(GPU)
    if not REAL:
        check_that_a_rollout_never_waits(operator._reduced, gpus)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (lambda: line_problem("0.1*u_xx - u*u_x", horizon=0.05), {}),
        (lambda: on(pc.Region(pc.Box(-1, 1, 2), "1 - dot(x, x)")), {"method": "rk4", "steps": 2}),
        (lambda: on(pc.Box(-1, 1), "-0.01*u_xxx", boundary="periodic"), {"tol": 0.1}),
        (lambda: on(pc.Box(-1, 1), "-u_x", activation="relu", boundary="periodic"), {"tol": 0.1}),
        (density, {"parameters": {"nu": 0.02}, "tol": 0.1}),
        (lambda: dataclasses.replace(steered(), initials=None), {"tol": 0.01}),
    ],
)
def test_marching(problem, options):
    problem = problem()
    given = {"coefficients": MEMBER} if problem.initials else {"g": "3 + tanh(x)"}
    there, here = (
        pc.march(problem, **given, device=device, progress=False, **options)
        for device in (GPU, "cpu")
    )
    x, t = LINE if problem.model.box.dim == 1 else PLANE, problem.horizon
    assert relative(there(x, t), here(x, t)) < 0.02 and there.error_estimate(t) > 0


def test_a_function_or_a_family_that_holds_tensors(tmp_path):
    for place in ("cpu", GPU):
        nu, waves = torch.tensor([0.1], device=place), math.pi * torch.tensor([1, 2], device=place)

        def family(count, generator, waves=waves):
            weights = 0.5 + torch.rand(count, 2, generator=generator).to(waves.device)
            return lambda x: weights @ (x * waves).sin().T

        pde = pc.PDE(lambda j, nu=nu: nu * j.laplacian * torch.ones(1))
        problem = pc.Problem(pde, line_problem().model, 0.5, family)
        operator = pc.train(problem, checkpoint=tmp_path / place, effort=0.1, **ON)
        solution = operator.solve("sin(pi*x)", tol=0.5)
        assert relative(solution(LINE, 0.5), heat_modes(LINE, 0.5, torch.ones(1))) < 0.01
        solution.plot(times=[0], exact=lambda x, t, waves=waves: (x * waves).sin()[:, 0])
        pc.sample(problem, tmp_path / f"{place} set", count=2, points=8, centres=2, **ON)


def test_samples_are_those_of_the_cpu(tmp_path):
    problem, options = line_problem(), {"count": 3, "points": 64, "sampler": "cube", "gram": True}
    there = pc.sample(problem, tmp_path / "gpu", **options, **ON)
    here = pc.sample(problem, tmp_path / "cpu", **options, progress=False)
    assert there.theta.equal(here.theta) and relative(there[2]["gram"], here[2]["gram"]) < 1e-4
    assert (
        pc.train(problem, samples=there, **SMALL)
        .solve(theta=there.theta)(LINE, 0.1)
        .isfinite()
        .all()
    )


@pytest.mark.parametrize(("dim", "count"), [(1, 1), (3, 7), (10, 4096), (128, 1000)])
def test_sobol_points_are_made_on_the_device_bit_for_bit(dim, count, gpus):
    engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=5)
    expected = engine.draw(count, dtype=torch.float64).float().double().clamp(2**-25, 1 - 2**-25)
    found = sobol(dim, count, 5, torch.device(GPU))
    assert found.is_cuda and (REAL or not gpus.waits) and found.cpu().equal(expected)


def test_a_default_device_changes_nothing(tmp_path):
    def run():
        operator = pc.train(fronts(), chart="encoder", **SMALL)
        pc.sample(pc.problems.transport(2), tmp_path / "set", count=2, points=8, **ON).points(0)
        solution = operator.solve(coefficients=MEMBER, parameters={"nu": 0.02})
        solution.plot(times=[0])
        disc = on(pc.Region(pc.Box(-1, 1, 2), "1 - dot(x, x)"))
        marched = pc.march(disc, disc.initials(1), method="euler", steps=1, **ON)
        assert marched.error_estimate(0.05) > 0
        return pickle.loads(pickle.dumps(solution))(PLANE, 0.5)

    expected, default = run(), torch.utils._device.DeviceContext(GPU)
    torch.overrides.TorchFunctionMode.__enter__(default)  # above the fake, which must see its work
    try:
        assert torch.ones(1).is_cuda
        found = run()
    finally:
        torch.overrides.TorchFunctionMode.__exit__(default, None, None, None)
    assert found.equal(expected)


@pytest.mark.parametrize(
    ("built", "remedy"), [("", "With nvcc on PATH"), ("sm_80", "Update the driver")]
)
def test_without_kernels_the_torch_back_end_serves(
    built, remedy, monkeypatch, capsys, real_trouble
):
    def refusal(device):
        raise RuntimeError("CUDA driver version is insufficient for CUDA runtime version")

    monkeypatch.setattr(native.module(), "cuda_architectures", built)
    monkeypatch.setattr(cuda, "limits", refusal)
    monkeypatch.setattr(cuda, "trouble", real_trouble)
    monkeypatch.setattr(cuda, "serves", cuda.functools.cache(cuda.serves.__wrapped__))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        solution = pc.train(line_problem(), effort=0.1, **ON).solve("sin(pi*x)")
        assert relative(solution(LINE, 0.5), heat_modes(LINE, 0.5, torch.ones(1))) < 0.01
    assert len(seen) == 1 and remedy in str(seen[0].message)
    with pytest.raises(RuntimeError, match=remedy):
        pc.kernels.jet(
            line_problem().model, torch.ones(36, device=GPU), LINE.float().to(GPU), backend="cuda"
        )
    monkeypatch.setattr("pyncontrol._cli.doctor.devices", lambda: [GPU])
    assert main(["doctor"]) == 1 and remedy in capsys.readouterr().out


@pytest.fixture
def real_trouble(trouble=cuda.trouble.__wrapped__):
    return trouble


@pytest.mark.parametrize(
    ("built", "runs"),
    [
        ("sm_80,compute_80", True),
        ("sm_75,compute_75", True),
        ("sm_75", False),
        ("sm_90,compute_90", False),
    ],
)
@fake_only
def test_a_gpu_outside_the_built_architectures_is_named(built, runs, monkeypatch, real_trouble):
    monkeypatch.setattr(native.module(), "cuda_architectures", built)
    reason = real_trouble(torch.device(GPU))
    assert reason is None if runs else "is sm_86" in reason


@fake_only
def test_a_script_with_its_own_process_group_gets_its_local_gpu(monkeypatch):
    for name, value in {"WORLD_SIZE": "2", "RANK": "1", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: None)
    with under_torchrun("cuda") as device:
        assert device == torch.device("cuda", 1)


def test_many_eigenvalues_and_deterministic_sums():
    matrices = torch.rand(7, 3, 2, 2, generator=seeded()).to(GPU)
    assert relative(eigenvalues(matrices, 4), torch.linalg.eigvalsh(matrices)) < 1e-6
    with mock.patch.object(torch, "are_deterministic_algorithms_enabled", lambda: True):
        sums = running_sums(matrices, 0)
    assert sums.is_cuda and relative(sums, matrices.cpu().cumsum(0)) < 1e-6


def test_both_ways_to_g_agree_and_tf32_chooses_the_products(monkeypatch):
    model, pde, rng = pc.ResNet(pc.Box(0, 1, 2), 5, 2), pc.PDE("lap(u)"), seeded()
    theta, x = (torch.rand(shape, generator=rng).to(GPU) for shape in ((3, 50), (700, 2)))
    monkeypatch.setattr(gram, "_GPU_TILE", 1 << 14)
    results, matmul = [], torch.backends.cuda.matmul
    monkeypatch.setattr(gram, "by_products", products := mock.Mock(wraps=gram.by_products))
    name, settings = (
        ("fp32_precision", ("ieee", "tf32"))
        if hasattr(matmul, "fp32_precision")
        else ("allow_tf32", (False, True))
    )
    before = getattr(matmul, name)
    try:
        for n, setting in enumerate(settings):
            setattr(matmul, name, setting)
            results.append(pc.kernels.gram(model, pde, theta, x, weights=x[:, 0]))
            assert products.call_count == n
    finally:
        setattr(matmul, name, before)
    assert max(map(relative, *results)) < (1e-2 if REAL else 1e-4)


def test_a_cholesky_that_hides_a_nan_still_fails(monkeypatch):
    factor = torch.eye(2, device=GPU) * torch.tensor([1, torch.nan], device=GPU)
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda _: (factor, torch.zeros((), device=GPU))
    )
    assert least_squares.NormalEquations(torch.eye(2, device=GPU), 0.0).failed


def check_that_a_rollout_never_waits(reduced, gpus):
    s, mu = (
        torch.zeros(2, n, dtype=torch.float64, device=GPU)
        for n in (reduced.chart.size, reduced.dynamics.mu_size)
    )
    field = reduced.field
    field.velocity()
    before = gpus.waits.copy()
    assert field.roll_out(s, mu, 0.1, 5, "rk4").states.is_cuda
    assert gpus.waits == before


@fake_only
def test_a_marching_step_waits_once_unless_it_moves_the_trunk(gpus, monkeypatch):
    attempt, counts = bdf.BDFStepper.attempt, []

    def counted(stepper, t, order):
        before, result = gpus.waits.total(), attempt(stepper, t, order)
        counts.extend([gpus.waits.total() - before] * (len(stepper._last[2]) == 1))
        return result

    monkeypatch.setattr(bdf.BDFStepper, "attempt", counted)
    pc.march(line_problem("0.1*u_xx - u*u_x", horizon=0.1), "sin(pi*x)", **ON)
    assert len(counts) > 5 and set(counts[1:]) == {1}


@fake_only
def test_the_fake_refuses_what_cuda_does(gpus, monkeypatch):
    there, here = torch.ones(3, device=GPU), torch.ones(3)
    for wrong in (
        lambda: there + here,
        lambda: here[there.long()],
        lambda: there.normal_(generator=seeded()),
        there.numpy,
    ):
        with pytest.raises((RuntimeError, TypeError), match="cuda"):
            wrong()
    assert (there * here[0])[here.long()].is_cuda and float(there.sum()) == 3
    assert gpus.waits.total() == 2
    left_behind = lambda self, values: (values - self.centre.cpu()) * self.factor  # noqa: E731
    monkeypatch.setattr("pyncontrol._control.scaling.Scaling.forward", left_behind)
    with pytest.raises(RuntimeError, match="same device"):
        pc.train(fronts(), chart="encoder", **SMALL)


def test_the_doctors_benchmark(capsys, monkeypatch):
    monkeypatch.setattr("pyncontrol._cli.doctor.devices", lambda: [GPU])
    monkeypatch.setattr("pyncontrol._cli.benchmark.SIZES", (2, 64, 20))
    monkeypatch.setattr("pyncontrol._cli.benchmark._RIGHT", 1e-6)  # which no solver reaches
    assert main(["doctor", "--benchmark"]) == 1
    report = capsys.readouterr().out
    assert f"cuda back end, {GPU}: ok" in report and "its gradient" in report
    assert report.count("FAILED") == 2 and re.search(r"marching: .* error 0\.0\d%", report)
