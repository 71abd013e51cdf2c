"""Every way to state a family, and parameters that are matrices."""

import math
import pickle

import numpy as np
import pytest
import torch

import pyncontrol as pc
from pyncontrol._cli import main

F64, STEPS = torch.float64, {"head": None, "encoder": 400}
ROD, X = pc.ResNet(pc.Box(0, 1)), torch.linspace(0.05, 0.95, 19, dtype=F64)[:, None]
COOLING = pc.PDE("nu*u_xx", parameters={"nu": (0.05, 0.2)})
Q = torch.tensor([[2.0, 0.5], [0.5, 1.0]], dtype=F64)
PLANE = torch.randn(200, 2, generator=torch.Generator().manual_seed(0), dtype=F64)


def error(found, exact):
    return float((found - exact).norm() / exact.norm())


def cooled(nu, t):
    return math.exp(-nu * math.pi**2 * t) * torch.sin(math.pi * X[:, 0])


def mode(x, a):
    return a[:, None] * torch.sin(math.pi * x[:, 0])


def test_each_entry_has_its_own_range():
    lows, highs = np.array([[0, 10], [-5, 3.0]]), [[1, 20], [-4, 3]]
    family = pc.Family("sum(A) + sum(b)", A=(lows, highs), b=(0, torch.tensor([1.0, 100.0])))
    drawn = family(2000, torch.Generator().manual_seed(0)).coefficients
    assert np.allclose(drawn["A"].amin(0), lows, atol=0.05)
    assert np.allclose(drawn["A"].amax(0), highs, atol=0.05)
    assert np.allclose(drawn["b"].mean(0), [0.5, 50], rtol=0.05)


def test_a_seed_draws_what_it_did():
    drawn = pc.Family("a + sum(b)", b=(0.3, 1, 2), a=(-2, 5))(9, torch.Generator().manual_seed(4))
    rng = torch.Generator().manual_seed(4)
    for name, shape, ends in (("b", (9, 2), (0.3, 1)), ("a", (9,), (-2, 5))):
        expected = torch.empty(shape, dtype=F64).uniform_(*ends, generator=rng)
        torch.testing.assert_close(drawn.coefficients[name], expected, rtol=1e-15, atol=1e-15)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"a": ([0, 1], [1, 0])}, r"a\[1\] runs from 1.0 to 0.0"),
        ({"a": ([0, 0], [1, 1, 1])}, "different shapes"),
        ({"a": ([0, 0], 1, 3)}, "different shapes"),
        ({"a": ([0, math.nan], 1)}, "NaN"),
        ({"a": ([], 1)}, "1 to 4096 entries"),
        ({"a": (0, 1, (2, 2, 2))}, "a vector or a matrix"),
        ({"a": (0, 1, (100, 100))}, "1 to 4096 entries"),
        ({"a": (0, 1), "constants": {"a": 1}}, "both a constant and a coefficient"),
        ({}, "unknown name 'a'"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        pc.Family("sum(a)", **options)


def test_a_coefficient_may_still_be_named_constants():
    assert pc.Family("constants*x", constants=(2, 2))(1)([[3.0]]).item() == 6


@pytest.fixture(scope="module")
def quadratic():
    """u_t = A:∇²u takes a·xᵀQx + b·x to the same plus 2at·A:Q."""
    pde = pc.PDE(
        "trace(dot(A, hess(u)))",
        parameters={"A": ([[0.1, 0], [0, 0.2]], [[0.3, 0.05], [0.05, 0.4]])},
    )
    ranges = {"a": (0.5, 1.5), "b": ([-1, 0], [0, 2])}
    family = pc.Family("a*dot(x, dot(Q, x)) + dot(b, x)", constants={"Q": Q}, **ranges)
    problem = pc.Problem(pde, pc.ResNet(pc.Space(2)), 0.5, family)
    return pc.train(problem, chart="encoder", steps=600, progress=False)


def test_constants_and_a_matrix_of_parameters(quadratic, tmp_path):
    matrix = torch.tensor([[0.2, 0.04], [0.01, 0.3]], dtype=F64, requires_grad=True)
    given = {"coefficients": {"a": 1.2, "b": [-0.5, 1.5]}, "parameters": {"A": matrix}}
    u = quadratic.solve(**given)(PLANE, 0.5)
    exact = 1.2 * ((PLANE @ Q * PLANE).sum(1) + (matrix * Q).sum()) + PLANE @ Q.new([-0.5, 1.5])
    assert error(u.detach(), exact.detach()) < 0.02
    assert error(torch.autograd.grad(u.mean(), matrix)[0], 1.2 * Q) < 0.15
    quadratic.save(tmp_path / "operator")
    assert pc.load(tmp_path / "operator").solve(**given)(PLANE, 0.5).equal(u)


def test_an_entry_outside_its_own_range_is_flagged(quadratic):
    matrices = torch.tensor([[0.2, 0], [0, 0.3]]).repeat(3, 1, 1)
    matrices[1, 0, 1] = 0.06
    members = {"a": 1, "b": [[-0.5, 1], [-0.5, 1], [0.1, 1]]}
    with pytest.warns(pc.AccuracyWarning):
        flagged = quadratic.solve(coefficients=members, parameters={"A": matrices}).flagged
    assert set(flagged) == {1, 2} and "parameter" in flagged[1] and "coefficient" in flagged[2]


def test_the_kernels_read_a_matrix_by_rows():
    model, text = pc.ResNet(pc.Space(2)), "dot(dot(A, x), grad(u))"
    theta = torch.linspace(-1, 1, model.num_parameters, dtype=F64)
    matrix, varying = [[1, 2], [-3, 0.5]], pc.PDE(text, parameters={"A": (-3, 3, (2, 2))})
    found = pc.kernels.gram(model, varying, theta, PLANE, parameters={"A": matrix})
    expected = pc.kernels.gram(model, pc.PDE(text, constants={"A": matrix}), theta, PLANE)
    torch.testing.assert_close(tuple(found), tuple(expected))


@pytest.mark.parametrize("chart", ["head", "encoder"])
@pytest.mark.parametrize("g", ["sin(pi*x)", lambda x: torch.sin(math.pi * x[:, 0])])
def test_a_family_of_one_member(g, chart):
    problem = pc.Problem(COOLING, ROD, 0.5, family := pc.Family(g))
    assert family(3).coefficients == {} and family(3)(X).shape == (3, len(X))
    operator = pc.train(problem, chart=chart, steps=STEPS[chart], progress=False)
    assert error(operator.solve(parameters={"nu": 0.1})(X, 0.5), cooled(0.1, 0.5)) < 0.01
    both = torch.stack([cooled(0.06, 0.5), cooled(0.18, 0.5)])
    for member in (None, family(2), "sin(pi*x)"):
        assert error(operator.solve(member, parameters={"nu": [0.06, 0.18]})(X, 0.5), both) < 0.01
    assert error(pc.march(problem, parameters={"nu": 0.1})(X, 0.5), cooled(0.1, 0.5)) < 0.002
    with pytest.raises(ValueError, match="cannot be 'a'"):
        operator.solve(coefficients={"a": 1}, parameters={"nu": 0.1})


@pytest.mark.parametrize("chart", ["head", "encoder"])
def test_a_function_as_the_family(chart, tmp_path):
    problem = pc.Problem(COOLING, ROD, 0.5, pc.Family(mode, a=(0.5, 2)))
    operator = pc.train(problem, chart=chart, steps=STEPS[chart], progress=False)
    a = torch.tensor(1.3, dtype=F64, requires_grad=True)
    given = {"coefficients": {"a": a}, "parameters": {"nu": 0.1}}
    u = operator.solve(**given)(X, 0.5)
    assert error(u.detach(), 1.3 * cooled(0.1, 0.5)) < 0.01
    assert error(torch.autograd.grad(u.sum(), a)[0], cooled(0.1, 0.5).sum()) < 0.02
    operator.save(path := tmp_path / "operator")
    for again in (pc.load(path, problem=problem), pickle.loads(pickle.dumps(operator))):
        assert again.solve(**given)(X, 0.5).equal(u)
    with pytest.raises(ValueError, match=r"needs the family.*problem=problem"):
        pc.load(path).solve(**given)


def test_a_function_trains_as_its_text_does():
    """The nonlinear F reads g's derivatives, at each member's own points."""

    def bump(x, b, a):
        return -a[:, None] * torch.exp(-(x - b[:, None]).square().sum(2) / 4)

    pde, ranges = pc.PDE("0.2*lap(u) - dot(grad(u), grad(u))/2"), {"b": (-1, 1, 2), "a": (1, 2)}
    found = []
    for g in (bump, "-a*exp(-dot(x - b, x - b)/4)"):
        problem = pc.Problem(pde, pc.ResNet(pc.Space(2)), 1.0, pc.Family(g, **ranges))
        operator = pc.train(problem, chart="encoder", steps=400, progress=False)
        solution = operator.solve(coefficients={"a": 1.5, "b": [0.3, -0.4]})
        found.append((solution(PLANE, 1.0), solution.error_estimate(1.0)))
    assert error(found[0][0], found[1][0]) < 0.01 and max(found[0][1], found[1][1]) < 0.1


def test_a_system_may_mix_functions_and_text():
    family = pc.Family({"u": mode, "v": "2*a*sin(pi*x)"}, a=(0.5, 2))
    problem = pc.Problem(pc.PDE("u_t = 0.1*u_xx; v_t = 0.2*v_xx"), ROD, 0.5, family)
    solution = pc.train(problem, chart="encoder", steps=400, progress=False).solve(
        coefficients={"a": 1}
    )
    assert error(solution(X, 0.5, field="u"), cooled(0.1, 0.5)) < 0.02
    assert error(solution(X, 0.5, field="v"), 2 * cooled(0.2, 0.5)) < 0.02


def test_a_complex_function():
    family = pc.Family(lambda x, a: (1 + 2j) * mode(x, a), a=(0.5, 2))
    problem = pc.Problem(pc.PDE("0.1*i*u_xx"), ROD, 0.5, family)
    u = pc.march(problem, coefficients={"a": 1})(X, 0.5)
    assert error(u, (1 + 2j) * np.exp(-0.05j * math.pi**2) * cooled(0, 0)) < 0.002
    with pytest.raises(TypeError, match="must be dense and real"):
        pc.march(pc.Problem(pc.PDE("u_xx"), ROD, 0.5, family), coefficients={"a": 1})


def test_a_functions_mistakes_are_named():
    with pytest.raises(ValueError, match=r"must give the shape \[19, 19\], but gave \[19\]"):
        pc.Family(lambda x, a: a * x[:, 0], a=(0, 1))(19)(X)
    by_numpy = pc.Family(lambda x, a: mode(torch.tensor(x.numpy()), a), a=(0.5, 2))
    with pytest.raises(ValueError, match="must use torch operations"):
        pc.train(pc.Problem(COOLING, ROD, 0.5, by_numpy), chart="encoder", progress=False)


def test_a_problem_file_gives_its_family_the_constants(tmp_path, capsys):
    (path := tmp_path / "rod.toml").write_text(
        'pde = "nu[0]*u_xx"\nhorizon = 0.5\nexact = "c*exp(-nu[0]*pi^2*t)*sin(pi*x)"\n'
        "[constants]\nc = 3\n[parameters]\nnu = [[0.05, 1], [0.2, 2]]\n"
        '[domain]\nlower = 0\nupper = 1\n[initials]\nexpression = "c*sin(pi*x)"\n'
    )
    operator, out = str(tmp_path / "rod.safetensors"), str(tmp_path / "u.npz")
    assert main(["train", str(path), "--out", operator, "--quiet"]) == 0
    assert main(["evaluate", operator, str(path), "--quiet"]) == 0
    assert main(["solve", operator, "--parameter", "nu=[0.1,1.5]", "--out", out]) == 0
    assert np.load(out)["u"][-1].max() == pytest.approx(3 * math.exp(-0.05 * math.pi**2), rel=1e-3)


def test_a_function_as_a_family_of_densities():
    family = pc.Family(lambda x, c: torch.exp(-(x - c[:, None]).square().sum(2)), c=(-1, 1, 2))
    model = pc.GaussianMixture(pc.Space(2), 2)
    problem = pc.Problem(pc.PDE("div(x*u) + 0.3*lap(u)"), model, 1.0, family)
    solution = pc.train(problem, steps=100, progress=False).solve(coefficients={"c": [0.5, -0.2]})
    assert error(solution.mean(1.0), Q.new([0.5, -0.2]) / math.e) < 1e-3


def test_a_members_coefficients_may_be_changed():
    g = pc.Family("a*x", a=(0, 1))(1)
    g.coefficients["a"] = torch.tensor([4.0])
    assert g([[0.5]]).item() == 2
