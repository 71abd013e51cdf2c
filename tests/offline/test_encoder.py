"""The encoder's chart, PDE parameters, all of space, and gradients through a solve."""

import copy
import math
import pickle
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import CPU, LINE, heat_modes, interrupted_at, line_problem, relative, seeded

import pyncontrol as pc
from pyncontrol._backend import native
from pyncontrol._backend.base import Backend
from pyncontrol._offline.choice import reduce
from pyncontrol._offline.encoder.network import OnMeasure
from pyncontrol._offline.recipe import Recipe
from pyncontrol._problem.initial.collocation import Collocation

F64 = torch.float64
X = 0.5 * torch.randn(400, 3, generator=seeded(), dtype=F64)
MEMBER = {"n": [0.6, -0.4, 0.8], "b": 0.2}
TEXT = "erf(0.6*x1 - 0.4*x2 + 0.8*x3 + 0.2)"


def front_problem():
    pde = pc.PDE("nu*lap(u) - 0.6*t*u_x1", parameters={"nu": (0.05, 0.3)})
    family = pc.Family("erf(dot(n, x) + b)", n=(-1, 1, 3), b=(-0.5, 0.5))
    return pc.Problem(pde, pc.ResNet(pc.Space(3, scale=0.5)), 1.0, family)


def front(x, t, n, b, nu):
    n, b, nu = (torch.as_tensor(a, dtype=F64) for a in (n, b, nu))
    z = n @ x.T + (b - 0.3 * t * t * n[..., 0])[..., None]
    return (z / (1 + 4 * nu * t * n.square().sum(-1)).sqrt()[..., None]).erf()


@pytest.fixture(scope="module")
def fronts():
    return pc.train(front_problem(), steps=1000, progress=False)


@pytest.fixture(scope="module")
def rod():
    pde = pc.PDE("nu*u_xx - exp(k)*u", parameters={"nu": (0.02, 0.2), "k": (-1, 1)})
    return pc.train(
        pc.Problem(pde, line_problem().model, 0.5, line_problem().initials), progress=False
    )


def cooled(x, t, a, b, nu, k):
    return (-t * k.exp()).exp() * heat_modes(x, 10 * nu * t, torch.stack([a, b]))


@pytest.mark.filterwarnings("error")
def test_a_nonlinear_family_gets_an_encoder_and_is_solved(fronts):
    g, nu = fronts.problem.initials(50, seeded(1)), torch.linspace(0.05, 0.3, 50, dtype=F64)
    solution = fronts.solve(coefficients=g.coefficients, parameters={"nu": nu})
    truth = front(X, 1.0, **g.coefficients, nu=nu)
    errors = (solution(X, 1.0) - truth).norm(dim=1) / truth.norm(dim=1)
    assert fronts.chart == "encoder" and errors.mean() < 0.01 < 0.15 < relative(g(X), truth)
    assert 1 < (solution.error_estimate(1.0) / errors).median() < 10
    assert (solution.estimate_kind, solution.estimate_region) == ("indicator", "x ~ N(0, 0.5²)")
    assert torch.equal(fronts.solve(g, parameters={"nu": nu})(X, 1.0), solution(X, 1.0))


@pytest.mark.filterwarnings("error")
def test_any_form_of_g_is_fitted_through_the_encoder(fronts):
    points, truth = (
        0.7 * torch.randn(200, 3, generator=seeded(2)).double(),
        front(X, 1.0, **MEMBER, nu=0.1),
    )
    direct = relative(fronts.solve(coefficients=MEMBER, parameters={"nu": 0.1})(X, 1.0), truth)

    def g(x):
        return front(x, 0, **MEMBER, nu=0)

    for form in (TEXT, g, pc.Samples(points, g(points))):
        assert relative(fronts.solve(form, parameters={"nu": 0.1})(X, 1.0), truth) < 2 * direct


def test_shapes_of_coefficients_and_parameters(fronts):
    def shape(nu, **changes):
        return fronts.solve(coefficients=MEMBER | changes, parameters={"nu": nu})(X, 0.5).shape[:-1]

    assert shape(0.1) == shape(torch.tensor(0.1), n=np.zeros(3) + 0.5) == ()
    assert shape([0.1]) == (1,) and shape([0.1, 0.2]) == shape(0.1, b=np.zeros(2)) == (2,)
    assert shape(0.1, n=0.5 * torch.ones(3, 3)) == (3,)
    assert fronts.solve(TEXT, parameters={"nu": [0.1, 0.2]})(X, 0.5).shape == (2, 400)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": None}, "parameter nu has no value.*from 0.05 to 0.3"),
        ({"parameters": {"nu": math.nan}}, "nu has NaN"),
        ({"parameters": {"nu": 0.1, "rho": 1}}, "cannot be 'rho'"),
        ({"coefficients": {"b": 0}}, "coefficient n has no value"),
        ({"coefficients": {"n": [1, 0], "b": 0}}, r"n must have shape \[3\]"),
        (
            {"coefficients": MEMBER | {"b": [0, 0]}, "parameters": {"nu": [0.1] * 3}},
            "different numbers",
        ),
        ({"g": TEXT}, "give only one"),
    ],
)
def test_bad_coefficients_and_parameters(fronts, arguments, message):
    with pytest.raises(ValueError, match=message):
        fronts.solve(**{"coefficients": MEMBER, "parameters": {"nu": 0.1}} | arguments)


def test_what_is_outside_is_flagged(fronts, rod):
    with pytest.warns(pc.AccuracyWarning) as caught:
        given = {
            "coefficients": MEMBER | {"b": [0, 0.51, 0]},
            "parameters": {"nu": [0.3, 0.1, 0.31]},
        }
        assert list(fronts.solve(**given).flagged) == [1, 2]
        assert fronts.solve("sin(3*x1)*x2", parameters={"nu": 0.1}).flagged
        assert rod.solve("sin(pi*x)", parameters={"nu": 0.1, "k": 1.1}).flagged
        fronts.solve(TEXT, parameters={"nu": 0.1})([[0.0, 0, 0], [9, 0, 0]], 1.0)
    text = " ".join(str(warning.message) for warning in caught)
    assert "1: a coefficient is outside" in text and "2: a parameter is outside" in text
    assert "point 1, lie far outside x ~ N(0, 0.5²)" in text


@pytest.mark.filterwarnings("error")
def test_an_unchecked_solve_gives_the_same_answers_and_checks_on_demand(fronts):
    nu = torch.tensor([0.1, 0.2], dtype=F64, requires_grad=True)
    given = {"coefficients": MEMBER, "parameters": {"nu": nu}}
    checked = fronts.solve(**given)
    with mock.patch.object(Collocation, "evaluate", side_effect=AssertionError):
        quick = fronts.solve(**given, check=False)
        with torch.no_grad():
            assert all(relative(quick(X, t), checked(X, t)) < 1e-6 for t in (0, 0.4, 1))
            assert relative(quick(X, 1.0), front(X, 1.0, **MEMBER, nu=nu)) < 0.02
        slopes = [torch.autograd.grad(s(X, 0.7).square().sum(), nu)[0] for s in (quick, checked)]
        assert torch.equal(*slopes) and "not yet checked" in repr(quick)
    with torch.no_grad():
        nu += 5  # as an optimiser would, after the solve
    for solution in (pickle.loads(pickle.dumps(quick)), quick):
        assert torch.equal(solution.error_estimate(1.0), checked.error_estimate(1.0))
        assert solution.flagged == {} and repr(solution) == repr(checked)
    alone = fronts.solve(coefficients=MEMBER, parameters={"nu": 0.1}, check=False)
    x = X.clone().requires_grad_()
    assert alone(x, 1.0).shape == (400,) and alone(x, 1.0).requires_grad


def test_an_unchecked_solve_hides_no_flag(fronts, rod):
    given = {"coefficients": MEMBER | {"b": [0.2, 30]}, "parameters": {"nu": 0.1}}
    with pytest.warns(pc.AccuracyWarning, match="value 1: a coefficient is outside its range"):
        quick, checked = (fronts.solve(**given, check=check) for check in (False, True))
    assert quick.flagged == checked.flagged and "fit is poor" in quick.flagged[1]
    with pytest.warns(pc.AccuracyWarning, match="fit is poor"):  # a g is always checked
        fronts.solve("sin(9*x1)", parameters={"nu": 0.1}, check=False)
    solution = rod.solve(coefficients={"a": 1, "b": 0}, parameters={"nu": 0.1, "k": 0}, check=False)
    assert "0 flagged" in repr(solution)
    with pytest.raises(TypeError, match="check must be True or False"):
        fronts.solve(**given, check="no")


def test_a_poor_run_says_so_and_its_wrong_answers_are_flagged():
    problem, wrong = front_problem(), 0
    g, nu = problem.initials(200, seeded(1)), torch.full((200,), 0.2, dtype=F64)
    with pytest.warns(pc.AccuracyWarning, match="did not reach a useful loss"):
        operators = [pc.train(problem, chart="encoder", steps=n, progress=False) for n in (20, 100)]
    operators.append(pc.train(problem, chart="head", effort=0.05, progress=False))
    for operator in operators:
        with warnings.catch_warnings(action="ignore"):
            solution = operator.solve(g, parameters={"nu": nu})
        truth = front(X, 1.0, **g.coefficients, nu=nu)
        members = ((solution(X, 1.0) - truth).norm(dim=1) > 0.2 * truth.norm(dim=1)).nonzero()
        assert set(members[:, 0].tolist()) <= set(solution.flagged)
        wrong += len(members)
    assert wrong > 50


def leaves(*values):
    return [torch.tensor(value, dtype=F64, requires_grad=True) for value in values]


@pytest.mark.parametrize(
    "make",
    [
        front_problem,
        lambda: line_problem("u_xx - u^3/(1 + x)"),
        lambda: line_problem("u_xx + max(u, 0)*exp(-t)", boundary_data="a*x + t"),
        lambda: pc.Problem(
            pc.PDE("u_t = 0.1*lap(u) - u*w; w_t = 0.3*lap(w) + where(u > 0, sqrt(u), u_x1)"),
            pc.ResNet(pc.Space(3)),
            0.5,
            pc.Family({"u": "tanh(dot(n, x))", "w": "1"}, n=(-1, 1, 3)),
        ),
    ],
    ids=["space", "box", "a kink and boundary data", "two fields"],
)
def test_the_fused_loss_is_that_of_tensor_arithmetic(make, monkeypatch):
    problem, recipe = make(), Recipe(chart="encoder", batch=19, points=40)
    with torch.no_grad():
        objective = OnMeasure(reduce(Collocation(problem, 0, CPU), recipe, False))
        weights, loss = list(objective.module.parameters()), list(objective.losses(2, 5))[1]
        for part in weights:
            part += 0.03 * torch.randn(part.shape, generator=seeded())
    with mock.patch.object(native, "launch", wraps=native.launch) as launch:
        found = [value := loss(), *torch.autograd.grad(value, weights)]
    assert [native.KERNELS[call.args[0].sizes[0]] for call in launch.mock_calls] == ["loss"] * 2
    monkeypatch.setattr(Backend, "fused", lambda *_: None)
    expected = [value := loss(), *torch.autograd.grad(value, weights)]
    assert max(map(relative, found, expected)) < 1e-4


def test_gradients_through_an_encoder(fronts):
    def solved(x, t, n, b, nu):
        return fronts.solve(coefficients={"n": n, "b": b}, parameters={"nu": nu})(x, t)

    inputs = leaves(X[:5].tolist(), 0.7, *MEMBER.values(), 0.15)
    assert torch.autograd.gradcheck(solved, inputs, fast_mode=True)
    found, expected = (
        torch.autograd.functional.jacobian(f, tuple(inputs)) for f in (solved, front)
    )
    assert max(map(relative, found, expected)) < 0.1
    functional = torch.func.grad(lambda nu: solved(*inputs[:4], nu) @ X[:5, 2].sign())(
        inputs[4].detach()
    )
    assert relative(functional, found[4] @ X[:5, 2].sign()) < 1e-9
    gammas = (
        torch.autograd.functional.hessian(lambda x, f=f: f(x, *inputs[1:]).sum(), X[:5])
        for f in (solved, front)
    )
    assert relative(*gammas) < 0.1


def test_gradients_through_the_head(rod):
    def solved(x, t, a, b, nu, k):
        return rod.solve(coefficients={"a": a, "b": b}, parameters={"nu": nu, "k": k})(x, t)

    inputs = leaves([[0.2], [0.6]], 0.3, 1.1, 0.5, 0.11, 0.2)
    assert torch.autograd.gradcheck(solved, inputs, fast_mode=True)
    found, expected = (torch.autograd.grad(f(*inputs).sum(), inputs) for f in (solved, cooled))
    assert max(map(relative, found, expected)) < 2e-3
    functional = torch.func.grad(lambda a: solved(*inputs[:2], a, *inputs[3:]).sum())(
        inputs[2].detach()
    )
    assert relative(functional, found[2]) < 1e-9
    assert not solved(*(i.detach() for i in inputs)).requires_grad


def test_a_solution_serves_many_backward_passes_and_keeps_its_values(rod):
    (nu,) = leaves(0.1)
    solution = rod.solve("sin(pi*x)", parameters={"nu": nu, "k": 0})
    nu.data += 0.05
    for t in (0.2, 0.4):
        (found,) = torch.autograd.grad(solution([0.5], t).sum(), nu)
        assert found.item() == pytest.approx(
            -t * math.pi**2 * math.exp(-t - 0.1 * t * math.pi**2), rel=2e-3
        )


def test_a_linear_family_with_parameters_needs_no_step_of_adam(rod):
    assert rod.chart == "head" and rod.history[-1]["step"] == 0
    for values in ([1, 0.5, 0.02, -1], [0.7, -0.9, 0.2, 1], [1.2, 0, 0.09, 0.3]):
        a, b, nu, k = torch.tensor(values, dtype=F64)
        given = {"coefficients": {"a": a, "b": b}, "parameters": {"nu": nu, "k": k}}
        for solution in (rod.solve(**given), pc.march(rod.problem, **given, progress=False)):
            error = relative(solution(LINE, 0.5), cooled(LINE, 0.5, a, b, nu, k))
            assert error < min(2e-3, solution.error_estimate(0.5)) and not solution.flagged
            assert solution.estimate_kind == "bound"


def test_parameters_in_a_nonlinear_term_and_in_boundary_data():
    pde = pc.PDE("0.1*u_xx + r*u*(1 - u)", parameters={"r": (0.5, 2), "left": (0.1, 0.3)})
    family = pc.Family("0.2*(1 - x) + a*sin(pi*x)", a=(0.4, 0.8))
    problem = pc.Problem(
        pde, line_problem().model, 0.5, family, boundary_data="(0.2 + left*t)*(1 - x)"
    )
    operator = pc.train(problem, effort=0.1, progress=False)

    def solved(a, r, left, solve=operator.solve):
        return solve(coefficients={"a": a}, parameters={"r": r, "left": left})(LINE[::20], 0.5)

    marched = solved(0.5, 1.7, 0.25, lambda **given: pc.march(problem, **given, progress=False))
    assert relative(solved(0.5, 1.7, 0.25), marched) < 3e-3 and marched[0] == pytest.approx(0.325)
    assert torch.autograd.gradcheck(solved, leaves(0.5, 1.7, 0.25), fast_mode=True)


def test_marching_on_all_of_space_has_a_gradient_in_x_alone():
    pde, (nu, x) = pc.PDE("nu*u_xx - u_x", parameters={"nu": (0.1, 0.3)}), leaves(0.2, [0.0, 0.5])
    problem = pc.Problem(pde, pc.ResNet(pc.Space(1, scale=0.5)), 1.0)
    values = pc.march(problem, "erf(x)", parameters={"nu": nu}, progress=False)(x, 1.0)
    truth = ((x - 1) / 1.8**0.5).erf()
    slopes = (torch.autograd.grad(u.sum(), x, retain_graph=True)[0] for u in (values, truth))
    assert relative(values, truth) < 5e-3 and relative(*slopes) < 2e-2
    with pytest.raises(RuntimeError, match="marching has none"):
        values.sum().backward()


def test_training_covers_what_drift_and_diffusion_bring():
    constants = {"A": [[0.5, 0.45], [0.45, 0.5]]}
    pde = pc.PDE("div(A @ grad(u)) + 3*u_x2", constants=constants)
    measure = pc.Problem(pde, pc.ResNet(pc.Space(2, [1, 0], 0.1)), 2.0)._dynamics.measure
    asked, first = (measure.place(measure.variates(8192, 0), share).x for share in (1.0, 0.0))
    assert relative(asked.mean(0), [1, 0]) + relative(asked.T.cov(), 0.01 * torch.eye(2)) < 0.02
    farthest = first[torch.arange(8192, dtype=F64) * (5**0.5 - 1) / 2 % 1 > 2 / 3]
    assert relative(farthest.mean(0), [1, 6]) < 0.02
    assert relative(farthest.T.cov(), 4 * torch.tensor(constants["A"])) < 0.1


@pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
def test_an_f_that_is_not_finite_at_an_encoders_start_gets_the_head():
    pde, model = pc.PDE("u_t + 0.1*u_x^2/(u_x - u_xx) = 0"), pc.ResNet(pc.Space(1, scale=0.5))
    problem = pc.Problem(pde, model, 0.5, pc.Family("a*exp(x/2)", a=(1, 2)), terminal=True)
    solution = pc.train(problem, steps=200, progress=False).solve(coefficients={"a": 1.5})
    assert relative(solution(X[:, :1], 0), 1.5 * (X[:, 0] / 2 + 0.05).exp()) < 0.01
    with pytest.raises(ValueError, match="the loss is not finite before training"):
        pc.train(problem, chart="encoder", progress=False)


def test_a_system_on_a_box_moves_a_few_of_its_neurons():
    family = pc.Family({"u": "exp(k*(cos(2*pi*(x - c)) - 1))", "w": "0"}, c=(0, 1), k=(1, 3))
    pde = pc.PDE("u_t = -0.3*u_x - u; w_t = u - 0.3*w_x")
    problem = pc.Problem(pde, pc.ResNet(pc.Box(0, 1), boundary="periodic"), 0.5, family)
    operator = pc.train(problem, chart="encoder", steps=500, progress=False)
    solution = pickle.loads(pickle.dumps(operator)).solve(coefficients={"c": 0.3, "k": 2})
    truth = (2 * ((2 * math.pi * (LINE[:, 0] - 0.45)).cos() - 1)).exp()
    assert relative(solution(LINE, 0.5), truth * math.exp(-0.5)) < 0.03
    assert relative(solution(LINE, 0.5, field="w"), -truth * math.expm1(-0.5)) < 0.03
    mended = operator.solve(coefficients={"c": 0.3, "k": 2}, tol=3e-3, progress=False)
    assert mended.marched == (0,) and relative(mended(LINE, 0.5), truth * math.exp(-0.5)) < 2e-3


def test_training_says_which_chart_it_took(capsys):
    pc.train(line_problem())
    assert "the linear head (chart='head')" in capsys.readouterr().err
    with warnings.catch_warnings(action="ignore"):
        assert pc.train(front_problem(), effort=0.05, steps=0, progress=False).chart == "head"
    with pytest.raises(ValueError, match="needs a pc.Family"):
        base = line_problem()
        pc.train(pc.Problem(base.pde, base.model, 1, lambda *a: base.initials(*a)), chart="encoder")


@pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
def test_an_interrupted_run_resumes_to_the_same_bits(tmp_path):
    options = {"chart": "encoder", "steps": 150, "width": 16, "batch": 8, "progress": False}

    with interrupted_at(120):
        pc.train(front_problem(), checkpoint=tmp_path / "state", **options)
    pc.train(front_problem(), checkpoint=tmp_path / "state", **options).save(tmp_path / "a")
    pc.train(front_problem(), **options).save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_files_pickles_and_copies_give_the_same_numbers(fronts, rod, tmp_path):
    for operator, x, given in (
        (fronts, X, {"coefficients": MEMBER, "parameters": {"nu": 0.1}}),
        (rod, LINE, {"g": "sin(pi*x)", "parameters": {"nu": 0.1, "k": 0.5}}),
    ):
        operator.save(tmp_path / "op")
        solution = operator.solve(**given)
        expected = solution(x, 0.4), solution.error_estimate(0.4)
        twins = [
            pc.load(tmp_path / "op"),
            copy.deepcopy(operator),
            pickle.loads(pickle.dumps(operator)),
        ]
        solutions = [copy.deepcopy(solution), pickle.loads(pickle.dumps(solution))]
        for twin in solutions + [twin.solve(**given) for twin in twins]:
            assert (
                torch.equal(twin(x, 0.4), expected[0]) and twin.error_estimate(0.4) == expected[1]
            )
    marched = pc.march(copy.deepcopy(rod.problem), **given, progress=False)
    assert torch.equal(pickle.loads(pickle.dumps(marched))(x, 0.4), marched(x, 0.4))


def test_sample_sets_hold_the_parameters_and_the_points(tmp_path):
    problem = front_problem()
    samples = pc.sample(problem, tmp_path, count=20, points=64, sampler="cube", progress=False)
    item, (x, weights) = samples[17], pc.load_samples(tmp_path).points(17)
    given = {"weights": weights, "t": item["t"], "parameters": {"nu": item["parameters"][0]}}
    assert (
        relative(
            item["p"], pc.kernels.gram(problem.model, problem.pde, item["theta"], x, **given)[1]
        )
        < 1e-4
    )
    assert 0.05 <= item["parameters"] <= 0.3 and x.std() > 0.6
    history = pc.train(problem, samples=samples, steps=100, width=16, progress=False).history
    assert history[-1]["validation"] < history[0]["validation"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pc.Space(2, scale=0), "scale must be positive"),
        (lambda: pc.Space(2, centre=[0, 1, 2]), "one number per axis"),
        (lambda: pc.ResNet(pc.Space(2), boundary="periodic"), "has no boundary"),
        (lambda: pc.PDE("nu*u", parameters={"nu": 0.1}), r"nu must be \(low, high\)"),
        (lambda: pc.PDE("nu*u", parameters={"nu": (0, 1)}, constants={"nu": 1}), "both a constant"),
        (lambda: pc.PDE(lambda j: j.value, parameters={"nu": (0, 1)}), "are for expressions"),
        (
            lambda: pc.Problem(
                pc.PDE("a*u", parameters={"a": (0, 1)}),
                line_problem().model,
                1,
                line_problem().initials,
            ),
            "names both",
        ),
        (lambda: pc.march(line_problem(), "0", parameters={"nu": 1}), "the PDE has none"),
        (lambda: line_problem().initials(10**12), "count must be from 1 to 536870912"),
        (lambda: pc.train(line_problem(), steps=10**12), "steps must be from 0 to 1000000000"),
        (lambda: pc.march(line_problem(), "0", method="rk4", steps=10**12), "from 1 to 10000000"),
    ],
)
def test_bad_statements(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
@pytest.mark.parametrize("growth_rate", [None, 0.7])
def test_the_kernel_finds_the_same_estimates_as_tensor_arithmetic(growth_rate, monkeypatch):
    pde = pc.PDE("nu*lap(u) + u - u^3 + nu*t*sin(x1)*u_x2", parameters={"nu": (0.05, 0.3)})
    known = front_problem()
    problem = pc.Problem(pde, known.model, 1.0, known.initials, growth_rate=growth_rate)
    operator = pc.train(problem, chart="encoder", steps=300, progress=False)
    g, nu = problem.initials(5, seeded(1)), torch.linspace(0.05, 0.3, 5)

    def estimates():
        solution = operator.solve(g, parameters={"nu": nu}, steps=operator._reduced.steps)
        solution._batch.flagged.clear()
        coarse = torch.from_numpy(solution._batch.estimate_over_limit(math.inf))
        return coarse, torch.stack([solution.error_estimate(t) for t in (0.0, 0.4, 1.0)])

    with mock.patch.object(native, "moments", wraps=native.moments) as kernel:
        coarse, fine = estimates()
        assert kernel.called
        kernel.reset_mock()
        monkeypatch.setattr(Backend, "fused", lambda *_: None)
        expected = estimates()
        assert not kernel.called
    assert (coarse / expected[0] - 1).abs().max() < 1e-2
    assert (fine / expected[1] - 1).abs().max() < 1e-4
