"""Gaussian mixtures, by marching and by an operator. bench/densities.py has the 8-D problems."""

import math
import pickle
import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, relative, seeded

import pyncontrol as pc
from pyncontrol._cli import main
from pyncontrol._control.closure import keeps_mass
from pyncontrol._problem.problem import dynamics_of

sys.path.append(str(ROOT / "bench"))
import density_cases as cases

pytestmark = pytest.mark.filterwarnings("error::pyncontrol.AccuracyWarning")
QUIET = {"progress": False}
PLANE = pc.GaussianMixture(pc.Space(2))


def error(case, solution, member, t, row=...):
    given = {name: torch.as_tensor(value) for name, value in member.items()}
    return cases.error(lambda x: solution(x, t)[row], case.exact(given, t))


def marched(text, g, horizon=0.2, model=PLANE, **options):
    return pc.march(pc.Problem(pc.PDE(text), model, horizon), g, **QUIET, **options)


@pytest.fixture(scope="module")
def well():
    case = cases.double_well(2, 0.6)
    return case, pc.train(case.problem, steps=500, **QUIET)


@pytest.mark.parametrize(
    ("case", "limit"),
    [(cases.shear(3), 1e-3), (cases.double_well(3, 0.6), 0.01)],
    ids=["shear", "well"],
)
def test_marching(case, limit):
    solution, horizon = (
        pc.march(case.problem, **cases.split(case.member), **QUIET),
        case.problem.horizon,
    )
    for t in (0.37 * horizon, horizon):
        assert error(case, solution, case.member, t) < min(limit, solution.error_estimate(t))
        assert solution.mass(t) == pytest.approx(float(solution.mass(0)), rel=1e-12)
    truth = case.exact({name: torch.as_tensor(v) for name, v in case.member.items()}, horizon)
    assert relative(solution.mean(horizon), truth.mean) < 0.01
    assert relative(solution.covariance(horizon), truth.covariance) < 0.01
    draws = solution.sample(100_000, horizon)
    assert (
        relative(draws.mean(0), truth.mean) < 0.03
        and relative(draws.T.cov(), truth.covariance) < 0.03
    )
    assert solution.estimate_region == "all of R^3" and solution.estimate_kind == "indicator"
    assert solution.sample(5, 0, seed=1).equal(solution.sample(5, 0, seed=1))


def test_the_frame_alone_solves_a_linear_drift():
    case = cases.particles(2)
    operator, member = pc.train(case.problem, **QUIET), {"c": [0.4, -0.3]}
    assert len(operator.history) == 1
    assert error(case, operator.solve(coefficients=member), member, 7.7) < 1e-3


def test_an_operator_learns_the_shape(well):
    case, operator = well
    given = case.problem.initials(3, seeded(5)).coefficients | {
        "nu": torch.tensor([0.22, 0.3, 0.38])
    }
    solution = operator.solve(**cases.split(given))
    for n in range(3):
        found = error(case, solution, {name: value[n] for name, value in given.items()}, 1.0, n)
        assert found < min(0.03, solution.error_estimate(1.0)[n])
    assert relative(solution.mass(1.0), solution.mass(0)) < 1e-12 and solution.mean(1).shape == (
        3,
        2,
    )
    assert solution.sample(7, 0.5).shape == (3, 7, 2)


def test_an_operator_takes_any_g_and_has_gradients_and_a_file(well, tmp_path):
    operator, x = well[1], torch.randn(20, 2, generator=seeded()).double()
    c, nu = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in ([0.3, -0.6], 0.25))

    def solve(c, nu, operator=operator):
        return operator.solve(coefficients={"c": c}, parameters={"nu": nu})

    assert torch.autograd.gradcheck(
        lambda *a: (solve(*a)(x[:2], 0.7), solve(*a).mean(0.7)), (c, nu), fast_mode=True
    )
    expected = solve(c, nu)(x, 0.7)
    operator.save(tmp_path / "op")
    assert solve(c, nu, pc.load(tmp_path / "op"))(x, 0.7).equal(expected)
    assert pickle.loads(pickle.dumps(solve(c, nu)))(x, 0.7).allclose(expected)
    text = cases.bump("[0.3, -0.6]", 0.16, 2)
    assert relative(operator.solve(text, parameters={"nu": 0.25})(x, 0.7), expected) < 0.02
    far, given = cases.bump("[4, 0]", 0.01, 2), {"parameters": {"nu": 0.25}}
    with pytest.warns(pc.AccuracyWarning, match="the fit is poor"):
        operator.solve(far, **given)
    with pytest.warns(pc.AccuracyWarning, match="outside its range|leaves the trained"):
        operator.solve(coefficients={"c": [9, 0]}, **given)


def test_a_second_bump_far_from_the_first_is_found():
    g = f"{cases.bump('[1, 1, 1, 1]', 0.05, 4)} + 0.2*{cases.bump('[-3, 2, -2, 0]', 0.1, 4)}"
    solution = marched("0.1*lap(u)", g, 0.5, pc.GaussianMixture(pc.Space(4), 4))
    assert solution.mass(0.5) == pytest.approx(1.2, rel=1e-3)
    assert solution([[-3.0, 2, -2, 0]], 0.5) == pytest.approx(0.2 / (0.4 * math.pi) ** 2, rel=1e-3)


@pytest.mark.parametrize("form", ["expression", "function", "samples"])
def test_an_initial_density_that_is_no_gaussian(form):
    line = torch.linspace(-12, 12, 2001, dtype=torch.float64)
    forms = {"expression": "1/cosh(x)^2", "function": lambda x: np.cosh(x[:, 0]) ** -2}
    g = forms.get(form) or pc.Samples(line, line.cosh() ** -2)
    solution = marched("u_xx", g, 0.5, pc.GaussianMixture(pc.Space(1)))
    kernel = (-((line[::50, None] - line) ** 2) / 2).exp() / (2 * math.pi) ** 0.5
    assert relative(solution(line[::50], 0.5), kernel @ line.cosh() ** -2 * 0.012) < 0.005


def test_the_mass_follows_a_reaction():
    solution = marched("0.1*lap(u) - t*u", "3*exp(-pi*dot(x, x))", 1.0)
    assert solution.mass(1.0) == pytest.approx(3 * math.exp(-0.5), rel=1e-3)


@pytest.mark.parametrize(
    ("pde", "kept"),
    [
        ("div(sin(x)*u) + lap((1 + x1^2)*u) + div(u*grad(u))", True),
        ("dot(x, grad(u)) + 2*u", True),
        (lambda j: j.laplacian - j.value * j.gradient[..., 0], True),
        ("dot(x, grad(u))", False),
        ("x1^2*lap(u)", False),
        ("lap(u) + exp(-dot(x, x))", False),
    ],
)
def test_a_divergence_is_told_in_any_form(pde, kept):
    assert keeps_mass(dynamics_of(pc.Problem(pc.PDE(pde), PLANE, 1.0))) == kept


@pytest.mark.parametrize(
    ("g", "reason"),
    [
        ("x1*exp(-dot(x, x))", "g is negative"),
        (1, "no finite mass"),
        ("exp(-x1^2)", "no finite mass.*along x2"),
        ("1/(1 + norm(x))", "no finite mass"),
        ("exp(dot(x, x))", "no finite mass"),
        (0, "has no mass"),
        ("exp(-1e4*dot(x - 90, x - 90))", "Give the Space a centre"),
    ],
)
def test_what_is_no_density_is_refused(g, reason):
    with pytest.raises(ValueError, match=reason):
        marched("lap(u)", g)


def test_what_a_mixture_cannot_do_is_refused(heat_operator, tmp_path):
    problem = cases.particles(2).problem
    with pytest.raises(ValueError, match="one density"):
        pc.Problem(pc.PDE("u_t = v; v_t = u"), PLANE, 1.0)
    with pytest.raises(ValueError, match="share no linear basis"):
        pc.train(problem, chart="head")
    with pytest.raises(ValueError, match="miss a density"):
        pc.sample(problem, tmp_path, count=1)
    with pytest.raises(TypeError, match="needs a density"):
        heat_operator.solve("sin(pi*x)").sample(3, 0.1)


def test_plots_show_marginals():
    case = cases.shear(3)
    solution = pc.march(case.problem, **cases.split(case.member), tol=0.01, **QUIET)
    member = {name: torch.as_tensor(value) for name, value in case.member.items()}
    figure = solution.plot(times=[0, 2], exact=lambda x, t: case.exact(member, t).density(x))
    exact, computed = (figure.axes[n].images[0] for n in (1, 3))
    left, right, low, high = computed.get_extent()
    assert computed.get_array().sum() * (right - left) * (high - low) / 95**2 == pytest.approx(
        1, abs=0.01
    )
    assert relative(exact.get_array().data, computed.get_array().data) < 0.01


def test_a_problem_file_states_a_mixture(tmp_path, capsys):
    text = 'pde = "u_xx"\nhorizon = 1\n[domain]\ndim = 1\nscale = 2\n[model]\ncomponents = 2\n'
    (tmp_path / "p.toml").write_text(text)
    assert main(["solve", str(tmp_path / "p.toml"), "--initial", "exp(-x^2)", "--quiet"]) == 0
    assert "over all of R^1" in capsys.readouterr().out


def test_a_member_far_outside_its_range_is_flagged_alone():
    family = pc.Family("exp(-dot(x - c, x - c)/s)", c=(-1, 1, 2), s=(0.3, 0.6))
    model = pc.GaussianMixture(pc.Space(2), 1)
    problem = pc.Problem(pc.PDE("div(x*u) + 0.2*lap(u)"), model, 0.5, family)
    operator = pc.train(problem, steps=0, progress=False)
    with pytest.warns(pc.AccuracyWarning):
        solution = operator.solve(coefficients={"c": [[0.5, 0], [1e3, 0]], "s": 0.4})
    assert list(solution.flagged) == [1] and solution.error_estimate(0.5)[1] > 1
    assert solution.mean(0.5)[0].tolist() == pytest.approx([0.5 * math.exp(-0.5), 0], abs=5e-3)
