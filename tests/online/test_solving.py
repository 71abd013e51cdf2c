"""Operators and solutions: exact answers, orders of convergence, estimates and bad input."""

import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from helpers import CPU, LINE, heat_modes, line_problem, relative, seeded

import pyncontrol as pc
from pyncontrol._domains.modes import lowest_modes
from pyncontrol._online.estimate.growth import Growth

INSIDE = torch.tensor([[1.0, 0.5], [0.7, -0.9], [1.3, 0.0]])
MIXED = torch.tensor([[1.0, 0.5, 0, 0, 0, 0, 0, 0, 0], [1.0, 0, 0, 0, 0, 0, 0, 0, 0.8]])


def modes(weights):
    return lambda x: heat_modes(x, 0, weights)


def errors(solution, weights, t):
    truth = heat_modes(LINE, t, weights)
    return (solution(LINE, t) - truth).norm(dim=-1) / truth.norm(dim=-1)


@pytest.mark.filterwarnings("error")
def test_any_time_is_accurate_and_bounded(heat_operator, device):
    solution = heat_operator.solve(modes(INSIDE), device=device)
    assert solution.estimate_kind == "bound" and not solution.flagged
    for t in (0, 0.003, 0.1234, 0.5):
        estimate = solution.error_estimate(t).cpu()
        assert (errors(solution, INSIDE, t) <= estimate).all() and estimate.max() < 5e-3


def test_every_form_of_initial_value(heat_operator):
    x, weights = np.linspace(0, 1, 40), INSIDE[0]
    values = np.sin(np.pi * x) + 0.5 * np.sin(2 * np.pi * x)
    for g in (
        "sin(pi*x) + 0.5*sin(2*pi*x)",
        lambda x: (math.pi * x).sin() + 0.5 * (2 * math.pi * x).sin(),  # a column
        lambda x: (math.pi * x * torch.tensor([1, 2])).sin() @ weights,  # float32 only
        lambda x: np.sum(np.sin(np.pi * x * [1, 2]) * [1, 0.5], axis=1),  # NumPy only
        pc.Samples(x, values),
        pc.Samples(x[:, None].astype("f4"), values[:, None]),
    ):
        solution = heat_operator.solve(g)
        assert errors(solution, weights, 0.5) < 1e-3
        assert solution.error_estimate(0.5).shape == ()
    assert solution(x.astype("f4"), torch.tensor(0.1)).dtype == torch.float32


def test_parameters_of_another_trunk_are_fitted(heat_operator):
    model = heat_operator.problem.model
    theta = torch.randn(2, model.num_parameters, generator=seeded(), dtype=torch.float64) / 3
    with warnings.catch_warnings(action="ignore"):
        solution = heat_operator.solve(theta=theta)
    truth = pc.kernels.jet(model, theta, LINE).value
    assert (
        (solution(LINE, 0) - truth).norm(dim=1) / truth.norm(dim=1) <= solution.error_estimate(0)
    ).all()


def test_sparse_samples_get_an_honest_estimate(heat_operator):
    x = torch.rand(12, 1, generator=seeded(), dtype=torch.float64)
    noisy = heat_modes(x, 0, INSIDE[0]) + 0.01 * torch.randn(12, generator=seeded(1))
    solution = heat_operator.solve(pc.Samples(x, noisy))
    assert errors(solution, INSIDE[0], 0) < solution.error_estimate(0) < 0.1


def test_samples_that_miss_part_of_the_box_warn(heat_operator):
    with pytest.warns(pc.AccuracyWarning, match="gap of 60% of the box along x1"):
        heat_operator.solve(pc.Samples(LINE[:41], heat_modes(LINE[:41], 0, INSIDE[0])))


def test_a_poor_fit_is_named_bounded_and_mended(heat_operator):
    with pytest.warns(pc.AccuracyWarning, match="initial value 1: the fit is poor.*tol="):
        solution = heat_operator.solve(modes(MIXED))
    assert list(solution.flagged) == [1]
    assert (errors(solution, MIXED, 0.01) <= solution.error_estimate(0.01)).all()
    mended = heat_operator.solve(modes(MIXED), tol=0.03, progress=False)
    assert mended.marched == (1,) and not mended.flagged
    assert errors(mended, MIXED, 0.01).max() < 0.01
    assert relative(mended(LINE, 0.3)[0], solution(LINE, 0.3)[0]) < 1e-9


def test_leaving_the_trained_region_warns(cubic_operator):
    with pytest.warns(pc.AccuracyWarning, match="initial value 1: the trajectory leaves"):
        cubic_operator.solve(modes(torch.tensor([[1.0, 0], [6.0, 0]])))


def test_nan_spoils_only_its_own_member(cubic_operator):
    weights = torch.tensor([[1.0, 0.5], [math.nan, 0], [0.8, 0.1]])
    with pytest.warns(pc.AccuracyWarning, match="initial value 1: the rollout turned NaN"):
        solution = cubic_operator.solve(modes(weights))
    assert (
        relative(solution(LINE, 0.5)[::2], cubic_operator.solve(modes(weights[::2]))(LINE, 0.5))
        < 1e-5
    )
    assert solution.error_estimate(0.5).isinf().tolist() == [False, True, False]


def test_a_nonlinear_operator_agrees_with_marching(cubic_operator):
    marched = pc.march(cubic_operator.problem, modes(INSIDE), progress=False)
    assert relative(cubic_operator.solve(modes(INSIDE))(LINE, 0.5), marched(LINE, 0.5)) < 3e-3


def test_the_euler_term_bounds_what_euler_adds(heat_operator, cubic_operator):
    for operator in (heat_operator, cubic_operator):
        rough = operator.solve(modes(INSIDE), integrator="euler", steps=400)
        added = (
            (rough(LINE, 0.1) - operator.solve(modes(INSIDE))(LINE, 0.1)).square().mean(1).sqrt()
        )
        term = rough.euler_term(0.1)
        assert (added < term).all() and term.isfinite().all()
        assert relative(rough.euler_term(0.1, step=0.5 / 800), term / 2) < 1e-9


@pytest.mark.parametrize(
    ("equation", "boundary", "rate"),
    [
        ("lap(u)", "dirichlet", -2 * math.pi**2),
        ("0.1*lap(u) + 1.5*(u - u^3)", "periodic", 1.5),
        ("div((1 + x1)*grad(u)) - 4*x1*u_x1", "dirichlet", 2 - 2 * math.pi**2),
        ("u_x1x1 - u_x1x1x1", "periodic", 0),
        ("lap(u) + u_x1", "neumann", None),
        ("lap(u) - u*u_x1", "dirichlet", None),
        ("-lap(u)", "dirichlet", None),
        ("lap(u)", "none", None),
    ],
)
def test_growth_rates(equation, boundary, rate):
    growth = Growth(
        pc.Problem(pc.PDE(equation), pc.ResNet(pc.Box(0, 1, 2), boundary=boundary), 1.0)._dynamics
    )
    assert growth.certain == (rate is not None)
    ends = torch.tensor([[-1.0], [1.0]], dtype=torch.float64)
    assert growth.rate(*ends, ends[:1, :0]).item() == pytest.approx(rate or 0, abs=1e-9)


def test_an_indicator_follows_a_system_that_decays():
    text, family = (
        "u_t = u_xx - 3*u + v; v_t = v_xx - 3*v",
        pc.Family({"u": "0", "v": "a*sin(pi*x)"}, a=(1, 2)),
    )
    problem = pc.Problem(pc.PDE(text), pc.ResNet(pc.Box(0, 1), 8), 0.6, family)
    solution = pc.train(problem, progress=False).solve(coefficients={"a": 1})
    v = math.exp(-0.6 * (math.pi**2 + 3)) * (math.pi * LINE[:, 0]).sin()
    error = relative(
        torch.stack([solution(LINE, 0.6, field=f) for f in "uv"]), torch.stack([0.6 * v, v])
    )
    assert solution.estimate_kind == "indicator" and error < solution.error_estimate(0.6) < 0.05


def test_a_stated_growth_rate_makes_a_bound():
    for rate, kind in ((None, "indicator"), (-0.9, "bound")):
        problem = line_problem(lambda j: 0.1 * j.laplacian, growth_rate=rate)
        assert pc.march(problem, "sin(pi*x)", progress=False).estimate_kind == kind


@pytest.mark.parametrize(
    "rates", [[(math.inf,) * 2, None], [(0, 0), (0, math.inf)], [(3, 0.5), None]]
)
def test_modes_are_orthonormal_eigenfunctions(rates):
    model = pc.ResNet(pc.Box([0, 1], [2, 2]))
    x = model.measure.points(8192, 0).x
    values, eigenvalues = lowest_modes(model.box, rates, x, 12)
    assert relative(values @ values.T / len(x), torch.eye(12)) < 5e-3
    moved = [
        lowest_modes(model.box, rates, x + 1e-4 * e, 12)[0]
        for e in torch.cat([torch.eye(2), -torch.eye(2)])
    ]
    assert relative((4 * values - sum(moved)) / 1e-8, eigenvalues[:12, None] * values) < 1e-4
    assert eigenvalues.diff().min() > -1e-9


def test_weighted_points_give_means_over_the_box():
    points = pc.problems.heat().model.measure.points(8192, 0).to(CPU)
    assert points.mean_square((math.pi * points.x).sin().prod(1)).item() == pytest.approx(
        2**-10, rel=0.01
    )


def test_boundary_data_that_vary_by_member():
    family = pc.Family("a*x + c*sin(pi*x)", a=(-1, 1), b=(0, 1), c=(0.5, 1))
    pde, model = pc.PDE("0.1*u_xx + x^2 - 0.2*t"), pc.ResNet(pc.Box(0, 1), 12, 1)
    problem = pc.Problem(pde, model, 0.5, family, boundary_data="a*x + t*x^2 + b*t*x*(1 - x)")
    operator, x = pc.train(problem, progress=False), LINE[:, 0]
    with pytest.raises(ValueError, match="do not determine.*b"):
        operator.solve("0.3*x + 0.8*sin(pi*x)")
    solution = operator.solve("0.3*x + 0.8*sin(pi*x)", coefficients={"b": 0.4})
    assert (
        relative(
            solution(x, 0.5), 0.3 * x + 0.5 * x**2 + heat_modes(LINE, 0.5, torch.tensor([0.8]))
        )
        < 2e-3
    )
    assert solution([1.0], 0.5).item() == pytest.approx(0.8, abs=1e-8)


@pytest.mark.parametrize(
    ("g", "message"),
    [
        ("sqrt(x - 2)", "NaN or inf at x"),
        (lambda x: x.repeat(1, 3), r"must have shape .*transpose"),
        (lambda x: 1.0, "must have shape"),
        (pc.Samples([0.2, 1.5], [1, 0]), "outside the box: point 1 has x1 = 1.5"),
        (np.zeros(5), "parameters go in theta="),
        ({"v": "x"}, "field of g cannot be 'v'"),
        (None, "either"),
    ],
)
def test_bad_initial_values(heat_operator, g, message):
    with pytest.raises((ValueError, TypeError), match=message):
        heat_operator.solve(g)


def test_an_operator_flags_what_breaks_the_boundary_and_its_family(heat_operator):
    with pytest.warns(pc.AccuracyWarning, match="the fit is poor"):
        assert 0 in heat_operator.solve("cos(pi*x)").flagged


def test_bad_places_and_times(heat_operator):
    solution = heat_operator.solve("sin(pi*x)")
    for x, t, message in (
        (LINE, 0.6, "horizon 0.5"),
        (LINE, -0.1, "horizon"),
        (LINE, math.nan, "finite"),
        (LINE + 0.5, 0, "outside the box"),
        (LINE * math.nan, 0, "NaN"),
        (torch.zeros(3, 2), 0, r"shape \[N, 1\]"),
    ):
        with pytest.raises(ValueError, match=message):
            solution(x, t)
    with pytest.raises(ValueError, match=r"values has NaN at index \[1\]"):
        pc.Samples([0, 1], [0, math.nan])


def test_operators_pass_between_processes(cubic_operator):
    copy = pickle.loads(pickle.dumps(cubic_operator))
    assert torch.equal(
        copy.solve("sin(pi*x)")(LINE, 0.2), cubic_operator.solve("sin(pi*x)")(LINE, 0.2)
    )


def test_plots_show_the_solution(heat_operator, tmp_path):
    solution = heat_operator.solve(modes(INSIDE))
    line = solution.plot(tmp_path / "a.png", times=[0.2], index=1).axes[0].lines[0]
    assert relative(line.get_ydata(), solution(line.get_xdata(), 0.2)[1]) < 1e-9
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    problem = pc.Problem(pc.PDE("-u"), pc.ResNet(pc.Box(0, 1, 3), 4, 1, boundary="none"), 0.1)
    image = pc.march(problem, "x1", progress=False).plot().axes[0].images[0].get_array()
    assert relative(image.data[5], np.linspace(0, 1, 96)) < 1e-2


def test_a_linear_fit_is_checked_on_points_that_training_fitted_nothing_to(heat_operator):
    """On the anchor's own points the misfit is too small, and so is the bound at t = 0."""
    seen = []
    heat_operator.solve(lambda x: seen.append(x[:, 0]) or (torch.pi * x[:, 0]).sin())
    fitted = heat_operator._reduced.collocation.points.x[:, 0]
    assert len(seen[0]) == len(fitted) and not torch.isin(seen[0], fitted).any()


@pytest.mark.parametrize("chart", ["head", "encoder"])
def test_a_solve_works_inside_a_compiled_function(chart):
    pde, family = pc.PDE("nu*u_xx", parameters={"nu": (0.1, 0.3)}), pc.Family("a*sin(x)", a=(1, 2))
    problem = pc.Problem(pde, pc.ResNet(pc.Space(1, scale=0.5)), 0.5, family)
    operator = pc.train(problem, chart=chart, effort=0.03, progress=False)

    def loss(nu):
        solution = operator.solve(coefficients={"a": 1.5}, parameters={"nu": 2 * nu})
        return solution(LINE, 0.5).square().sum() + solution.error_estimate(0.5)

    nu = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    found, expected = (f(nu) for f in (torch.compile(loss, backend="eager"), loss))
    assert found == expected and torch.autograd.grad(found, nu) == torch.autograd.grad(expected, nu)
