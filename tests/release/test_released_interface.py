"""A program written against release 0.1, which uses every name, argument and flag that it had.

Add to it when a release adds names, and never change what it asks of the earlier ones.
"""

import dataclasses
import math

import numpy as np
import pytest
import torch
from helpers import LINE, relative, seeded

import pyncontrol as pc
from pyncontrol._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
QUIET = {"device": "cpu", "progress": False}
TERMS_FILE = """
pde = "0.5*lap(u)"
horizon = 1
[domain]
dim = 2
scale = 1
[model]
terms = true
[initials]
expression = "a*sum(cos(x))"
coefficients = {a = [1, 2]}
[train]
tol = 10
seconds = 100
"""
SINE = (math.pi * LINE[:, 0]).sin()


@pytest.fixture(scope="module")
def problem():
    box = pc.Box(lower=0, upper=1, dim=1)
    model = pc.ResNet(box=box, width=6, depth=1, activation="tanh", boundary="dirichlet")
    pde = pc.PDE(equation="nu*u_xx", constants={"nu": 0.1}, fields=None)
    family = pc.Family("a*sin(pi*x) + sum(b)*x", a=(0.5, 1), b=(0, 1, 2))
    return pc.Problem(
        pde=pde, model=model, horizon=0.5, initials=family, boundary_data="sum(b)*x", growth_rate=0
    )


def test_stating_a_problem(problem):
    model, box = problem.model, problem.model.box
    assert (box.lower, box.upper, box.dim) == ((0,), (1,), 1) and box == pc.Box(0, 1)
    shape = model.width, model.depth, model.activation, model.boundary, model.num_parameters
    assert shape == (6, 1, "tanh", "dirichlet", 18)
    assert (problem.pde.fields, problem.horizon, problem.growth_rate) == (("u",), 0.5, 0)
    assert dataclasses.replace(problem, horizon=1).boundary_data == "sum(b)*x"
    g = problem.initials(count=3, generator=seeded())
    assert relative(g([1.0])[:, 0], g.coefficients["b"].sum(1)) < 1e-12
    samples = pc.Samples(x=[0, 1], values=[[1, 2]])
    assert (samples.x.shape, samples.values.shape) == ((2, 1), (1, 2))
    linear = pc.ModuleModel(module=torch.nn.Linear(1, 1), box=box, boundary="none")
    assert (linear.box, linear.boundary, linear.num_parameters) == (box, "none", 2)
    sizes = [pc.ResNet(pc.Box(0, 1, d)).num_parameters for d in (1, 2, 3, 6, 7, 100)]
    assert sizes == [144, 1024, 1920, 3072, 416, 1904]
    papers = pc.problems.heat(dim=10), pc.problems.transport(dim=10), pc.problems.allen_cahn(dim=2)
    papers += (pc.problems.heat(20),)
    assert [p.model.num_parameters for p in papers] == [768, 742, 2048, 1760]
    assert issubclass(pc.AccuracyWarning, UserWarning)
    assert pc.build_info()["version"] == pc.__version__
    info = {"compiler", "simd", "simd_levels", "cuda_architectures", "threads", "torch"}
    assert info < set(pc.build_info())


def test_the_kernels(problem):
    def function(a, b):
        return a.laplacian + a.gradient[..., 0] * a.x[:, 0] + a.t * b.value, b.derivative(0, 0)

    model, k, theta = problem.model, pc.kernels, torch.rand(2, 36, generator=seeded())
    given = {"model": model, "theta": theta[:, :18], "x": LINE.float(), "backend": "auto"}
    jet, rows = k.jet(**given), k.jacobian(**given)
    assert jet.value.shape == jet.laplacian.shape == jet.gradient.shape[:2] == rows.shape[:2]
    given |= {"pde": pc.PDE(function, fields=("a", "b")), "theta": theta}
    given |= {"weights": torch.ones(101), "t": 0.5}
    gram, p, q = k.gram(**given, accumulate=torch.float64)
    loss, slope = k.residual(**given, v=0 * theta)
    assert gram.shape == (2, 36, 36) and relative(loss, q) + relative(slope, -p) < 1e-4


def test_training_and_solving(problem, tmp_path):
    options = {"effort": 0.1, "chart": "head", "warm_start": True, "steps": 2, "width": 8}
    options |= {"depth": 2, "batch": 8, "learning_rate": 1e-4, "points": 16, "integrator": "rk4"}
    options |= {"rollout_steps": 40, "sampler": "rollouts", "loss": "residual", "stop": "budget"}
    options |= {"count": 9, "centres": 4, "radius": 1.0, "trajectories": 1, "zeta": 0.2}
    files = {"checkpoint": tmp_path / "state", "loss_log": tmp_path / "log", "samples": None}
    operator = pc.train(problem=problem, seed=1, preset=None, **files, **options, **QUIET)
    assert isinstance(operator, pc.Operator) and operator.problem is problem
    assert [set(entry) for entry in operator.history] == [{"step", "loss", "validation"}] * 2
    operator.save(path=tmp_path / "op")
    loaded = pc.load(path=tmp_path / "op", problem=problem, device="cpu")
    given = {"g": "sin(pi*x) + x", "theta": None, "coefficients": {"b": [0.5, 0.5]}, **QUIET}
    truth = SINE * math.exp(-0.05 * math.pi**2) + LINE[:, 0]
    for solution in (
        pc.march(problem=problem, method="robust", tol=1e-2, steps=None, seed=1, **given),
        loaded.solve(tol=0.5, steps=400, integrator="euler", **given),
    ):
        assert isinstance(solution, pc.Solution) and solution.problem is problem
        assert relative(solution(x=LINE, t=0.5, field="u"), truth) < 0.01
        assert solution.error_estimate(t=0.5) < 0.1 and solution.estimate_kind == "bound"
    assert (solution.flagged, solution.marched) == ({}, ())
    assert solution.euler_term(t=0.01, step=0.01) > 0
    solution.save(path=tmp_path / "u.npz", x=LINE, times=[0.5])
    assert relative(np.load(tmp_path / "u.npz")["u"][0], truth) < 0.01
    figure = solution.plot(path=None, times=[0.5], index=0, field="u", exact=lambda x, t: x[:, 0])
    assert len(figure.axes[0].lines) == 2


def test_sample_sets(problem, tmp_path):
    options = {"seed": 1, "points": 32, "sampler": "balls", "centres": 4, "radius": 0.1}
    options |= {"gram": True, "velocity": True, "trajectory_steps": None}
    pc.sample(problem=problem, out=tmp_path, count=3, **options, **QUIET)
    samples = pc.load_samples(folder=tmp_path)
    names = {"theta", "p", "q", "t", "coefficients", "points_seed", "velocity", "gram"}
    assert set(samples[2]) == names and samples[2]["coefficients"].shape == (2,)
    assert (samples.theta.shape, samples.p.shape, samples.q.shape) == ((3, 18), (3, 18), (3,))
    assert samples.points(index=0, model=problem.model)[0].shape == (32, 1)
    for preset in ("paper-heat", "paper-allen-cahn", "paper-transport"):
        small = {"steps": 1, "width": 4, "depth": 2, "rollout_steps": 2}
        assert pc.train(problem, preset=preset, samples=samples, **small, **QUIET).history


def test_the_commands(problem_file, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = problem_file.read_text("utf-8").replace(
        'boundary = "dirichlet"', 'boundary_data = "b*x"'
    )
    (tmp_path / "p.toml").write_text(text.replace("b*sin(2*pi*x)", "b*x"), "utf-8")
    (tmp_path / "x.csv").write_text("x\n0.25\n0.5\n")
    small = "--set width=4 --set depth=2 --set rollout_steps=2"
    for command in (
        "sample p.toml --count 2 --out s --points 16 --sampler balls --centres 2 --radius 0.1 "
        "--gram --velocity",
        "sample transport --dim 2 --count 1 --out t --points 16 --trajectory-steps 2",
        f"train p.toml --out a --preset paper-heat --steps 1 {small} --samples s --checkpoint c "
        "--loss-log log.csv",
        "train transport --dim 2 --out b",
        "solve a --initial u=sin(pi*x) --coefficient b=0 --times 0 0.5 --points x.csv --tol 0.01 "
        "--out u.csv --plot u.png",
        "solve transport --dim 1 --initial 0 --times 0",
        "evaluate a p.toml --exact x --count 2",
        "demo transport --out d.png --count 2 --set steps=0",
    ):
        assert main([*command.split(), "--seed", "1", "--device", "cpu", "--quiet"]) == 0, command
    made = {"s", "t", "a", "b", "c", "log.csv", "u.csv", "u.png", "d.png"}
    assert made < {path.name for path in tmp_path.iterdir()}
    assert main(["doctor"]) == 0
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out.endswith(f"{pc.__version__}\n")


def test_the_names_after_release_0_1():
    space, ball = pc.Space(dim=2, centre=0.0, scale=0.5), pc.Ball(dim=2, centre=0.0, radius=2.0)
    region = pc.Region(box=pc.Box(0, 1), expression="x - 0.5")
    assert (space.dim, space.centre, space.scale) == (2, (0, 0), (0.5, 0.5))
    assert (ball.dim, ball.centre, ball.radius) == (2, (0, 0), 2)
    assert (region.box, region.expression) == (pc.Box(0, 1), "x - 0.5")
    assert [pc.ResNet(d).num_parameters for d in (space, ball, region)] == [80, 1280, 144]
    model = pc.ResNet(pc.Box(0, 1), 6, envelope="sine")
    pde = pc.PDE("-nu*u_xx", parameters={"nu": (0.05, 0.2)})
    options = {"conditions": {"x": "u = 0"}, "terminal": True}
    problem = pc.Problem(pde, model, 0.5, pc.Family("a*sin(pi*x)", a=(0.5, 1)), **options)
    operator, given = (
        pc.train(problem, chart="encoder", steps=200, **QUIET),
        {"parameters": {"nu": 0.1}},
    )
    assert (operator.chart, model.envelope, problem.terminal) == ("encoder", "sine", True)
    for solution in (
        operator.solve(coefficients={"a": 0.8}, **given),
        operator.solve(coefficients={"a": 0.8}, **given, check=False),
        pc.march(problem, coefficients={"a": 0.8}, **given, **QUIET),
    ):
        assert relative(solution(LINE, 0), 0.8 * SINE * math.exp(-0.05 * math.pi**2)) < 0.02
        assert solution.estimate_region == "the whole box"
    theta = torch.rand(18, generator=seeded()).double()
    q = pc.kernels.gram(model, pde, theta, LINE, **given)[2]
    assert relative(pc.kernels.residual(model, pde, theta, 0 * theta, LINE, **given)[0], q) < 1e-12


def test_the_names_after_release_0_2(tmp_path, monkeypatch, capsys):
    family, x = pc.Family("a*sum(cos(x))", a=(1, 2)), torch.zeros(1, 2)
    problem = pc.Problem(pc.PDE("0.5*lap(u)"), pc.Space(2), 1, family)
    first = pc.train(problem, steps=100, **QUIET)
    operator = pc.train(problem, tol=0.5, seconds=100, start=first, steps=50, **QUIET)
    for solution in (
        operator.solve(coefficients={"a": 1.5}),
        pc.march(problem, coefficients={"a": 1.5}, seconds=2, **QUIET),
    ):
        assert (
            solution.error_estimate(t=1, of="value") + solution.error_estimate(1, of="gradient") > 0
        )
        found = solution.refine(
            x=x, t=1, tol=1e-3, paths=4096, gradient=True, seed=1, progress=False
        )
        assert abs(found.value - 3 / math.e**0.5) < 4 * found.error
        assert (found.gradient.abs() < 4 * found.gradient_error).all()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "x.csv").write_text("x1,x2\n0,0\n")
    (tmp_path / "p.toml").write_text(TERMS_FILE)
    for command in (
        "train p.toml --out first --steps 50",
        "train p.toml --out op --steps 100 --tol 0.4 --seconds 100 --start first",
        "solve p.toml --coefficient a=1.5 --points x.csv --times 1 --seconds 2",
        "solve op --coefficient a=1.5 --points x.csv --times 1 --refine 1e-3",
    ):
        capsys.readouterr()
        assert main(command.split()) == 0
    assert "1.8" in capsys.readouterr().out and pc.load("op").history[-1]["step"] == 150
