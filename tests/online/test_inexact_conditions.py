import math

import pytest
import torch
from helpers import LINE, relative
from scipy import optimize, special

import pyncontrol as pc

QUIET, HEAT, ROD = {"progress": False}, pc.PDE("lap(u)"), pc.Box(0, 1)
RADIATION = {"x=0": "u_x = 0", "x=1": "-u_x = u^4 - 0.3^4"}


def test_radiation():
    solution = pc.march(pc.Problem(HEAT, ROD, 0.5, conditions=RADIATION), 1, **QUIET)
    assert solution([0, 1], 0.5).tolist() == pytest.approx([0.8622, 0.72], rel=5e-4)
    assert not solution.flagged


def test_a_misfit_on_the_boundary_counts_in_the_estimate(monkeypatch):
    monkeypatch.setattr("pyncontrol._online.marching.linearisation._WALL", 1e-9)
    with pytest.warns(pc.AccuracyWarning, match="estimate is large"):
        solution = pc.march(pc.Problem(HEAT, ROD, 0.5, conditions=RADIATION), 1, **QUIET)
    assert solution.error_estimate(0.5) > abs(solution([1], 0.5) - 0.72) > 0.01


def test_a_robin_factor_that_is_a_parameter():
    pde, conditions = (
        pc.PDE("u_xx", parameters={"h": (1, 3)}),
        {"x=0": "u = 0", "x=1": "u_n + h*u = 0"},
    )
    family = pc.Family("sin(k*x)", k=(2.0, 2.5))
    operator = pc.train(
        pc.Problem(pde, ROD, 0.2, family, conditions=conditions), steps=1200, **QUIET
    )
    k = optimize.brentq(lambda k: k * math.cos(k) + 2 * math.sin(k), 2, 3)
    solution = operator.solve(coefficients={"k": k}, parameters={"h": 2})
    assert relative(solution(LINE, 0.2), (k * LINE[:, 0]).sin() * math.exp(-0.2 * k * k)) < 0.01
    assert solution([0], 0.2) == 0


def test_a_cantilever():
    k, conditions = 1.87510407, {"x=0": "u = 0; u_x = 0", "x=1": "u_xx = 0; u_xxx = 0"}
    mode = f"cosh({k}*x) - cos({k}*x) - 0.734095514*(sinh({k}*x) - sin({k}*x))"
    problem = pc.Problem(pc.PDE("u_tt = -u_xxxx"), ROD, 0.3, conditions=conditions)
    solution = pc.march(problem, {"u": mode, "u_t": 0}, **QUIET)
    assert solution([1], 0.3) == pytest.approx(2 * math.cos(0.3 * k * k), rel=5e-3)


def test_newton_cooling_of_a_disc():
    k = optimize.brentq(lambda k: 3 * special.j0(k) - k * special.j1(k), 1, 2.4)
    problem = pc.Problem(
        HEAT, pc.ResNet(pc.Ball(2), 12), 0.2, conditions={"boundary": "u_n + 3*u = 0"}
    )
    solution = pc.march(problem, lambda x: special.j0(k * x.norm(dim=1)), **QUIET)
    found = solution(torch.cat([0.6 * LINE, -0.8 * LINE], 1), 0.2)
    assert relative(found, special.j0(k * LINE[:, 0]) * math.exp(-0.2 * k * k)) < 2e-3


def test_a_value_on_a_ball_stays_exact():
    problem = pc.Problem(HEAT, pc.ResNet(pc.Ball(2), 8), 0.1, conditions={"boundary": "2*u = x1"})
    assert pc.march(problem, "x1/2", **QUIET)([[0.6, 0.8]], 0.1) == pytest.approx(0.3, abs=1e-12)


def test_a_pole_that_the_conditions_cancel_is_no_fault():
    problem = pc.Problem(pc.PDE("div(x^2*grad(u))/x^2"), ROD, 0.1, conditions={"x=0": "u_x = 0"})
    solution = pc.march(problem, lambda x: x[:, 0].sinc(), **QUIET)
    assert not solution.flagged and solution.error_estimate(0.1) < 0.01
    assert relative(solution(LINE, 0.1), LINE[:, 0].sinc() * math.exp(-0.1 * math.pi**2)) < 2e-3
