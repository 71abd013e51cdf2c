"""The error as paths measure it, and values that they correct."""

import math

import pytest
import torch
from helpers import LINE, line_problem, on_threads, relative, seeded

import pyncontrol as pc
from pyncontrol._cli import nonlinear_cases, references

pytestmark = pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
QUIET = {"progress": False}


@pytest.fixture(scope="module")
def fronts():
    """A rough solution of a nonlinear problem, with points, and the truth and its gradient
    there."""
    problem = nonlinear_cases.fronts(4)
    g, mu = references.unseen(problem, 6, 0), references.unseen_parameters(problem, 6, 0)
    solution = pc.train(problem, chart="encoder", steps=500, **QUIET).solve(g, parameters=mu)
    x, t = references.judging_points(problem).x[:2048], problem.horizon
    exact, steps = nonlinear_cases.fronts_exact(g, mu), 1e-5 * torch.eye(4).double()
    slopes = [(exact(x + step, t) - exact(x - step, t)) / 2e-5 for step in steps]
    return solution, x, t, exact(x, t), torch.stack(slopes, 2)


def test_the_estimate_lies_on_the_error(fronts):
    solution, x, t, u, gradient = fronts
    errors = (solution(x, t) - u).norm(dim=1) / u.norm(dim=1)
    steps = 1e-5 * torch.eye(4).double()
    found = torch.stack([(solution(x + h, t) - solution(x - h, t)) / 2e-5 for h in steps], 2)
    slopes = (found - gradient).norm(dim=(1, 2)) / gradient.norm(dim=(1, 2))
    for of, truth in (("value", errors), ("gradient", slopes)):
        ratios = solution.error_estimate(t, of=of) / truth
        assert ratios.min() > 0.8 and ratios.median() < 1.6


def test_refined_values_are_better_and_within_their_errors(fronts):
    solution, x, t, u, gradient = fronts
    x, u, gradient = x[:20], u[:, :20], gradient[:, :20]
    found = solution.refine(x, t, gradient=True, **QUIET)
    assert relative(found.value, u) < 0.2 * relative(solution(x, t), u)
    for value, error, truth in ((*found[:2], u), (*found[2:], gradient)):
        assert ((value - truth).abs() < 3 * error).double().mean() > 0.95
        assert error.norm() < 10 * (value - truth).norm()


def test_a_seed_gives_the_same_bits_on_any_number_of_threads(fronts):
    solution, x, t = fronts[:3]
    one, three, other = (
        on_threads(n, lambda seed=seed: solution.refine(x[:3], t, paths=256, seed=seed, **QUIET))
        for n, seed in ((1, 5), (3, 5), (1, 6))
    )
    assert one.value.equal(three.value) and one.error.equal(three.error)
    assert (one.value != other.value).all() and one.gradient is None


def test_a_tolerance_is_met_or_the_cause_is_named():
    pde, x = pc.PDE("-0.5*lap(u)"), torch.randn(5, 3, generator=seeded()).double()
    family = pc.Family("a*sum(cos(x))", a=(1, 2))
    operator = pc.train(pc.Problem(pde, pc.Space(3), 1, family, terminal=True), steps=150, **QUIET)
    solution, truth = operator.solve(coefficients={"a": 1.5}), 1.5 * x.cos().sum(1) / math.e**0.5
    found, size = solution.refine(x, 0, tol=5e-4, **QUIET), truth.square().mean().sqrt()
    assert found.error.max() < 5.1e-4 * size and relative(found.value, truth) < 1e-3
    assert relative(solution.refine(x, 1, **QUIET).value, 1.5 * x.cos().sum(1)) < 1e-5
    assert solution.refine(x[:0], 0, **QUIET).value.shape == (0,)
    with pytest.warns(pc.AccuracyWarning, match="64 paths leave more noise"):
        solution.refine(x, 0, tol=5e-4, paths=64, **QUIET)
    with pytest.warns(pc.AccuracyWarning, match="larger bias"):
        solution.refine(x, 0, tol=1e-9, paths=64, **QUIET)


@pytest.mark.parametrize(
    ("boundary", "mode"), [("dirichlet", "sin"), ("neumann", "cos"), ("periodic", "sin")]
)
def test_paths_stop_reflect_and_wrap(boundary, mode):
    model = pc.ResNet(pc.Box(0, 1), 2 if boundary != "dirichlet" else 3, 1, boundary=boundary)
    family = pc.Family(f"a*{mode}(2*pi*x) + b*{mode}(4*pi*x)", a=(1, 2), b=(0.3, 0.6))
    problem = pc.Problem(pc.PDE("0.02*u_xx"), model, 0.5, family)
    solution = pc.train(problem, chart="head", **QUIET).solve(coefficients={"a": 1.5, "b": 0.4})
    x, wave = LINE[5::10], getattr(torch, mode)
    truth = sum(
        size * math.exp(-0.01 * k**2) * wave(k * x[:, 0])
        for size, k in ((1.5, 2 * math.pi), (0.4, 4 * math.pi))
    )
    found = solution.refine(x, 0.5, **QUIET)
    assert relative(found.value, truth) < 0.2 * relative(solution(x, 0.5), truth)
    assert ((found.value - truth).abs() < 4 * found.error).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": [2.0]}, "outside"),
        ({"t": 0.6}, "t "),
        ({"tol": 0}, "tol"),
        ({"paths": 2}, "paths"),
        ({"seed": -1}, "seed"),
        ({"gradient": "yes"}, "gradient"),
    ],
)
def test_bad_requests(heat_operator, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        heat_operator.solve("sin(pi*x)").refine(**({"x": [0.5], "t": 0.5} | options))


def test_an_equation_without_paths_says_so():
    model = pc.ResNet(pc.Box(0, 1), 8, boundary="periodic")
    solution = pc.march(pc.Problem(pc.PDE("-0.001*u_xxxx"), model, 0.1), "sin(2*pi*x)", **QUIET)
    assert solution.error_estimate(0.1) < 0.01
    for work in (
        lambda: solution.refine([0.5], 0.1),
        lambda: solution.error_estimate(0.1, of="gradient"),
    ):
        with pytest.raises(ValueError, match="paths"):
            work()
    with pytest.raises(ValueError, match="of"):
        pc.march(line_problem(), "sin(pi*x)", **QUIET).error_estimate(0.1, of="delta")
