"""On all of space, a solution must be computed on the points that it depends on."""

import pickle

import pytest
import torch
from helpers import relative, seeded

import pyncontrol as pc
from pyncontrol._domains.space import GaussianMeasure
from pyncontrol._online.marching import march as marching

X = torch.randn(500, generator=seeded()).double()
BURGERS, SPACE = pc.PDE("0.5*u_xx - u*u_x"), pc.ResNet(pc.Space(1))


def fronts(speeds):
    """They reach x = 0 at t = 1.5."""
    return lambda x: speeds - (x.T + 1.5 * speeds).tanh()


@pytest.mark.filterwarnings("error")
def test_marching_finds_each_members_front_however_far_it_starts():
    speeds = torch.tensor([[5.0], [0.0], [-6.0]]).double()
    solution = pc.march(pc.Problem(BURGERS, SPACE, 1.5), fronts(speeds), progress=False)
    estimates = solution.error_estimate(1.5)
    quantiles = torch.special.ndtri((torch.arange(20_000).double() + 0.5) / 20_000)
    drawn, errors = (
        (solution(x, 1.5) - speeds + x.tanh()).norm(dim=1) / (speeds - x.tanh()).norm(dim=1)
        for x in (X, quantiles)
    )
    assert drawn.max() < 0.015 and (errors < estimates).all() and (estimates < 2 * errors).all()
    copied = pickle.loads(pickle.dumps(solution))  # without g, whose fit's error stands in for it
    assert torch.equal(copied(X, 1.5), solution(X, 1.5))
    assert (errors < copied.error_estimate(1.5)).all() and copied.error_estimate(1.5).max() < 0.015
    with pytest.warns(pc.AccuracyWarning, match="far outside"):
        solution([-9.0], 0.0)  # only the first member was computed there


def test_marching_finds_a_diffusion_that_comes_from_the_solution():
    solution = pc.march(pc.Problem(pc.PDE("u*u_xx"), SPACE, 1.0), "4", progress=False)
    assert relative(solution(X, 1.0), 4 + 0 * X) < 3e-3


def test_a_march_that_never_reaches_its_points_has_no_estimate(monkeypatch):
    monkeypatch.setattr(marching, "_RETRIES", 0)
    with pytest.warns(pc.AccuracyWarning, match="where it was not computed"):
        solution = pc.march(pc.Problem(BURGERS, SPACE, 1.5), "5 - tanh(x + 7.5)", progress=False)
    assert solution.error_estimate(1.5) == torch.inf


def test_a_linear_head_that_misses_them_says_so_and_marching_mends_it(tmp_path):
    def family(count, generator):
        slopes = 2 + torch.rand(count, 1, generator=generator).double()
        return lambda x: slopes * x.T

    problem = pc.Problem(pc.PDE("u_xx - u_x^2"), pc.ResNet(pc.Space(1), 4), 1.0, family)
    with pytest.warns(pc.AccuracyWarning, match="where it was not computed"):
        pc.train(problem, steps=0, progress=False).save(tmp_path / "a")
    operator = pc.load(tmp_path / "a")
    with pytest.warns(pc.AccuracyWarning, match="where it was not computed. Pass tol="):
        assert operator.solve("2.5*x").error_estimate(1.0) == torch.inf
    mended = operator.solve("2.5*x", tol=0.1, progress=False)
    assert relative(mended(X, 1.0), 2.5 * X - 6.25) < 5e-3 and not mended.flagged


def test_the_divergence_of_two_measures_is_that_of_their_gaussians():
    scale, measures, normals = torch.tensor([1.0, 2.0, 0.5]).double(), [], []
    for seed in (1, 2):
        mean, spread, *matrix = torch.rand(5, 3, generator=seeded(seed)).double()
        axes = torch.linalg.qr(torch.stack(matrix))[0]
        measures.append(GaussianMeasure(scale, mean[None], spread[None], axes))
        root = spread[:, None] * axes * scale
        normals.append(torch.distributions.MultivariateNormal(mean, root.T @ root))
    assert measures[0].divergence(measures[1]) == pytest.approx(
        float(torch.distributions.kl_divergence(*normals))
    )


@pytest.mark.filterwarnings("error")
def test_a_linear_head_may_serve_a_wide_range_of_drifts():
    pde = pc.PDE("dot(m, grad(u))", parameters={"m": (-7, 7, 2)})
    problem = pc.Problem(pde, pc.ResNet(pc.Space(2)), 1.0, pc.Family("a*x1 + 1", a=(0, 1)))
    operator, x = pc.train(problem, progress=False), X.view(-1, 2)
    solution = operator.solve(coefficients={"a": 0.5}, parameters={"m": [6, -5]})
    assert operator.chart == "head" and relative(solution(x, 1.0), x[:, 0] / 2 + 4) < 5e-3


@pytest.mark.filterwarnings("error", "ignore:.*the error estimate is large")
def test_a_march_that_breaks_down_where_the_flow_enters_its_points_starts_again():
    problem, g = pc.Problem(BURGERS, SPACE, 1.5), "-4 - 2*tanh(2*(x - 6))"
    solution = pc.march(problem, g, seed=1, progress=False)
    assert relative(solution(X, 1.5), -4 - 2 * (2 * X).tanh()) < 0.01


def test_a_true_blow_up_on_all_of_space_is_only_flagged_as_one():
    problem = pc.Problem(pc.PDE("u_xx + u^2"), pc.ResNet(pc.Space(1), 4), 1.0)
    with pytest.warns(pc.AccuracyWarning):
        solution = pc.march(problem, lambda x: 0 * x.T + torch.tensor([[3], [torch.nan]]), tol=0.1)
    assert all(solution.flagged[n].endswith("marching broke down") for n in (0, 1))
