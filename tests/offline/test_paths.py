"""Families whose members depend on different parts of space, and other hard ones to encode."""

import math

import pytest
import torch
from helpers import CPU, interrupted_at, relative, seeded

import pyncontrol as pc
from pyncontrol._cli import nonlinear_cases
from pyncontrol._offline.choice import reduce
from pyncontrol._offline.encoder.paths import Paths, needs_paths
from pyncontrol._offline.recipe import Recipe
from pyncontrol._problem.initial.collocation import Collocation

pytestmark = pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")


def regulator(dim):
    """The optimal paths close in on the target c."""
    family = pc.Family("a*dot(x - c, x - c)", a=(1, 2), c=(-1, 1, dim))
    pde = pc.PDE("0.1*lap(u) - dot(grad(u), grad(u))")
    return pc.Problem(pde, pc.ResNet(pc.Space(dim), 8), 1.0, family)


def wind(dim):
    pde = pc.PDE("dot(m, grad(u)) + nu*lap(u)", parameters={"m": (-1, 1, dim), "nu": (0.01, 0.1)})
    family = pc.Family("exp(-a*dot(x, x))", a=(0.03, 0.1))
    return pc.Problem(pde, pc.ResNet(pc.Space(dim, scale=0.5)), 2.0, family)


def carried(dim):
    text = "u_t = dot(m, grad(u)); v_t = dot(m, grad(v)) + u - v"
    family = pc.Family({"u": "exp(-a*dot(x, x))", "v": 0}, a=(0.03, 0.1))
    pde = pc.PDE(text, parameters={"m": (-1, 1, dim)})
    return pc.Problem(pde, pc.ResNet(pc.Space(dim, scale=0.5)), 2.0, family)


def shocks():
    """They come from far away, at a speed that is not that of g near 0."""
    family = pc.Family("5 - a*tanh(a*(x + 7.5))", a=(1, 3))
    return pc.Problem(pc.PDE("0.5*u_xx - u*u_x"), pc.ResNet(pc.Space(1)), 1.5, family)


def setup_of(problem, **options):
    return reduce(Collocation(problem, 0, CPU), Recipe(**options), False)


@pytest.mark.parametrize(
    ("problem", "apart"),
    [
        (regulator(12), True),
        (wind(12), True),
        (wind(1), False),
        (carried(12), True),
        (carried(1), False),
        (shocks(), True),
        (nonlinear_cases.hjb(), False),
    ],
)
def test_paths_are_taken_if_members_part_or_the_solution_steers_them(problem, apart):
    collocation = Collocation(problem, 0, CPU, 64)
    assert needs_paths(collocation, collocation.draw(64, seeded())) == apart


def test_paths_drift_and_spread_by_their_own_members_parameters():
    reduced = setup_of(wind(3), chart="encoder", rollout_steps=3).reduced
    mu, count = torch.tensor([[1, 0, -0.5, 0.01], [-1, 0.3, 0, 0.1]]), 4000
    t, lags = torch.tensor([[0.2, 0.9, 1.7], [0.5, 1.2, 1.4]]), torch.ones(count + 1)
    lags[-1] = reduced.field.grading.inverse(0.5)
    paths = Paths(reduced.dynamics, t, torch.zeros(2, count + 1, 3), lags, seeded())
    found = paths.points(reduced.chart, reduced.field, torch.full((2, 1), 0.05), mu)
    for x, left in zip(found, 2 - torch.cat([0 * t[:, :1], t], 1).T[..., None], strict=True):
        assert (x[:, :-1].mean(1) - left * mu[:, :3]).abs().max() < 0.04
        assert (x[:, :-1].var(1) / (2 * mu[:, 3:] * left) - 1).abs().max() < 0.1
        assert torch.equal(x[:, -1].any(1), left[:, 0] > 1)  # it serves the answers at t = 1


def test_a_regulator_is_learned_where_its_paths_lead():
    """On the family's pooled points alone, the error is several times the estimate."""
    problem = regulator(24)
    operator = pc.train(problem, steps=600, points=64, progress=False)
    given, x = problem.initials(20, seeded()).coefficients, torch.randn(300, 24, generator=seeded())
    solution, a = operator.solve(coefficients=given), given["a"][:, None]
    truth = a / (1 + 4 * a) * (x - given["c"][:, None]).square().sum(2) + 1.2 * (1 + 4 * a).log()
    errors = (solution(x, 1.0) - truth).norm(dim=1) / truth.norm(dim=1)
    assert errors.mean() < 0.15 and (errors < solution.error_estimate(1.0)).all()


def test_a_shock_that_comes_from_afar_is_learned():
    a, x = torch.tensor([[1.2], [2.0], [2.8]]), torch.randn(300, generator=seeded())
    solution = pc.train(shocks(), steps=2500, progress=False).solve(coefficients={"a": a[:, 0]})
    truth = 5 - a * (a * x).tanh()
    errors = (solution(x, 1.5) - truth).norm(dim=1) / truth.norm(dim=1)
    assert errors.max() < 0.03 and (errors < solution.error_estimate(1.5)).all()


def test_the_estimate_looks_where_the_learned_paths_lead(tmp_path):
    """Two planes meet in a remote ridge, which a short training has not yet followed."""
    family = pc.Family("-log(exp(2*x) + exp(a*x + 4 - a^2))", a=(4, 6))
    problem = pc.Problem(pc.PDE("u_xx - u_x^2"), pc.ResNet(pc.Space(1)), 1.0, family)
    pc.train(problem, steps=1000, progress=False).save(tmp_path / "a")
    a, x = torch.tensor([[4.2], [5.0], [5.8]]), torch.randn(300, generator=seeded())
    solution = pc.load(tmp_path / "a").solve(coefficients={"a": a[:, 0]})
    truth = -4 - torch.logaddexp(2 * x, a * x)
    errors = (solution(x, 1.0) - truth).norm(dim=1) / truth.norm(dim=1)
    assert (errors < solution.error_estimate(1.0)).all()


def test_a_running_cost_from_rest_is_learned_and_not_flagged():
    pde = pc.PDE("0.2*lap(u) - dot(grad(u), grad(u)) + dot(x - 1, x - 1)")
    problem = pc.Problem(pde, pc.ResNet(pc.Space(8), 8), 1.0, pc.Family("0*a", a=(0, 1)))
    collocation, x = Collocation(problem, 0, CPU, 64), torch.randn(300, 8, generator=seeded())
    assert needs_paths(collocation, collocation.draw(64, seeded()))
    solution = pc.train(problem, steps=400, progress=False).solve(coefficients={"a": 0.5})
    truth = math.tanh(2) / 2 * (x - 1).square().sum(1) + 0.8 * math.log(math.cosh(2))
    assert relative(solution(x, 1.0), truth) < solution.error_estimate(1.0) < 0.1
    assert not solution.flagged


def test_training_on_paths_resumes_to_the_same_bits(tmp_path):
    options = {"steps": 120, "width": 16, "batch": 4, "points": 16, "progress": False}

    def train(**more):
        return pc.train(regulator(12), chart="encoder", **options, **more)

    with interrupted_at(110):
        train(checkpoint=tmp_path / "run")
    assert train(checkpoint=tmp_path / "run").history == train().history


def test_the_chart_has_a_direction_for_each_of_many_parameters():
    assert setup_of(wind(32), chart="encoder").reduced.chart.size > 32 + 16


def test_a_head_that_cannot_hold_g_loses_to_an_encoder_that_starts_slowly():
    family = pc.Family("cos(dot(k, x) + p)", k=(-1, 1, 20), p=(0, 6.28))
    problem = pc.Problem(pc.PDE("0.05*lap(u)"), pc.ResNet(pc.Space(20)), 1.0, family)
    assert setup_of(problem, steps=200, points=16).reduced.chart.kind == "encoder"


@pytest.mark.parametrize("g", ["0*a", "0.01*a"])
def test_the_loss_is_relative_to_what_a_source_adds(g):
    pde = pc.PDE("0.1*lap(u) + cos(dot(k, x))", parameters={"k": (0.2, 1, 5)})
    problem = pc.Problem(pde, pc.ResNet(pc.Space(5)), 1.0, pc.Family(g, a=(0, 1)))
    history = pc.train(problem, chart="encoder", steps=0, progress=False).history
    assert history[0]["validation"] == pytest.approx(1, rel=0.2)


def test_no_neuron_starts_much_sharper_in_one_dimension_than_in_ten():
    def sharpest(dim):
        model = pc.ResNet(pc.Space(dim), 32)
        return model.typical(model.measure.points(1024, 0).x, seeded())[1].max()

    assert sharpest(1) < 2 * sharpest(10)
