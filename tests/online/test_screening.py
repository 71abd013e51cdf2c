"""Problems for which no estimate holds get a warning and an infinite one, and sound ones do not."""

import math
import warnings

import pytest
import torch

import pyncontrol as pc
from pyncontrol._problem.features.singularities import fault_of
from pyncontrol._problem.problem import best_dynamics

SINE = "sin(pi*x)"


def posed(text, boundary="dirichlet", domain=None, horizon=1e-3, **options):
    model = pc.ResNet(domain or pc.Box(0, 1), 8, boundary=boundary)
    return pc.Problem(pc.PDE(text), model, horizon, **options)


def solved(problem, g):
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = pc.march(problem, g, method="euler", steps=1, progress=False)
    return solution, " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("problem", "g", "message"),
    [
        (posed("-u_xxxx"), SINE, "missing: x=0 needs 2 and has 1, x=1 needs 2"),
        (posed("u_tt = -u_xxxx"), {"u": SINE, "u_t": 0}, "x=0 needs 2 and has 1"),
        (posed("u_xx", "none"), "sin(pi*x/2)", "x=0 needs 1 and has 0, x=1 needs 1"),
        (
            posed(lambda jet: jet.laplacian, "none", conditions={"x=0": "u = 0"}),
            "x",
            ": x=1 needs 1",
        ),
        (posed("-u_x", "none"), "x", "missing: x=0 needs 1 and has 0."),
        (posed("-u*u_x", "none"), "-1 - x", "missing: x=1 needs 1 and has 0."),
        (posed("-u_xxx"), SINE, "missing: x=1 needs 2 and has 1."),
        (posed("u_t = v_x; v_t = u_x", "none"), {"u": SINE, "v": 0}, "x=0 needs 1"),
        (posed("lap(u)", "none", pc.Ball(2)), "x1", "the boundary needs 1"),
        (posed("-u_xx", "periodic"), "sin(2*pi*x)", "ill-posed"),
        (posed("u_xx", terminal=True), SINE, "ill-posed"),
        (posed("u_xx + u_x/x"), SINE, "source of F has a pole"),
        (posed("u_xx"), SINE + " + 30*exp(-((x - 0.3)/1e-5)^2)", "g has a pole, a narrow peak"),
        (posed("u_xx"), "abs(x - 0.3) < 1e-6", "g has a pole, a narrow peak"),
        (posed("lap(u)", domain=pc.Box(0, 1, 8)), "exp(-dot(x - 0.4, x - 0.4)/0.002)", "g has"),
    ],
)
def test_a_fault_is_named(problem, g, message):
    solution, said = solved(problem, g)
    assert message in said and 0 in solution.flagged
    assert solution.error_estimate(problem.horizon) == math.inf
    assert solution.estimate_kind == "indicator"


@pytest.mark.parametrize(
    ("problem", "g"),
    [
        (posed("-u_x", "none", conditions={"x=0": "u = 0"}), "x"),
        (posed("-u*u_x", "none"), "x - 0.5"),
        (posed("lap(u^2)", horizon=1e-9), "sin(pi*x)^8 - 0.003*sin(pi*x)"),
        (posed("x*(1 - x)*u_xx", "none"), "x^2"),
        (posed("-u_xx - u_xxxx - u*u_x", "periodic"), "sin(2*pi*x)"),
        (posed("lap(u^3 - u - 0.01*lap(u))", "neumann"), "cos(pi*x)"),
        (posed("-u_xxx", conditions={"x=1": "u = 0; u_x = 0"}), "x*(1 - x)^2"),
        (posed("u_t = v_x; v_t = u_x", "none", conditions={"x": "u = 0"}), {"u": SINE, "v": 0}),
        (posed("u_tt = u_xx"), {"u": SINE, "u_t": 0}),
        (posed("u_xx"), "exp(-((x - 0.5)/0.02)^2) + (0.2 < x < 0.3)"),
        (posed("lap(u)", None, pc.Space(3)), "max(exp(x1) - 1, 0)"),
    ],
)
def test_a_sound_problem_has_none(problem, g):
    assert not solved(problem, g)[0]._batch.faults


PLATE, ANNULUS = pc.Box(0, 1, 2), pc.Region(pc.Box(-1, 1, 2), "0.25 < dot(x, x) < 1")


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (posed("u_xx + 1e5*exp(-((x - 0.3)/1e-5)^2)"), "narrow peak"),
        (posed("u_xx + 1e4*exp(-((t - 0.3)/1e-4)^2)", horizon=1), "narrow peak"),
        (posed("u_xx/(x - 0.3)^2"), "pole"),
        (posed("div((2 + 1/(1 + exp(-(x - 0.5)/1e-5)))*grad(u))"), "thin layer"),
        (posed("div((1 - 0.999999*(abs(x - 0.3) < 1e-6))*grad(u))"), "jump"),
        (posed("div((1 + (dot(x, x) < 0.5))*grad(u))", domain=PLATE), "jump"),
        (posed("div((1 + (x1 > 0.5)*(x2 > 0.5))*grad(u))", domain=PLATE), "jump"),
        (posed("u_xx + lap(abs(x - 0.5))"), "jump"),
        (posed("lap(max(u, 0))"), "jump"),
        (posed("u_xx", boundary_data="abs(x - 0.5)"), "the boundary data has a jump or a kink"),
        (posed("lap(u)", domain=pc.Region(PLATE, "0.4 - abs(x1 - 0.5)")), "region's expression"),
        (posed("u_xx + (x > 0.5) + log(x) + sin(x)/x"), None),
        (posed("(1 + (x > 0.5))*u_xx + sin(16*pi*t)/(1 + x)", horizon=1), None),
        (posed("lap(abs(u)*u) + lap(abs(x - 0.5)^3) + lap(abs(x + 1))"), None),
        (posed("div((2 + tanh((x - 0.5)/0.02))*grad(u))"), None),
        (posed("div((1 + (x2 > 0.5))*grad(u))", domain=PLATE), None),
        (posed("lap(u) + u/dot(x, x)", domain=ANNULUS), None),
    ],
)
def test_what_points_miss_in_the_problem(problem, message):
    found = fault_of(best_dynamics(problem))
    assert found is None if message is None else message in found


def test_a_module_may_meet_its_conditions_by_itself():
    model = pc.ModuleModel(torch.nn.Linear(1, 1, bias=False), pc.Box(0, 1), boundary="none")
    assert not solved(pc.Problem(pc.PDE("-u_x"), model, 1e-3), "x")[0]._batch.faults


def test_an_operator_flags_it_too(tmp_path):
    problem = posed("-u_x", "none", horizon=0.1, initials=pc.Family("a*x", a=(1, 2)))
    with pytest.warns(pc.AccuracyWarning, match="x=0 needs 1"):
        pc.train(problem, progress=False).save(tmp_path / "op")
    with pytest.warns(pc.AccuracyWarning, match="x=0 needs 1"):
        solution = pc.load(tmp_path / "op").solve(coefficients={"a": torch.ones(2)}, tol=0.1)
    assert solution.error_estimate(0.1).isinf().all() and not solution.marched
