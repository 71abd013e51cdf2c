"""Textbook boundary problems, against exact or independent answers. bench/boundaries.py has them
all by both routes; the operators here are those that train in seconds."""

import math
import pickle

import boundary_cases as cases
import pytest
import torch
from helpers import LINE, relative, seeded

import pyncontrol as pc

QUIET = {"progress": False}
PI, ROD, Y = math.pi, pc.Box(0, 1), LINE[:, 0]
pytestmark = [
    pytest.mark.filterwarnings("error::pyncontrol.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore:.*fits it poorly"),
]


def rod(text, horizon, boundary="none", initials=None, **options):
    pde = text if isinstance(text, pc.PDE) else pc.PDE(text)
    return pc.Problem(pde, pc.ResNet(ROD, boundary=boundary), horizon, initials, **options)


@pytest.mark.parametrize("name", [n for n in cases.MAKERS if n != "annulus"])
def test_marching(name):
    case = cases.case(name)
    solution = pc.march(case.problem, coefficients=case.member, **QUIET)
    error = cases.error(case, solution, case.member)
    assert error < 0.005 and error < solution.error_estimate(case.problem.horizon)


def test_marching_on_an_annulus(tmp_path):
    case = cases.case("annulus")
    model = pc.ResNet(case.problem.model.box, 64)
    problem = pc.Problem(case.problem.pde, model, case.problem.horizon, case.problem.initials)
    solution = pc.march(problem, coefficients=case.member, **QUIET)
    assert cases.error(case, solution, case.member) < 0.005
    image = solution.plot(tmp_path / "u.png").axes[0].images[0].get_array()
    assert image.mask[48, 48] and image.mask[0, 0] and not image.mask[48, 12]
    with pytest.raises(ValueError, match="1 points outside Region.*point 1"):
        solution([[0.5, 0], [0.1, 0.1]], 0.0)


@pytest.mark.parametrize("name", ["insulated end", "Robin end", "insulated ramp", "two materials"])
def test_an_operator_and_its_file(name, tmp_path):
    case, member = cases.case(name), {"a": 0.8, "b": 0.3}
    chart = "head" if name == "two materials" else "auto"  # its trial of an encoder takes long
    operator = pc.train(case.problem, chart=chart, **QUIET)
    operator.save(tmp_path / "op")
    solution = operator.solve(coefficients=member)
    assert cases.error(case, solution, member) < 0.01
    for other in (
        pc.load(tmp_path / "op").solve(coefficients=member),
        pc.load(tmp_path / "op", problem=case.problem).solve(coefficients=member),
        pickle.loads(pickle.dumps(solution)),
    ):
        assert other(LINE, 0.01).equal(solution(LINE, 0.01))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("name", "most"), [("annulus", 2e-4), ("insulated ramp", 7e-4)])
def test_an_operator_is_accurate_on_every_seed(name, most, seed):
    """The first needs a constant in its basis, and the second a trunk that keeps its progress."""
    case, member = cases.case(name), {"a": 0.8, "b": 0.3}
    solution = pc.train(case.problem, seed=seed, **QUIET).solve(coefficients=member)
    assert cases.error(case, solution, member) < most


@pytest.mark.parametrize("step", ["sign(x - 0.5)", "tanh((x - 0.5)/1e-5)", "where(x < 0.5, -1, 1)"])
def test_two_materials(step):
    problem = rod(f"div((2 + {step})*grad(u))", 2.0, "dirichlet", boundary_data="x")
    solution = pc.march(problem, "x", **QUIET)
    assert solution([0.5], 2.0).item() == pytest.approx(0.75, abs=1e-3)
    assert solution.estimate_kind == "indicator"
    at_rest = pc.march(problem, theta=torch.zeros(144), **QUIET)  # θ is the stated model's
    assert relative(at_rest(LINE, 2.0), solution(LINE, 2.0)) < 1e-3


def test_a_layered_wall_with_a_robin_end():
    """The flux is the same in each layer, so the resistances 0.3/1, 0.3/5, 0.4/1 and 1/2 add."""
    text = "(1 + (x > 0.3))*T_t = div((1 + 4*(0.3 < x < 0.6))*grad(T))"
    problem = rod(text, 20.0, conditions={"x=0": "T = 1", "x=1": "-T_x = 2*T"})
    found = pc.march(problem, "1 - x", **QUIET)([0.3, 0.6, 1.0], 20.0)
    assert relative(found, 1 - torch.tensor([0.3, 0.36, 0.76]) / 1.26) < 1e-3


@pytest.mark.parametrize("offset", [0, 300])
def test_an_initial_value_may_break_its_condition(offset):
    problem = rod("u_xx", 0.02, "dirichlet", boundary_data=offset)
    truth = 20 * cases.quenched()[1](LINE, 0.02, 1, 0)
    assert relative(pc.march(problem, offset + 20, **QUIET)(LINE, 0.02) - offset, truth) < 0.005


def test_each_field_has_its_own_conditions():
    family = pc.Family({"u": "a*sin(pi*x)", "v": "b*cos(pi*x)"}, a=(0.5, 1), b=(0.5, 1))
    text, conditions = "u_t = 0.1*u_xx + v_x/pi; v_t = 0.1*v_xx", {"x": "u = 0; v_x = 0"}
    problem, member = rod(text, 0.5, initials=family, conditions=conditions), {"a": 0.9, "b": 0.6}
    decay = math.exp(-0.05 * PI**2)
    for solution in (
        pc.march(problem, coefficients=member, **QUIET),
        pc.train(problem, steps=400, **QUIET).solve(coefficients=member),
    ):
        assert relative(solution(LINE, 0.5), 0.6 * decay * (PI * Y).sin()) < 0.01
        assert relative(solution(LINE, 0.5, field="v"), 0.6 * decay * (PI * Y).cos()) < 0.01
    with pytest.raises(ValueError, match="share no linear basis"):
        pc.train(problem, chart="head")


def test_a_terminal_condition():
    """u_t + 0.1·u_xx + t = 0, from u(1) = x², with times as they are written."""
    exact = "x^2 + 0.2*(1 - t) + (1 - t^2)/2"
    problem = rod("u_t + 0.1*u_xx + t = 0", 1.0, "dirichlet", boundary_data=exact, terminal=True)
    solution, t = pc.march(problem, "x^2 + sin(pi*x)", **QUIET), torch.tensor(0.25).requires_grad_()
    wave = math.exp(-0.075 * PI**2)
    assert relative(solution(LINE, 1.0), Y**2 + (PI * Y).sin()) < 1e-3
    assert relative(solution(LINE, 0.25), Y**2 + 0.61875 + wave * (PI * Y).sin()) < 1e-3
    solution([0.5], t).sum().backward()
    assert t.grad.item() == pytest.approx(0.1 * PI**2 * wave - 0.45, abs=5e-3)
    assert solution.error_estimate(1.0) < solution.error_estimate(0.0)


def test_complex_fields_in_every_form(tmp_path):
    family = pc.Family("a*exp(2*pi*i*x)", a=(0.5, 1))
    operator = pc.train(rod("i*u_t = -0.05*u_xx", 0.5, "periodic", family), **QUIET)
    truth = (2j * PI * Y - 0.1j * PI**2).exp()
    for g in ("exp(2j*pi*x)", lambda x: (2j * PI * x[:, 0]).exp()):
        solution = operator.solve(g)
        assert (solution(LINE, 0.5) - truth).abs().max() < 1e-3
    assert solution(LINE, 0.5, field="u.imag").equal(solution(LINE, 0.5).imag)
    solution.save(tmp_path / "u.csv", LINE)
    assert (tmp_path / "u.csv").read_text().startswith("initial,t,x1,u.real,u.imag\n")
    assert solution.plot().axes[0].get_ylabel() == "|u|"
    with pytest.raises(ValueError, match="its fields are real"):
        pc.march(rod("u_xx", 1.0, "periodic"), family(1, seeded()))
