"""Heads whose error varies widely over the family, and stiff ones whose loss overstates it."""

import math

import pytest
import torch
from helpers import LINE, relative, seeded
from scipy import special

import pyncontrol as pc

pytestmark = pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
ROD = pc.ResNet(pc.Box(0, 1))


def burgers(a, nu, t):
    """From a·sin πx, by Cole and Hopf's series."""
    k = torch.arange(200, dtype=torch.float64)
    modes = torch.from_numpy(special.ive(k.numpy(), a / (2 * math.pi * nu)))
    modes = modes * (1 + (k > 0)) * (-nu * (math.pi * k) ** 2 * t).exp()
    return (
        2
        * math.pi
        * nu
        * ((math.pi * LINE * k).sin() @ (k * modes))
        / ((math.pi * LINE * k).cos() @ modes)
    )


def test_the_basis_follows_the_few_members_that_steepen():
    pde, family = pc.PDE("0.015*u_xx - u*u_x"), pc.Family("a^3*sin(pi*x)", a=(0, 1))
    operator = pc.train(pc.Problem(pde, ROD, 0.6, family), chart="head", progress=False)
    found = operator.solve(coefficients={"a": 0.97})(LINE, 0.6)
    assert relative(found, burgers(0.97**3, 0.015, 0.6)) < 3e-3


def test_a_rare_value_of_a_parameter_is_flagged_if_its_answer_is_wrong():
    pde = pc.PDE("nu*u_xx - v*u_x", parameters={"nu": (0.003, 0.3), "v": (-1, 1)})
    family = pc.Family("a*sin(pi*x) + b*sin(2*pi*x)", a=(-1, 1), b=(-1, 1))
    operator = pc.train(pc.Problem(pde, ROD, 0.5, family), progress=False)
    operator._reduced.estimate_over_limit = 0  # as if training had met no such member
    given = {"coefficients": {"a": 1, "b": 0.5}, "parameters": {"nu": [0.1, 0.005], "v": -0.9}}
    solution, marched = operator.solve(**given), pc.march(operator.problem, **given, progress=False)
    errors = list(map(relative, solution(LINE, 0.5), marched(LINE, 0.5)))
    assert errors[0] < 0.01 and errors[1] > 0.2 and list(solution.flagged) == [1]


def test_a_stiff_field_that_follows_galerkin_takes_few_steps():
    family = pc.Family("0.3 + a*exp(-((x - c)/0.15)^2)", a=(0.3, 1), c=(0.3, 0.7))
    model = pc.ResNet(pc.Box(0, 1), boundary="neumann")
    problem = pc.Problem(pc.PDE("div(u*grad(u))"), model, 0.1, family)
    operator, g = pc.train(problem, progress=False), family(3, seeded(1))
    assert operator.history[-1]["step"] <= 300 and operator.history[-1]["validation"] > 1e-8
    marched = pc.march(problem, g, progress=False)
    assert relative(operator.solve(g)(LINE, 0.1), marched(LINE, 0.1)) < 5e-4
