"""Systems whose fields differ in size by many decades."""

import math
import pickle
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import CPU, LINE, relative, seeded
from scipy import integrate

import pyncontrol as pc
from pyncontrol._equations.pde import bind, in_units
from pyncontrol._offline import choice
from pyncontrol._problem.initial.collocation import Collocation
from pyncontrol._problem.initial.request import read_request
from pyncontrol._problem.units import expected_units

pytestmark = pytest.mark.filterwarnings("error")
X, RING = LINE[:, 0], pc.ResNet(pc.Box(0, 1), boundary="periodic")
SOUND, PULSE = "p_t = -2.25e9*v_x; v_t = -p_x/1000", "exp(2*cos(2*pi*(x - a)))"
WATER = pc.Problem(pc.PDE(SOUND), RING, 2e-4, pc.Family({"p": f"1e4*{PULSE}", "v": 0}, a=(0, 1)))


def pulse(z):
    return (2 * (2 * math.pi * z).cos()).exp()


def sound(t, a):
    right, left = (5e3 * pulse(X - a - speed * t) for speed in (1500, -1500))
    return {"p": right + left, "v": (right - left) / 1.5e6}


def assert_solved(solution, t, expected, most=3e-3):
    worst = max(relative(solution(LINE, t, field=k), u) for k, u in expected.items())
    assert worst < most and solution.error_estimate(t).max() < 20 * most


def by_function(p, v):
    return -2.25e9 * v.derivative(0), -p.derivative(0) / 1000


@pytest.mark.parametrize("pde", [WATER.pde, pc.PDE(by_function, fields=("p", "v"))])
def test_sound_in_water_is_marched_in_si_units(pde):
    g = {"p": pc.Samples(LINE, sound(0, 0.3)["p"]), "v": 0}
    solution = pc.march(pc.Problem(pde, RING, 2e-4), g, progress=False)
    assert_solved(pickle.loads(pickle.dumps(solution)), 2e-4, sound(2e-4, 0.3))
    t = torch.tensor(1e-4, dtype=torch.float64, requires_grad=True)
    pair = solution(LINE, t, field="v"), sound(t, 0.3)["v"]
    assert relative(*(torch.autograd.grad(v.square().sum(), t)[0] for v in pair)) < 0.01


def test_a_string_is_marched_in_si_units():
    problem = pc.Problem(pc.PDE("u_tt = 160000*u_xx"), pc.ResNet(pc.Box(0, 1)), 1e-3)
    solution = pc.march(problem, {"u": "1e-3*sin(pi*x)", "u_t": 0}, progress=False)
    mode, angle = 1e-3 * (math.pi * X).sin(), 0.4 * math.pi
    expected = {"u": mode * math.cos(angle), "u_t": -400 * math.pi * mode * math.sin(angle)}
    assert_solved(solution, 1e-3, expected)


def test_each_marched_member_has_units_of_its_own():
    family = pc.Family({"u": "1", "v": f"s*{PULSE}"}, a=(0, 1), s=(0, 1))
    problem = pc.Problem(pc.PDE("u_t = 0.01*u_xx; v_t = -v_x"), RING, 0.3, family)
    found = pc.march(problem, coefficients={"a": 0, "s": [1, 1e-6]}, progress=False)
    for row, size in zip(found(LINE, 0.3, field="v"), (1, 1e-6), strict=True):
        assert relative(row, size * pulse(X - 0.3)) < 3e-3


def test_boundary_data_and_theta_are_in_the_users_units():
    pde, model = pc.PDE("u_t = 0.1*u_xx; v_t = 0.3*v_xx"), pc.ResNet(pc.Box(0, 1))
    problem = pc.Problem(pde, model, 0.5, boundary_data={"u": 1e3, "v": "1e-4*x"})
    g = {"u": "1e3", "v": "1e-4*(x + sin(pi*x))"}
    v = 1e-4 * (X + (math.pi * X).sin() * math.exp(-0.15 * math.pi**2))
    assert_solved(pc.march(problem, g, progress=False), 0.5, {"u": 1e3 + 0 * X, "v": v})
    theta = torch.randn(2, model.num_parameters, generator=seeded(), dtype=torch.float64)
    theta[1, model.head] *= 1e-5
    solution = pc.march(problem, theta=theta.flatten(), progress=False)
    start = 1e-4 * X + pc.kernels.jet(model, theta[1], LINE).value
    assert relative(solution(LINE, 0, field="v"), start) < 1e-12


@pytest.mark.parametrize("chart", ["head", "encoder"])
def test_an_operator_keeps_its_units(chart, tmp_path):
    family = pc.Family({"u": "1e3*a*sin(pi*x)", "v": "1e-3*a*sin(2*pi*x)"}, a=(1, 2))
    pde, model = pc.PDE("u_t = 0.01*u_xx; v_t = 0.05*v_xx"), pc.ResNet(pc.Box(0, 1), 10)
    options = {"chart": chart, "steps": 400 * (chart == "encoder"), "progress": False}
    pc.train(pc.Problem(pde, model, 0.5, family), **options).save(tmp_path / "operator")
    operator, a = pc.load(tmp_path / "operator"), torch.tensor(1.5, requires_grad=True)
    v = 1e-3 * (2 * math.pi * X).sin() * math.exp(-0.1 * math.pi**2)
    solution = operator.solve(coefficients={"a": a})
    assert_solved(solution, 0.5, {"v": 1.5 * v}, 0.02)
    assert relative(torch.autograd.grad(solution(LINE, 0.5, field="v") @ v, a)[0], v @ v) < 0.05
    g = {"u": "1e3*sin(pi*x)", "v": "1e-2*x*(1 - x)*sin(5*pi*x)"}
    mended = operator.solve(g, tol=0.01, progress=False)
    marched = pc.march(operator.problem, g, progress=False)
    assert mended.marched == (0,)
    assert_solved(mended, 0.5, {"v": marched(LINE, 0.5, field="v")}, 0.01)


@pytest.mark.parametrize("size", [1e-25, 1e22])
def test_an_encoder_takes_sizes_whose_squares_float32_cannot_hold(size):
    def operator(size):
        family, pde = pc.Family(f"{size}*a*sin(pi*x)", a=(1, 2)), f"0.1*u_xx - u^2/{size}"
        problem = pc.Problem(pc.PDE(pde), pc.ResNet(pc.Box(0, 1), 8), 0.5, family)
        return pc.train(problem, chart="encoder", steps=200, progress=False)

    found, plain = (operator(s).solve(coefficients={"a": 1.5}) for s in (size, 1))
    assert_solved(found, 0.5, {"u": size * plain(LINE, 0.5)}, 0.01)
    assert 0.1 < found.euler_term(0.5) / plain.euler_term(0.5) / size < 10


@pytest.mark.parametrize("units", [(1, 2.0**-20), (2.0**70, 2.0**60), (2.0**-9, 2.0**-9)])
def test_equations_in_units_are_the_same_equations(units):
    text = (
        "u_t = div((1 + v^2)*grad(u)) - u*v/(3 + abs(u)) + sqrt(u^2 + v_x^2)*x + max(u, 2*v)^1.5;"
        "v_t = tanh(u/v) - 5*v_xx/u^3 + 2^(v/u) + sin(x) + where(u > v, u_x, 1)"
    )
    equations = bind(pc.PDE(text), RING)
    draws = 0.5 + torch.rand(len(equations.needs), 2, 101, generator=seeded(), dtype=X.dtype)
    values, rest = dict(zip(equations.needs, draws, strict=True)), (LINE, LINE[:2], {})
    wholes = equations.evaluate({n: units[n[0]] * v for n, v in values.items()}, *rest)
    scaled = in_units(equations, units)
    assert set(scaled.needs) == set(equations.needs)
    for found, whole, unit in zip(scaled.evaluate(values, *rest), wholes, units, strict=True):
        assert relative(unit * found, whole) < 1e-12


@pytest.mark.parametrize(("wind", "least", "most"), [("", 1e-3, 0.03), ("- 20*u_x", 0.5, 1)])
def test_a_field_gathers_only_from_what_moves_with_it(wind, least, most):
    problem = pc.Problem(pc.PDE(f"u_t = -0.1*u {wind}; v_t = u - 20*v_x"), RING, 1.0)
    collocation = Collocation(problem, 0, CPU)
    initial = collocation.evaluate(read_request(problem, {"u": "sin(2*pi*x)", "v": 0}))
    assert least <= expected_units(collocation, initial)[1] <= most


def test_a_stated_growth_rate_gives_a_bound_in_the_users_units():
    pde, g = pc.PDE("u_t = 0.01*u_xx; v_t = -v_x"), {"u": "1e3*cos(2*pi*x)", "v": f"1e-3*{PULSE}"}
    problem = pc.Problem(pde, RING, 0.3, pc.Family(g, a=(0, 1)), growth_rate=0)
    solution = pc.march(problem, coefficients={"a": 0}, progress=False)
    u = 1e3 * (2 * math.pi * X).cos() * math.exp(-0.012 * math.pi**2)
    assert_solved(solution, 0.3, {"u": u, "v": 1e-3 * pulse(X - 0.3)})
    assert solution.estimate_kind == "bound"
    assert relative(solution(LINE, 0.3), u) < solution.error_estimate(0.3) < 5e-4


def test_an_epidemic_from_a_few_cases_is_followed_and_its_estimate_knows():
    pde = pc.PDE("S_t = 0.01*S_xx - 5e-4*S*I; I_t = 0.01*I_xx + 5e-4*S*I - 0.1*I")
    problem, g = pc.Problem(pde, RING, 25.0), {"S": 1000, "I": 0.02}

    def rates(t, y):
        return -5e-4 * y[0] * y[1], 5e-4 * y[0] * y[1] - 0.1 * y[1]

    ends = integrate.solve_ivp(rates, (0, 25), [1000, 0.02], rtol=1e-10).y[:, -1]
    assert_solved(pc.march(problem, g, progress=False), 25, {"I": ends[1] + 0 * X}, 5e-4)
    rough = pc.march(problem, g, tol=0.5, progress=False)
    assert (
        0.02 < relative(rough(LINE, 25, field="I"), ends[1] + 0 * X) < 2 * rough.error_estimate(25)
    )


def test_a_ripple_on_deep_water_is_followed():
    pde = pc.PDE("h_t = -div(h*v); v_t = -v*v_x - 9*h_x")
    g = {"h": "1 + 0.002*cos(2*pi*x)", "v": 0}
    solution = pc.march(pc.Problem(pde, RING, 0.25), g, progress=False)
    assert relative(solution(LINE, 0.25, field="v"), -0.006 * (2 * math.pi * X).sin()) < 0.01


def test_a_short_and_narrow_source_counts_for_what_it_adds():
    source = "1e-3*exp(-((t - 0.37)/0.01)^2 - ((x - 0.3)/0.01)^2)"
    problem = pc.Problem(pc.PDE(f"u_t = -u; v_t = {source}"), RING, 1.0)
    collocation = Collocation(problem, 0, CPU)
    initial = collocation.evaluate(read_request(problem, {"u": 1, "v": 0}))
    added = 1e-5 * math.pi**0.5 * (0.01 * (math.pi / 2) ** 0.5) ** 0.5
    assert 0.5 < expected_units(collocation, initial)[1] / added < 2


IGNITION = pc.Problem(
    pc.PDE("u_t = 0.01*u_xx + 1 - v; v_t = 0.01*v_xx + 8*exp(-12/u + 8)"),
    pc.ResNet(pc.Box(0, 1), 8, boundary="neumann"),
    1.0,
    pc.Family({"u": "a", "v": 0}, a=(0.45, 0.5)),
)


def ignited(a):
    def rates(t, y):
        return 1 - y[1], 8 * np.exp(-12 / y[0] + 8)

    ends = integrate.solve_ivp(rates, (0, 1), [a, 0], rtol=1e-9, atol=1e-12).y[:, -1]
    return {name: value + 0 * X for name, value in zip("uv", ends, strict=True)}


def test_a_field_that_outgrows_its_unit_gets_a_larger_one():
    for solution in (
        pc.march(IGNITION, coefficients={"a": 0.48}, progress=False),
        pc.train(IGNITION, steps=300, progress=False).solve(coefficients={"a": 0.48}),
    ):
        assert_solved(solution, 1.0, ignited(0.48), 0.02)
        assert (solution._batch.parts[0].dynamics or solution._batch.dynamics).units[1] > 0.05


def test_an_operator_flags_a_field_that_has_outgrown_its_unit():
    with (
        mock.patch.object(choice, "pilot_units", lambda own, _: own.dynamics.units),
        pytest.warns(pc.AccuracyWarning),
    ):
        operator = pc.train(IGNITION, chart="head", steps=0, progress=False)
        assert operator.solve(coefficients={"a": 0.48}).flagged


def test_a_field_that_stays_zero_or_is_only_error_gets_no_unit_of_its_own():
    problem = pc.Problem(pc.PDE("u_t = -u_x; w_t = -w_x; v_t = u - w; z_t = -z"), RING, 0.2)
    g = {"u": "sin(2*pi*x)", "w": "sin(2*pi*x)", "v": 0, "z": 0}
    solution = pc.march(problem, g, progress=False)
    assert_solved(solution, 0.2, {"u": (2 * math.pi * (X - 0.2)).sin()})
    assert solution(LINE, 0.2, field="v").abs().max() < 1e-3
