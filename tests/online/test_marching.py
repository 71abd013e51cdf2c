"""Marching against exact solutions."""

import math

import pytest
import torch
from helpers import LINE, heat_modes, line_problem, relative, seeded

import pyncontrol as pc
from pyncontrol._cli.nonlinear_cases import cubic_step
from pyncontrol._cli.references import allen_cahn_grid
from pyncontrol._control import fitting
from pyncontrol._numerics.step_control import integrate
from pyncontrol._online.marching import march as marching
from pyncontrol._online.marching.explicit import solve_velocity

X = LINE[:, 0]


def march(equation, g, horizon, boundary="dirichlet", width=16, **options):
    model = pc.ResNet(pc.Box(0, 1), width, 1, boundary=boundary)
    return pc.march(pc.Problem(pc.PDE(equation), model, horizon), g, progress=False, **options)


def test_a_stiff_equation_takes_few_steps_and_follows_tol(device):
    truth = heat_modes(LINE, 1.0, torch.tensor([1.0, 0, 0, 1]))
    found = []
    for tol in (1e-2, 1e-4):
        solution = march("u_xx", "sin(pi*x) + sin(4*pi*x)", 0.1, tol=tol, device=device)
        found.append(relative(solution(X, 0.1), truth))
        assert found[-1] < min(tol, solution.error_estimate(0.1))
        assert len(solution._batch.parts[0].trajectory.times) < 150
    assert found[1] < found[0] / 5


def test_the_errors_of_a_waves_many_steps_do_not_pile_up():
    """With an equal share of the tolerance for each step, this is 0.5 % wrong."""
    solution = march("-u_x", "exp(2*sin(2*pi*x))", 6.0, "periodic", 48)
    assert relative(solution(X, 6.0), (2 * (2 * math.pi * X).sin()).exp()) < 2e-3


def test_a_sharp_g_is_fitted_although_a_smooth_start_would_drift_less(monkeypatch):
    """The smooth start's fit is over 8 % wrong. The march ends early, since only g matters."""
    monkeypatch.setattr(marching, "integrate", lambda s, _, *rest: integrate(s, 1e-6, *rest))
    with pytest.warns(pc.AccuracyWarning, match="broke down"):
        solution = march("-u_x", "tanh(20*sin(2*pi*x) - 8)", 1.0, "periodic", 48)
    assert relative(solution(X, 0.0), (20 * (2 * math.pi * X).sin() - 8).tanh()) < 0.015


def test_burgers_by_cole_hopf():
    def exact(x, t):
        decay = 0.9 * math.exp(-0.05 * math.pi**2 * t)
        return 0.1 * math.pi * decay * (math.pi * x).sin() / (1 + decay * (math.pi * x).cos())

    solution = march("0.05*u_xx - u*u_x", lambda x: exact(x, 0), 1.0)
    assert relative(solution(X, 0.77), exact(X, 0.77)) < 2e-3


@pytest.mark.parametrize("seed", [0, 5])
def test_a_shock_gets_neurons_of_its_own(seed):
    """Gradient steps alone take over a hundred steps, and on the second seed never find it."""
    nu, x = 0.01 / math.pi, torch.linspace(-1, 1, 1001, dtype=torch.float64)[:, None]
    problem = pc.Problem(pc.PDE(f"-u*u_x + {nu}*u_xx"), pc.ResNet(pc.Box(-1, 1)), 1.0)
    solution = pc.march(problem, "-sin(pi*x)", seed=seed, progress=False)
    y = x - torch.linspace(-1.5, 1.5, 3001, dtype=x.dtype)
    shares = (-(math.pi * y).cos() / (2 * math.pi * nu) - (x - y) ** 2 / (4 * nu)).softmax(1)
    assert relative(solution(x, 1.0), -((math.pi * y).sin() * shares).sum(1)) < 2e-3
    assert len(solution._batch.parts[0].trajectory.times) < 80


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_front_that_sharpens_is_followed(seed):
    """If heads that cancel take the place of sharp neurons, the error can be several percent."""
    model = pc.ResNet(pc.Box(0, 1), boundary="periodic")
    problem = pc.Problem(pc.PDE("5e-5*u_xx + 5*u - 5*u^3"), model, 1.2)
    solution = pc.march(problem, "0.3*sin(2*pi*x) + 0.1*cos(4*pi*x)", seed=seed, progress=False)
    x, h = torch.arange(1024, dtype=torch.float64) / 1024, 1.2 / 400
    u = 0.3 * (2 * math.pi * x).sin() + 0.1 * (4 * math.pi * x).cos()
    decay = (-5e-5 * h / 2 * (2 * math.pi * torch.arange(513).to(x)) ** 2).exp()
    for _ in range(400):  # Strang splitting, with both parts exact
        u = torch.fft.irfft(decay * torch.fft.rfft(u))
        u = torch.from_numpy(cubic_step(u.numpy(), 5 * h))
        u = torch.fft.irfft(decay * torch.fft.rfft(u))
    assert relative(solution(x, 1.2), u) < 5e-3


def test_a_trunk_in_many_dimensions_does_not_run_off():
    """Steps with too little damping fit the points as well, and end over 1 % wrong."""

    def exact(x, t):
        decay, angle = math.exp(-0.2 * math.pi**2 * t), 2 * math.pi * x
        waves = 0.09 * decay * angle.cos().sum(1) + 0.15 * decay**2 * angle[:, :2].sum(1).sin()
        return -0.1 * waves.log1p()

    model = pc.ResNet(pc.Box(0, 1, 8), boundary="periodic")
    problem = pc.Problem(pc.PDE("0.05*lap(u) - dot(grad(u), grad(u))/2"), model, 0.5)
    solution = pc.march(problem, lambda x: exact(x, 0), progress=False)
    x = torch.rand(2000, 8, dtype=torch.float64, generator=seeded(0))
    assert relative(solution(x, 0.5), exact(x, 0.5)) < 5e-3


def test_from_samples():
    weights = torch.tensor([[1.0, 0, 0.5], [0.2, 1, 0]])
    solution = march("0.1*u_xx", pc.Samples(X[::2], heat_modes(LINE[::2], 0, weights)), 0.3)
    assert relative(solution(X, 0.3), heat_modes(LINE, 0.3, weights)) < 2e-3
    assert solution.error_estimate(0.3).max() < 0.02


def test_second_order_in_time():
    solution = march("u_tt = u_xx", {"u": "sin(pi*x)", "u_t": 0}, 0.7)
    assert relative(solution(X, 0.7), (math.pi * X).sin() * math.cos(0.7 * math.pi)) < 3e-3
    assert relative(solution(X, 0.5, field="u_t"), -math.pi * (math.pi * X).sin()) < 3e-3
    with pytest.raises(ValueError, match="no initial value for u_t"):
        march("u_tt = u_xx", "sin(pi*x)", 0.7)


def test_a_third_derivative():
    solution = march("-0.01*u_xxx", "sin(2*pi*x)", 0.2, "periodic", 8)
    assert relative(solution(X, 0.2), (2 * math.pi * X + 0.002 * (2 * math.pi) ** 3).sin()) < 3e-3


def test_a_source_that_starts_from_nothing():
    solution = march("u_xx + (2*t + (pi*t)^2)*sin(pi*x)", 0, 1.0)
    assert relative(solution(X, 1.0), (math.pi * X).sin()) < 2e-3


def test_a_blow_up_is_flagged_and_spares_its_batch():
    with pytest.warns(pc.AccuracyWarning, match="initial value 1: marching broke down"):
        solution = march(
            "u^2", lambda x: torch.tensor([[0.5], [4.0]]) + 0 * x.T, 1.0, "none", 2, tol=1e-2
        )
    assert relative(solution(X, 1.0)[0], torch.ones(101)) < 2e-2
    assert relative(solution(X, 0.1)[1], torch.full((101,), 4 / 0.6)) < 2e-2
    assert solution(X, 1.0)[1].isnan().all() and solution.error_estimate(1.0)[1].isinf()


def test_a_model_that_is_too_small_says_so():
    with pytest.warns(pc.AccuracyWarning, match="initial value 0: the model cannot follow"):
        solution = march("sin(9*pi*x)", 0, 1.0, width=2)
    assert solution.error_estimate(1.0) > relative(solution(X, 1.0), (9 * math.pi * X).sin()) > 0.5


def test_relu_transport():
    problem = pc.problems.transport(dim=2)
    g, x = (
        problem.initials(1, seeded()),
        torch.rand(500, 2, generator=seeded(), dtype=torch.float64),
    )
    assert relative(pc.march(problem, theta=g.theta, progress=False)(x, 0.8), g(x - 0.8)) < 1e-3


@pytest.mark.parametrize(("method", "limit"), [("rk4", 2e-3), ("euler", 2e-2)])
def test_the_plain_step(method, limit):
    problem = line_problem("0.01*u_xx - u", width=4)
    solution = pc.march(problem, "sin(pi*x)", method=method, steps=50, progress=False)
    assert (
        relative(solution(X, 0.5), (math.pi * X).sin() * math.exp(-0.5 - 0.005 * math.pi**2))
        < limit
    )


def test_velocity_of_a_rank_deficient_gram_matrix():
    dynamics = line_problem()._dynamics
    rows = torch.randn(3, 5, 36, generator=seeded())  # float32, of rank 5
    gram = rows.mT @ rows
    gram[2, 0, 0] = math.nan
    v = solve_velocity(dynamics, gram, rows.sum(1))
    assert relative(rows[:2].double() @ v[:2, :, None], torch.ones(2, 5, 1)) < 1e-3
    assert v[:2].norm() < 2 and v[2].isnan().all()


def test_the_allen_cahn_reference_has_converged():
    g = pc.problems.allen_cahn().initials(1, seeded())
    coarse, fine = allen_cahn_grid(g, 100, 2000)[1], allen_cahn_grid(g, 200, 4000)[1]
    assert relative(coarse[-1], fine[-1, :, ::2, ::2]) < 1e-3


def test_the_first_fit_saturates_no_neurons():
    """This g is the envelope itself, which neurons that are stuck at ±1 would fit best."""
    problem = pc.Problem(pc.PDE("lap(u)"), pc.ResNet(pc.Ball(10)), 1e-9)
    solution = pc.march(problem, "1 - dot(x, x)", method="euler", steps=1, progress=False)
    assert solution.error_estimate(0.0) < 1e-3 and solution._batch.theta(0.0).norm() < 15


def test_a_fit_survives_a_gram_matrix_that_rounding_made_indefinite(monkeypatch):
    """Two equal neurons give it an eigenvalue of 0, and here rounding takes far more than usual."""
    model = pc.ResNet(pc.Box(-1, 1), 6, boundary="none")
    points, start = model.measure.points(512, 0), next(model.starts(seeded()))
    for part in next(model.layers(start)):
        part[1] = part[0]
    values = points.x.T**3
    start = model.with_heads(start, fitting.linear_fit(model, start, points).heads(values))
    monkeypatch.setattr("pyncontrol._numerics.least_squares.ROUNDING", -1e-6)
    found = fitting.refine(model, start, points, values, torch.zeros(1).double())
    before, after = (relative(model.evaluate(t[0], points.x), values[0]) for t in (start, found))
    assert after <= before


def test_too_few_equal_steps_are_flagged():
    problem = pc.Problem(pc.PDE("-4*u"), pc.ResNet(pc.Box(0, 1), 8, boundary="periodic"), 0.5)
    with pytest.warns(pc.AccuracyWarning, match="estimate is large. Take more steps"):
        solution = pc.march(problem, "sin(2*pi*x)", method="euler", steps=3, progress=False)
    assert relative(solution(LINE, 0.5), (2 * math.pi * LINE[:, 0]).sin() / math.e**2) > 0.2
    assert not pc.march(problem, "sin(2*pi*x)", method="rk4", progress=False).flagged
