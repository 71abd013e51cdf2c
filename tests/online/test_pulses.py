"""What F does for a short time is neither stepped over nor left out of an estimate."""

import math

import numpy as np
import pytest
import torch
from helpers import LINE, relative

import pyncontrol as pc
from pyncontrol._numerics.pieces import Pieces
from pyncontrol._offline.head.galerkin import Galerkin

X, SINE = LINE[:, 0], "sin(pi*x)"
DECAYED = math.exp(-0.01 * math.pi**2) * (math.pi * X).sin()
CELLS = (np.arange(2048) + 0.5) / 2048


def pulse(centre, width):
    """Of area 1."""
    return f"exp(-((t - {centre})/{width})^2)/({width}*sqrt(pi))"


def posed(equation):
    family = pc.Family("a*sin(pi*x)", a=(0.5, 1.5))
    return pc.Problem(pc.PDE(equation), pc.ResNet(pc.Box(0, 1), 16), 1.0, family)


def in_python(jet):
    rate = (-((jet.t - 0.71) / 0.005).square()).exp() / (0.005 * math.pi**0.5)
    return 0.01 * jet.laplacian + rate * jet.value


@pytest.mark.parametrize(
    ("equation", "factor"),
    [
        (f"0.01*u_xx + {pulse(0.53, 0.01)}*exp(-0.01*pi^2*t)*sin(pi*x)", 2),
        ("0.01*u_xx + 50*(0.4 < t < 0.42)*exp(-0.01*pi^2*t)*sin(pi*x)", 2),
        (f"0.01*u_xx + {pulse(0.31, 0.01)}*u", math.e),
        (in_python, math.e),
    ],
)
def test_marching_meets_a_pulse(equation, factor):
    solution = pc.march(posed(equation), SINE, progress=False)
    error = relative(solution(X, 1.0), factor * DECAYED)
    assert error < 2e-3 and error / 2 < solution.error_estimate(1.0) < 0.02 and not solution.flagged


def test_marching_meets_a_pulse_of_boundary_data():
    """By the sine series of the response."""
    model, data = pc.ResNet(pc.Box(0, 1)), "exp(-((t - 0.6)/0.02)^2)"
    problem = pc.Problem(pc.PDE("0.1*u_xx"), model, 1.0, boundary_data=data)
    k = math.pi * torch.arange(1.0, 12, 2).double()[:, None]
    gains = 0.02 * math.pi**0.5 * (-0.04 * k**2 + (0.001 * k**2) ** 2).exp()
    truth = (0.4 * k * gains * (k * X).sin()).sum(0)
    assert relative(pc.march(problem, 0, progress=False)(X, 1.0), truth) < 1e-3


@pytest.mark.filterwarnings("ignore:.*narrow peak")
def test_marching_meets_a_pulse_at_a_members_own_time():
    pde = pc.PDE(pulse("when", 0.005) + "*u", parameters={"when": (0.1, 0.9)})
    problem = pc.Problem(pde, pc.ResNet(pc.Box(0, 1), 16), 1.0)
    solution = pc.march(problem, SINE, parameters={"when": [0.33, 0.77]}, progress=False)
    assert relative(solution(X, 1.0), math.e * (math.pi * X).sin().expand(2, -1)) < 2e-3


def test_the_estimate_sees_a_pulse_that_equal_steps_skip():
    with pytest.warns(pc.AccuracyWarning, match="Take more steps"):
        solution = pc.march(posed(in_python), SINE, method="rk4", steps=4, progress=False)
    assert 0.5 < relative(solution(X, 1.0), math.e * DECAYED) < solution.error_estimate(1.0)


def test_an_operator_follows_a_pulse():
    problem = posed(f"0.01*u_xx + {pulse(0.53, 0.03)}*exp(-0.01*pi^2*t)*sin(pi*x)")
    solution = pc.train(problem, progress=False).solve(SINE)
    assert relative(solution(X, 1.0), 2 * DECAYED) < 1e-3 and not solution.flagged


def test_training_finds_a_source_once_for_all_members(monkeypatch):
    rows, whole = [], Galerkin.__call__

    def counted(self, s, t, mu):
        rows.append(len(s))
        return whole(self, s, t, mu)

    monkeypatch.setattr(Galerkin, "__call__", counted)
    operator = pc.train(posed("0.1*u_xx + cos(9*t)*exp(-0.1*pi^2*t)*sin(pi*x)"), progress=False)
    truth = (1 + math.sin(9) / 9) * math.exp(-0.1 * math.pi**2) * (math.pi * X).sin()
    assert relative(operator.solve(SINE)(X, 1.0), truth) < 1e-3
    assert np.median(rows) == 1


@pytest.mark.parametrize("centre", np.random.default_rng(0).uniform(0.05, 0.95, 5))
def test_refined_steps_land_in_a_pulse_and_leave_the_rest_alone(centre):
    samples = np.exp(-(((CELLS - centre) / 0.004) ** 2)) + np.sin(3 * CELLS)
    pieces = Pieces.of(samples[:, None, None], 1.0)
    times = np.array(pieces.refined([0.0, 0.5, 1.0]))
    assert abs(times - centre).min() < 0.004 and (np.diff(times) > 0).all() and len(times) < 24
    assert 100 < pieces.equal_steps() <= 256


def test_smooth_and_constant_functions_are_one_piece_and_a_jump_has_no_equal_steps():
    for samples in (np.exp(CELLS), 0 * CELLS, 1 + 1e-15 * (CELLS > 0.3)):
        assert Pieces.of(samples[:, None, None], 2.0).edges == (0, 2)
    assert Pieces.of(1.0 * (CELLS > 0.3)[:, None, None], 1.0).equal_steps() == 0
