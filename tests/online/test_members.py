"""An encoder's native solve for members of its family, against the general one."""

import functools
import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import relative, seeded
from torch.autograd import forward_ad

import pyncontrol as pc
from pyncontrol._backend import autograd, rollout
from pyncontrol._expressions import graph
from pyncontrol._online import fused_trajectory
from pyncontrol._online.reduced import ReducedModel
from pyncontrol._problem.members import program_of

pytestmark = pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
F32, F64 = torch.float32, torch.float64
NU, RANGES = {"nu": (0.05, 0.3)}, {"n": (-1, 1, 3), "b": (-0.5, 0.5)}
FRONT, SPACE = "tanh(dot(n, x) + b)", pc.Space(3, scale=0.5)
MEMBER = {"coefficients": {"n": [0.6, -0.4, 0.8], "b": 0.2}, "parameters": {"nu": 0.1}}


def problem(text="nu*lap(u) + u - u^3", g=FRONT, model=None, ranges=RANGES, **options):
    pde, family = pc.PDE(text, parameters=NU), pc.Family(g, **ranges)
    return pc.Problem(pde, model or pc.ResNet(SPACE), 0.8, family, **options)


SURVEYED = {
    "fronts": problem,
    "coefficients in x and t": lambda: problem(
        "nu*u_x1x1 + 0.3*u_x2x2 + sin(nu*x1 + t)*u_x3 - x2*u_x1^2 + exp(-nu)*cos(x2)"
    ),
    "a mixed derivative": lambda: problem("nu*lap(u) + 0.05*u_x1x2"),
    "two layers": lambda: problem(model=pc.ResNet(SPACE, 10, 2)),
    "an odd width in 19-D": lambda: problem(
        "nu*lap(u)", "exp(-b*dot(x, x))", pc.ResNet(pc.Space(19, 1, 0.3), 21), {"b": (0.02, 0.05)}
    ),
    "backwards, with a rate": lambda: problem(
        "u_t + nu*lap(u) + t*u = 0", f"t*{FRONT}", terminal=True, growth_rate=0.8
    ),
    "a kink": lambda: problem("nu*lap(u) - max(u, 0)"),
    "from rest": lambda: problem("nu*lap(u) + exp(-x1^2)", "0*b", ranges={"b": (0, 1)}),
    "huge": lambda: problem("nu*lap(u) - u", f"1e25*{FRONT}"),
}
OTHERS = {
    "a system": lambda: problem("u_t = nu*lap(u) - u; w_t = 1e4*u", {"u": FRONT, "w": "0"}),
    "a box": lambda: problem(model=pc.ResNet(pc.Box(-1, 1, 3), 12, boundary="neumann")),
    "a ball": lambda: problem(g=f"(1 - dot(x, x))*{FRONT}", model=pc.ResNet(pc.Ball(3), 12)),
    "far from 0": lambda: problem(
        g="tanh(dot(n, x - 1000) + b)", model=pc.ResNet(pc.Space(3, 1000, 0.5))
    ),
}


@functools.cache
def trained(name, steps=250):
    return pc.train((SURVEYED | OTHERS)[name](), chart="encoder", steps=steps, progress=False)


def members(operator, count, seed=1):
    g = operator.problem.initials(count, seeded(seed))
    own = (g["u"] if isinstance(g, dict) else g).coefficients
    return {"coefficients": own, "parameters": {"nu": torch.linspace(0.05, 0.3, count)}}


def general(operator, **given):
    with mock.patch.object(ReducedModel, "_fused", return_value=None):
        return operator.solve(**given)


def points(operator, count=70):
    return operator.problem.model.domain.measure(None).points(count, 5).x


def each_level(monkeypatch):
    for level in pc.build_info()["simd_levels"]:
        monkeypatch.setenv("PYNCONTROL_SIMD", level)
        yield level


@pytest.mark.parametrize("name", SURVEYED | OTHERS)
def test_values_and_flags_are_those_of_the_general_solve(name, monkeypatch):
    operator = trained(name)
    given, x = members(operator, 19), points(operator).float()
    expected = general(operator, **given)
    for _ in each_level(monkeypatch):
        with mock.patch.object(ReducedModel, "_fit", side_effect=AssertionError):
            solution = operator.solve(**given, check=False)
            for field in operator.problem.pde.fields:
                for t in (0, 0.3, 0.8):
                    truth = expected(x.double(), t, field=field)
                    assert relative(solution(x.double(), t, field=field), truth) < 1e-11
                    assert relative(single := solution(x, t, field=field), truth) < 5e-5
                    assert single.dtype == F32
        fused = isinstance(solution._found.parts[0].trajectory, fused_trajectory.FusedTrajectory)
        assert fused == (name != "a ball")
        assert solution.flagged == operator.solve(**given).flagged == expected.flagged
    assert relative(solution.error_estimate(0.5), expected.error_estimate(0.5)) < 1e-5


@pytest.mark.parametrize("name", SURVEYED)
def test_the_survey_finds_the_figures_of_the_general_checks(name, monkeypatch):
    operator = trained(name)
    given = members(operator, 19)

    def doubts(solution):
        solution._batch.flagged.clear()
        return np.array(
            [solution._batch.estimate_over_limit(threshold) for threshold in (math.inf, 0)]
        )

    expected = general(operator, **given)
    small = doubts(expected) < 50  # above, the estimate levels off
    states = expected._batch.parts[0].trajectory.rollout.states
    for _ in each_level(monkeypatch):
        solution = operator.solve(**given)
        assert small.sum() > 9 and abs(doubts(solution) / doubts(expected) - 1)[small].max() < 3e-3
        assert relative(solution._batch.parts[0].trajectory.survey.states, states) < 1e-5


@pytest.mark.parametrize(
    "text",
    [
        *(f"{function}(b*x1/3 + sum(n)/8)" for function in graph.FUNCTIONS if function != "log"),
        *("log(2 + b*sin(x1))", "sqrt(exp(b*x2))*cos(b)", "max(dot(n, x), b) - min(x1, 2*b)"),
        *("(1 + b^2)^x1 + abs(x2 - b)^1.5 - (x3 + b)^3", "b/(2 + x1^2) - 3*x2/(1 + b)"),
        *(
            "b + max(n) - 2*x1*x2 + b*x3",
            "where(x1 > b, sqrt(x1 - b), sum(n)*x2)",
            "exp(x1)",
            "b",
            "2",
        ),
        "x1 + 2e8*(1 - cos(1e-4*(x2 + b)))",  # of which float32 sees only x1
    ],
)
def test_the_survey_evaluates_any_g(text, monkeypatch):
    operator, family = trained("fronts"), pc.Family(text, **RANGES)
    given, g, first = (
        members(operator, 5),
        family(5, seeded(1)),
        operator._reduced.few_points.points,
    )
    misses = general(operator, **given)(first.x, 0) - g(first.x)
    expected = first.rms_upper_limit(misses) / first.mean_square(g(first.x)).sqrt()
    monkeypatch.setattr(fused_trajectory, "family_program", lambda *_: program_of(g, 3))
    monkeypatch.setattr(operator._reduced, "_solvers", {})
    for _ in each_level(monkeypatch):
        survey = operator.solve(**given, check=False)._found.parts[0].trajectory.survey
        assert np.allclose(survey.fit_error[:, 0] / survey.norm, expected, 2e-5, equal_nan=True)
    assert expected.isfinite().any() or text.startswith("sqrt")


@pytest.mark.parametrize("steps", [60, 120, 250])
def test_a_mixed_batch_gets_the_same_flags_and_warnings(steps):
    operator = trained("fronts", steps)
    given = members(operator, 300)
    given["coefficients"]["b"][[3, 200]] = torch.tensor([0.501, 40], dtype=F64)
    found = []
    for solve in (operator.solve, functools.partial(general, operator)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            found.append((solve(**given).flagged, [str(warning.message) for warning in caught]))
    assert found[0] == found[1] and {3, 200} <= set(found[0][0])
    assert len(set(found[0][0].values())) > (steps < 250) + 1


def test_clear_members_need_nothing_but_the_kernels():
    operator = trained("fronts")
    operator.solve(**MEMBER)
    with mock.patch.object(ReducedModel, "_fit", side_effect=AssertionError):
        assert operator.solve(**MEMBER).flagged == {}


def test_a_member_with_no_finite_g_spares_its_batch():
    made = problem("nu*lap(u)", "sqrt(b)*tanh(x1)", ranges={"b": (0.5, 1)})
    operator = pc.train(made, chart="encoder", steps=200, progress=False)
    given = {"coefficients": {"b": [0.7, -1, 0.8]}, "parameters": {"nu": 0.1}}
    assert list(operator.solve(**given).flagged) == [1]
    with pytest.raises(ValueError, match="g gives NaN"):
        operator.solve(**given | {"coefficients": {"b": -1}})


def test_any_form_of_points():
    solution, x = trained("fronts").solve(**MEMBER), points(trained("fronts"))
    expected = solution(x, 0.5)
    for same in (
        x.numpy(),
        x.tolist(),
        x.T.contiguous().T,
        torch._neg_view(-x),
        torch.nn.Parameter(x),
    ):
        assert relative(solution(same, 0.5), expected) < 1e-13
    assert solution(x[:0], 0.5).shape == (0,) and solution(x[:1], 0.5) == expected[0]
    for count in (1, 17, 70):
        for dtype in (F32, F64):
            last = x[:count].to(dtype, copy=True)
            last[-1, 2] = 30
            with pytest.warns(pc.AccuracyWarning, match=f"point {count - 1}, lie far"):
                solution(last, 0.5)
            last[-1, 2] = math.nan
            with pytest.raises(ValueError, match="x has NaN"):
                solution(last, 0.5)


def test_bits_depend_on_neither_the_batch_nor_threads_nor_copies():
    operator = trained("fronts")
    given, x = members(operator, 35), points(operator).float()
    whole = operator.solve(**given)

    def alone(n):
        own = {kind: {name: v[n] for name, v in part.items()} for kind, part in given.items()}
        return operator.solve(**own)(x, 0.7)

    with ThreadPoolExecutor(3) as pool:
        assert torch.equal(torch.stack(list(pool.map(alone, range(35)))), whole(x, 0.7))
    assert torch.equal(pickle.loads(pickle.dumps(whole))(x, 0.7), whole(x, 0.7))


def test_a_solution_keeps_the_values_that_it_was_given():
    operator = trained("fronts")
    g, nu, x = operator.problem.initials(2, seeded()), np.array([0.1, 0.2]), points(operator)
    given = [{"g": g}, {"coefficients": g.coefficients}]
    expected = general(operator, g=g, parameters={"nu": nu})
    solutions = [operator.solve(**own, parameters={"nu": nu}, check=False) for own in given]
    kept = operator.solve(g, parameters={"nu": nu}).error_estimate(0.8)
    g.coefficients["b"] += 1
    nu += 1
    for solution in solutions:
        assert relative(solution(x, 0.8), expected(x, 0.8)) < 1e-12
        assert torch.equal(solution.error_estimate(0.8), kept)


def test_no_mode_of_torch_loses_a_derivative_or_a_value():
    operator, x = trained("fronts"), points(trained("fronts"))

    def solved(nu, x=x):
        return operator.solve(coefficients=MEMBER["coefficients"], parameters={"nu": nu})(x, 0.8)

    nu = torch.tensor(0.1, dtype=F64)
    expected = solved(nu)
    with torch.inference_mode():
        assert torch.equal(kept := solved(nu), expected) and not kept.is_inference()
    with torch.device("meta"):
        assert torch.equal(solved(nu), expected)
    slope = torch.func.grad(lambda x: solved(nu, x).sum())(x)
    with forward_ad.dual_level():
        rate = forward_ad.unpack_dual(solved(nu, forward_ad.make_dual(x, torch.ones_like(x))))
        assert relative(rate.tangent, slope.sum(1)) < 1e-12


def leaves_of(given):
    parts = given["coefficients"], given["parameters"]
    for part in parts:
        part.update({name: value.double().requires_grad_() for name, value in part.items()})
    return [value for part in parts for value in part.values()]


@pytest.mark.parametrize("count", [1, 16, 19])
@pytest.mark.parametrize("name", ["fronts", "two layers", "huge", "a system", "a box"])
def test_native_gradients_are_autograds(name, count):
    operator = trained(name)
    given, field = members(operator, count), operator.problem.pde.fields[-1]
    inputs = [*leaves_of(given), x := points(operator).requires_grad_()]
    weights = torch.randn(count, len(x), generator=seeded(), dtype=F64)
    native, expected = operator.solve(**given, check=False), general(operator, **given)
    for t in (0.0, 0.3, 0.8):
        whole = expected(x, t, field=field)
        truth = torch.autograd.grad(
            whole, inputs, weights, create_graph=True, materialize_grads=True
        )
        with (
            mock.patch.object(rollout, "_on_tensors", side_effect=AssertionError),
            mock.patch.object(autograd, "derivatives", side_effect=AssertionError),
        ):
            values = native(x, t, field=field)
            found = torch.autograd.grad(values, inputs, weights, materialize_grads=True)
        assert all((a - b).norm() <= 1e-9 * b.norm() for a, b in zip(found, truth, strict=True))


def test_higher_and_batched_derivatives_and_points_that_depend_on_the_solution():
    operator = trained("fronts")
    x = points(operator, 4)

    def solved(solve, x, b, nu):
        solution = solve(coefficients=MEMBER["coefficients"] | {"b": b}, parameters={"nu": nu})
        return solution(x + solution(x, 0.2)[:, None] / 4, 0.7)

    inputs = x, torch.tensor(0.1, dtype=F64), torch.tensor(0.2, dtype=F64)
    ours, theirs = (
        functools.partial(solved, s) for s in (operator.solve, functools.partial(general, operator))
    )
    for derivative in (
        lambda f: torch.autograd.functional.jacobian(f, inputs, vectorize=True),
        lambda f: torch.autograd.functional.hessian(lambda *a: f(*a).sum(), inputs)[1],
        lambda f: [torch.autograd.functional.hessian(lambda x: f(x, *inputs[1:]).sum(), x)],
        lambda f: torch.func.jacrev(f, (0, 1, 2))(*inputs),
    ):
        assert max(map(relative, derivative(ours), derivative(theirs))) < 1e-9
    single = [part.float().requires_grad_() for part in inputs]
    found, truth = (torch.autograd.grad(f(*single).sum(), single) for f in (ours, theirs))
    assert max(map(relative, found, truth)) < 1e-4 and found[0].dtype == F32
    assert torch.autograd.grad(ours(single[0][:0], *single[1:]).sum(), single[1])[0] == 0
