import math

import pytest
import torch
from helpers import LINE, relative, seeded

import pyncontrol as pc

QUIET = {"progress": False}
WALLS, RING = (pc.ResNet(pc.Box(0, 1), boundary=kind) for kind in ("neumann", "periodic"))


def test_mertons_call():
    drift = 0.05 - 0.01125 - 0.1 * math.expm1(-0.9 + 0.45**2 / 2)
    jumps = "0.1*(expect(u(x - 0.9 + 0.45*randn(1))) - u)"
    pde = pc.PDE(f"u_t + 0.01125*u_xx + {drift}*u_x - 0.05*u + {jumps} = 0")
    problem = pc.Problem(pde, pc.ResNet(pc.Space(1, scale=0.1)), 0.25, terminal=True)
    solution = pc.march(problem, "max(100*exp(x) - 100, 0)", **QUIET)
    assert solution([0.0], 0) == pytest.approx(4.39125, rel=2e-3)
    found = solution.refine([0.0], 0, **QUIET)
    assert abs(found.value - 4.39125) < 3 * found.error < 0.01


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("2*expect(u(x + rand(1)/2) - u)", 2 * (2j / math.pi - 1)),
        ("u(x + 0.25) - u", 1j - 1),
        ("expect(u(x + 0.1*randn(1) + 0.1*randn(1)))", math.exp(-0.04 * math.pi**2)),
    ],
)
def test_a_wave_decays_at_its_symbols_rate(text, rate):
    solution = pc.march(pc.Problem(pc.PDE(text), RING, 1.0), "cos(2*pi*x)", **QUIET)
    truth = (2j * math.pi * LINE[:, 0] + rate).exp().real
    assert relative(solution(LINE, 1), truth) < 5e-3


def test_noisy_draws_do_not_bias_training_and_paths_jump():
    """Most of u's change comes from the jumps, whose noise a squared residual would shrink."""
    pde = pc.PDE(
        "0.02*lap(u) + lam*(expect(u(x + 0.3 + 0.6*randn(2))) - u)", parameters={"lam": (1, 2)}
    )
    problem = pc.Problem(pde, pc.Space(2, scale=0.5), 1.0, pc.Family("a*dot(x, x)", a=(0.5, 1)))
    operator = pc.train(problem, steps=500, **QUIET)
    solution, x = (
        operator.solve(coefficients={"a": 1}, parameters={"lam": 1.5}),
        torch.randn(200, 2, generator=seeded()) / 2,
    )
    truth = (x + 0.45).square().sum(1) + 2 * (0.04 + 1.5 * 0.45)
    error = relative(solution(x, 1), truth)
    assert error < 0.01 and error / 2 < solution.error_estimate(1) < 0.02


def test_many_small_jumps_train_as_a_diffusion_does():
    pde = pc.PDE("20*(expect(u(x + 0.1*randn(2))) - u)")
    problem = pc.Problem(pde, pc.Space(2, scale=0.5), 1.0, pc.Family("a*dot(x, x)", a=(0.5, 1)))
    solution = pc.train(problem, steps=400, **QUIET).solve(coefficients={"a": 1})
    x = torch.randn(200, 2, generator=seeded()) / 2
    assert relative(solution(x, 1), x.square().sum(1) + 0.4) < 0.02


def test_fishers_equation_with_competition():
    problem = pc.Problem(pc.PDE("0.1*u_xx + u*(1 - integral(u))"), WALLS, 2.0)
    truth = (0.2 + 0.1 * math.exp(-0.2 * math.pi**2) * (math.pi * LINE[:, 0]).cos()) * math.e**2
    truth /= 1 + 0.2 * math.expm1(2)
    rough = pc.march(problem, "0.2 + 0.1*cos(pi*x)", tol=0.03, **QUIET)
    error = relative(rough(LINE, 2), truth)
    assert error < 0.02 and 0.8 * error < rough.error_estimate(2) < 3 * error
    found = rough.refine(LINE[::25], 2, **QUIET)
    assert ((found.value - truth[::25]).abs() < 3 * found.error).all() and found.error.max() < 3e-3
    assert relative(pc.march(problem, "0.2 + 0.1*cos(pi*x)", **QUIET)(LINE, 2), truth) < 1e-3


def test_an_integral_has_its_domains_volume_and_may_hold_another():
    pde = pc.PDE("integral(dot(x, x)*integral(1 + 0*u*x1))")
    problem = pc.Problem(pde, pc.ResNet(pc.Ball(3, radius=2), 8, boundary="none"), 1e-3)
    found = pc.march(problem, 1, **QUIET)([[0.5, 0, 1]], 1e-3)
    assert found == pytest.approx(1 + 1e-3 * (32 * math.pi / 3) * (128 * math.pi / 5), rel=2e-3)


def test_particles_that_are_drawn_to_their_mean():
    pde = pc.PDE("div((x - 0.6*integral(x*u))*u) + 0.2*lap(u)")
    g = "(0.7*exp(-dot(x - 1, x - 1)/0.6) + 0.3*exp(-dot(x + 0.5, x + 0.5)/0.6))/(0.6*pi)^2"
    solution = pc.march(pc.Problem(pde, pc.GaussianMixture(pc.Space(4), 2), 1.0), g, **QUIET)
    assert relative(solution.mean(1), torch.full((4,), 0.55 * math.exp(-0.4))) < 2e-3
    variance = 0.2 + (0.3 + 0.21 * 1.5**2 - 0.2) * math.exp(-2)
    assert solution.covariance(1)[0, 0] == pytest.approx(variance, rel=5e-3)


@pytest.mark.parametrize(
    ("text", "model", "message"),
    [
        ("expect(u(x + randn(1)))", WALLS, "a jump leaves the domain"),
        ("u_xx + randn(1)", WALLS, "inside expect"),
        ("expect(u(x + randn(2)))", RING, "1 coordinate"),
        ("grad(expect(u(x + rand(1))))", RING, "cannot be differentiated"),
        ("expect(u(x + u))", RING, "cannot depend on a field"),
        ("expect(u(x + rand(0)))", RING, "from 1 to"),
        ("integral(u(x + rand(1)))", RING, "integral cannot hold"),
        ("integral(u/x)", WALLS, "diverges"),
        ("integral(u)", pc.Space(1), "diverges"),
        ("integral(u + 1)*u", pc.GaussianMixture(pc.Space(1)), "diverges"),
    ],
)
def test_bad_means(text, model, message):
    with pytest.raises(ValueError, match=message):
        pc.Problem(pc.PDE(text), model, 1.0)


def test_means_are_for_equations_and_their_names_stay_free():
    with pytest.raises(ValueError, match="only in a PDE"):
        pc.march(pc.Problem(pc.PDE("u_xx"), WALLS, 1.0), "integral(x)")
    with pytest.raises(ValueError, match="pc.train or pc.march"):
        pc.kernels.gram(
            WALLS, pc.PDE("integral(u)"), torch.ones(WALLS.num_parameters), LINE.float()
        )
    pde = pc.PDE("-integral*u + rand", constants={"integral": 1, "rand": 0})
    assert pc.march(pc.Problem(pde, WALLS, 1.0), 1, **QUIET)([0.5], 1) == pytest.approx(
        1 / math.e, rel=3e-3
    )
