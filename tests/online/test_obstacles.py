import math

import numpy as np
import pytest
import torch
from helpers import relative

import pyncontrol as pc

PRICING = "u_t + 0.08*u_xx - 0.02*u_x - 0.06*u"  # σ = 0.4 and r = 0.06, in log(S/40)
PUT, X = "max(40 - 40*exp(x), 0)", torch.tensor([-0.1, 0.0, 0.1], dtype=torch.float64)
SPACE, QUIET = pc.Space(1, scale=0.2), {"progress": False}


def tree(strike=40.0, dates=None, steps=1200):
    """The put at X, on a binomial tree."""
    h, ends = 1 / steps, None if dates is None else {round(t * steps) for t in dates}

    def payoff(n):
        moves = 0.4 * h**0.5 * np.arange(-n, n + 1, 2)
        return np.maximum(strike - 40 * np.exp(X.numpy()[:, None] + moves), 0)

    values, up = payoff(steps), 0.5 - 0.5 * 0.02 * h**0.5 / 0.4
    for n in reversed(range(steps)):
        values = math.exp(-0.06 * h) * (up * values[:, 1:] + (1 - up) * values[:, :-1])
        values = np.maximum(values, payoff(n)) if ends is None or n in ends else values
    return values[:, 0]


def put(model, text=f"{PRICING} = 0", family=None, **options):
    return pc.Problem(pc.PDE(text), model, 1.0, family, terminal=True, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"obstacle": PUT},
        {"text": f"max({PRICING}, {PUT} - u) = 0"},
        {"text": f"min(2*u - 2*{PUT}, -({PRICING})) = 0"},
    ],
)
def test_an_american_put_however_it_is_stated(options):
    solution = pc.march(put(pc.ResNet(SPACE), **options), PUT, **QUIET)
    assert relative(solution(X, 0), tree()) < 2e-3 and not solution.flagged
    assert solution([-0.7], 0.5) >= 40 - 40 * math.exp(-0.7) - 1e-9
    found = solution.refine(X, 0, **QUIET)
    assert ((found.value - torch.tensor(tree())).abs() < 3 * found.error + 2e-3).all()


def test_an_upper_obstacle_that_moves_and_is_met_from_below():
    pde = pc.PDE("max(u_t - 0.01*u_xx - 1, u - 0.5 + 0.2*t) = 0")
    problem = pc.Problem(pde, pc.ResNet(pc.Box(0, 1), boundary="neumann"), 1.0)
    solution = pc.march(problem, 0.1, **QUIET)
    found = [float(solution([0.3], t)) for t in (0.2, 0.6, 1.0)]
    assert found == pytest.approx([0.3, 0.38, 0.3], abs=2e-3)


def test_exercise_dates_by_marching():
    dates, data = [0.25, 0.5, 0.75], "(40 - 40*exp(-2))*(2 - x)/4"
    problem = put(pc.Box(-2, 2), obstacle=PUT, exercise_times=dates, boundary_data=data)
    solution = pc.march(problem, PUT, **QUIET)
    assert relative(solution(X, 0), tree(dates=dates)) < 1e-3
    assert solution.error_estimate(0) < 2e-3 and solution.error_estimate(0.5) < 2e-3
    payoff = 40 - 40 * math.exp(-0.8)  # exercise holds on a date, and not just after it
    assert solution([-0.8], torch.tensor(0.5)) == pytest.approx(payoff)
    assert solution([-0.8], 0.51) < payoff - 0.3


def test_a_bermudan_operator_over_strikes(tmp_path):
    text, dates = "max(k - 40*exp(x), 0)", [1 / 3, 0.5, 1]
    problem = put(SPACE, family=pc.Family(text, k=(38, 42)), obstacle=text, exercise_times=dates)
    pc.train(problem, steps=1200, **QUIET).save(tmp_path / "operator")
    strike = torch.tensor(41.0, dtype=torch.float64, requires_grad=True)
    solution = pc.load(tmp_path / "operator").solve(coefficients={"k": strike})
    truth = tree(41, dates)
    price = solution(X, 0)
    assert relative(price, truth) < 0.01
    slope = torch.autograd.grad(price[1], strike)[0]
    assert slope == pytest.approx(tree(41.5, dates)[1] - tree(40.5, dates)[1], rel=0.05)
    assert relative(solution.refine(X, 0, **QUIET).value, truth) < 1.5e-3
    assert relative(price, truth) / 5 < solution.error_estimate(0) < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"obstacle": PUT, "exercise_times": [0.5, 1.5]}, "date 1.5.*horizon"),
        ({"obstacle": PUT, "exercise_times": []}, "number of exercise_times"),
        ({"exercise_times": [0.5]}, "need an obstacle"),
        ({"obstacle": "u + 1"}, "the obstacle.*unknown name 'u'"),
        ({"obstacle": f"{PUT} + 1"}, "obstacle is above g at the start"),
        ({"text": f"max({PRICING}, u - {PUT}) = 0"}, "wrong sign"),
        ({"text": f"max({PRICING}, u_x) = 0"}, "write an obstacle as"),
        ({"text": "u_t = v; v_t = u_xx", "obstacle": 0}, "one real field"),
    ],
)
def test_bad_obstacles(options, message):
    with pytest.raises(ValueError, match=message):
        pc.march(put(pc.ResNet(SPACE), **options), PUT, **QUIET)


def test_what_cannot_keep_to_an_obstacle_says_so(tmp_path):
    problem = put(pc.ResNet(SPACE), family=pc.Family(PUT), obstacle=PUT)
    with pytest.raises(ValueError, match="cannot keep to an obstacle"):
        pc.march(problem, method="rk4")
    with pytest.raises(ValueError, match="cannot keep to an obstacle"):
        pc.sample(problem, tmp_path, count=1)
    with pytest.raises(ValueError, match="pc.Space in place of the model"):
        pc.train(put(problem.model, family=problem.initials, obstacle=PUT, exercise_times=[0.5]))
