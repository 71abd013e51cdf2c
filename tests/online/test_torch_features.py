"""A solution among torch's own features, and after its caller has changed the inputs."""

import math

import pytest
import torch
from helpers import LINE, heat_modes, line_problem, relative

import pyncontrol as pc

MIDDLE = torch.tensor([[0.5]], dtype=torch.float64)
DECAY = math.exp(-0.1 * math.pi**2)


@pytest.fixture(scope="module")
def rod():
    family = pc.Family("c + a*sin(pi*x)", c=(0, 2), a=(0.2, 2.5))
    pde = pc.PDE("nu*u_xx", parameters={"nu": (0.05, 0.2)})
    problem = pc.Problem(pde, pc.ResNet(pc.Box(0, 1)), 1.0, family, boundary_data="c")
    return pc.train(problem, chart="head", progress=False)


@pytest.fixture
def nu():
    return torch.tensor(0.1, dtype=torch.float64, requires_grad=True)


def test_later_changes_do_not_alter_a_solution(rod, nu):
    solutions, sine = [], (math.pi * LINE[:, 0]).sin()
    for a in (0.5, 1, 2):
        samples, member = pc.Samples(LINE, 1 + a * sine), rod.problem.initials(1)
        member.coefficients["a"][:], member.coefficients["c"][:] = a, 1
        for g in (lambda x: 1 + a * (math.pi * x).sin(), samples, member):  # noqa: B023
            solutions.append((a, rod.solve(g, parameters={"nu": nu})))
        samples.values *= 3
        member.coefficients["a"] *= 3
    with torch.no_grad():
        nu *= 2
    for size, solution in solutions:
        assert solution(MIDDLE, 1.0).item() == pytest.approx(1 + size * DECAY, 1e-3)


def test_a_march_keeps_the_estimate_of_its_own_function():
    rate = [0.1]
    problem = line_problem(lambda jet: rate[0] * jet.laplacian)
    solution = pc.march(problem, "sin(pi*x)", progress=False)
    rate[0] = 5.0
    assert solution.error_estimate(0.5) < 0.01


def test_a_g_that_holds_a_tracked_tensor(rod, nu):
    a = torch.tensor(1.0, requires_grad=True)
    solution = rod.solve(lambda x: 1 + a * (math.pi * x).sin(), parameters={"nu": nu})
    solution(MIDDLE, 1.0).backward()
    assert nu.grad.item() == pytest.approx(-(math.pi**2) * DECAY, 1e-3)


def test_a_list_of_tensors_is_a_batch(rod, nu):
    a = torch.tensor(2.0, requires_grad=True)
    solution = rod.solve(coefficients={"a": [a, 1.0], "c": 1}, parameters={"nu": [nu, nu]})
    solution(MIDDLE, 1.0).sum().backward()
    assert a.grad.item() == pytest.approx(DECAY, 1e-3)
    assert nu.grad.item() == pytest.approx(-3 * math.pi**2 * DECAY, 1e-3)


def test_there_is_no_second_derivative_in_time(rod, nu):
    solution = rod.solve(coefficients={"a": 1, "c": 1}, parameters={"nu": nu})
    t = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    (rate,) = torch.autograd.grad(solution(MIDDLE, t), t, create_graph=True)
    assert rate.item() == pytest.approx(-0.1 * math.pi**2 * DECAY**0.5, 1e-3)
    with pytest.raises(RuntimeError, match="no second one"):
        torch.autograd.grad(rate, t, retain_graph=True)
    with pytest.warns(pc.AccuracyWarning, match="t.grad is NaN"):
        rate.backward()
    mixed = -(math.pi**2) * DECAY**0.5 * (1 - 0.05 * math.pi**2)
    assert t.grad.isnan() and nu.grad.item() == pytest.approx(mixed, 5e-3)


@pytest.mark.parametrize("outer", [torch.func.grad, torch.func.jacfwd])
@pytest.mark.parametrize("inner", [torch.func.grad, torch.func.jacfwd])
def test_nor_under_torch_func(heat_operator, outer, inner):
    solution, t = heat_operator.solve("sin(pi*x)"), torch.tensor(0.5, dtype=torch.float64)
    rate = inner(lambda t: solution(MIDDLE, t)[0])
    assert rate(t).item() == pytest.approx(-0.1 * math.pi**2 * DECAY**0.5, 1e-3)
    with pytest.raises(RuntimeError, match="no second one"):
        outer(rate)(t)


def test_a_densitys_moments_have_a_first_derivative_in_time():
    model = pc.GaussianMixture(pc.Space(2), 1)
    problem = pc.Problem(pc.PDE("div(x*u) + 0.2*lap(u)"), model, 1.0)
    solution = pc.march(problem, "exp(-dot(x - 1, x - 1))", progress=False)
    t = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    (rate,) = torch.autograd.grad(solution.mean(t)[0] + t**2, t, create_graph=True)
    assert rate.item() == pytest.approx(1 - math.exp(-0.5), 5e-3)
    with pytest.raises(RuntimeError, match="no second one"):
        torch.autograd.grad(rate, t)


@pytest.mark.filterwarnings("ignore")
def test_jit_cannot_trace_native_calls(heat_operator):
    solution, model = heat_operator.solve("sin(pi*x)"), heat_operator.problem.model
    theta = torch.ones(model.num_parameters).double()
    for function in (lambda x: solution(x, 0.5), lambda x: pc.kernels.jet(model, theta, x).value):
        with pytest.raises(RuntimeError, match="torch.jit.trace cannot record"):
            torch.jit.trace(function, LINE)


@pytest.mark.parametrize("chart", ["head", "encoder"])
def test_autocast_changes_nothing(chart):
    def work():
        operator = pc.train(line_problem(), chart=chart, steps=300, progress=False)
        solution = operator.solve(coefficients={"a": 1, "b": 0.5})
        return solution(LINE.float(), 0.5), solution.error_estimate(0.5)

    with torch.autocast("cpu"):
        found = work()
    assert all(map(torch.equal, found, work()))


def test_many_members_are_solved_in_pieces(heat_operator):
    weights = torch.rand(9000, 2, generator=torch.Generator().manual_seed(0)).double() / 2 + 0.5
    weights[-1, 0] = 5
    with pytest.warns(pc.AccuracyWarning):
        solution = heat_operator.solve(coefficients=dict(zip("ab", weights.T, strict=True)))
    assert relative(solution(LINE, 0.5), heat_modes(LINE, 0.5, weights)) < 1e-3
    assert list(solution.flagged) == [8999]
