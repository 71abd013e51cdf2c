"""A small variation on a large constant."""

import math

import pytest
import torch
from helpers import LINE, relative

import pyncontrol as pc

PULSE = "0.1*u_xx + 30*{shape}*exp(-((t - 0.3)/0.02)^2)"
DECAY = 0.4 * math.pi**2
HEAT = 30 * 0.02 * math.pi**0.5 * math.exp(-0.2 * DECAY + (0.01 * DECAY) ** 2)  # left at t = 0.5


def rod(insulated, offset=300):
    shape = "cos(2*pi*x)" if insulated else "sin(2*pi*x)"
    family = pc.Family(f"{offset} + a*{shape}", a=(-0.1, 0.1))
    model = pc.ResNet(pc.Box(0, 1), boundary="neumann" if insulated else "dirichlet")
    data = None if insulated else offset
    return pc.Problem(pc.PDE(PULSE.format(shape=shape)), model, 0.5, family, boundary_data=data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("insulated", [False, True])
@pytest.mark.parametrize("offset", [300, 101_325])
def test_a_pulse_on_a_warm_rod(tmp_path, insulated, offset):
    problem, angle = rod(insulated, offset), 2 * math.pi * LINE[:, 0]
    pc.train(problem, progress=False).save(tmp_path / "rod")
    for solution in (pc.march(problem, offset), pc.load(tmp_path / "rod").solve(offset)):
        rise = solution(LINE, 0.5) - offset
        assert relative(rise, HEAT * (angle.cos() if insulated else angle.sin())) < 0.01


def test_an_error_that_hides_the_variation_is_flagged():
    model = pc.ResNet(pc.Box(0, 1), 2, boundary="neumann")
    with pytest.warns(pc.AccuracyWarning, match="estimate is large"):
        solution = pc.march(pc.Problem(pc.PDE("1e-3*u_xx"), model, 0.1), "300 + cos(9*pi*x)")
    assert solution.error_estimate(0.1) < 0.01 and solution.flagged


def test_an_encoder_flags_it_too():
    family = pc.Family("a + 0.02*sin(5*dot(n, x))", a=(1, 2), n=(-2, 2, 4))
    problem = pc.Problem(pc.PDE("1e-3*lap(u)"), pc.ResNet(pc.Space(4)), 0.1, family)
    with pytest.warns(pc.AccuracyWarning, match="estimate is large"):
        operator = pc.train(problem, chart="encoder", steps=400, progress=False)
        solution = operator.solve(coefficients={"a": 1.5, "n": torch.full((4,), 1.5)})
    assert solution.error_estimate(0.1) < 0.05 and solution.flagged


@pytest.mark.filterwarnings("error")
def test_a_constant_solution_is_not_flagged():
    model = pc.ResNet(pc.Box(0, 1), boundary="periodic")
    solution = pc.march(pc.Problem(pc.PDE("u_xx + u - u^3"), model, 1.0), 1)
    assert relative(solution(LINE, 1.0), torch.ones(len(LINE))) < 1e-9
