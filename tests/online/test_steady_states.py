import math
import pickle

import numpy as np
import pytest
import torch
from helpers import LINE, relative, seeded
from scipy import linalg

import pyncontrol as pc
from pyncontrol._cli import main

INF, QUIET, WALLS = math.inf, {"progress": False}, pc.ResNet(pc.Box(0, 1), boundary="neumann")


@pytest.mark.parametrize("text", ["u_xx + 2 = 0", "-u_xx = 2", "u_xx + 2", "u_t = u_xx + 2"])
def test_however_it_is_stated(text):
    solution = pc.march(pc.Problem(pc.PDE(text), pc.Box(0, 1), INF), 0, **QUIET)
    assert relative(solution(LINE, INF), (LINE * (1 - LINE))[:, 0]) < 1e-3
    assert solution.error_estimate(INF) < 5e-3 and not solution.flagged
    assert pickle.loads(pickle.dumps(solution))(LINE, INF).equal(solution(LINE, INF))


def test_an_exit_time_is_right_at_the_centre_of_a_ball():
    problem = pc.Problem(pc.PDE("lap(u) + 1 = 0"), pc.ResNet(pc.Ball(24), 4, 1), INF)
    assert pc.march(problem, 0, **QUIET)(torch.zeros(1, 24), INF) == pytest.approx(1 / 48, rel=5e-3)


@pytest.mark.parametrize(("guess", "limit"), [(0.05, 1), (-0.3, -1)])
def test_it_is_the_limit_and_not_the_nearest_root(guess, limit):
    solution = pc.march(pc.Problem(pc.PDE("u_xx + u - u^3 = 0"), WALLS, INF), guess, **QUIET)
    assert solution([0.4], INF) == pytest.approx(limit, rel=2e-3)


def test_a_slow_limit_gets_a_longer_horizon():
    pde = pc.PDE("u_xx - 0.05*(u - 1)*(u > 0.01)")
    assert pc.march(pc.Problem(pde, WALLS, INF), 0.5, **QUIET)([0.4], INF) == pytest.approx(
        1, abs=0.01
    )


@pytest.mark.parametrize("text", ["u_xx + 1", "u_xx + u"])
def test_no_limit_is_said_so(text):
    with pytest.warns(pc.AccuracyWarning) as seen:
        solution = pc.march(pc.Problem(pc.PDE(text), WALLS, INF), 1, **QUIET)
    assert any("no steady state" in str(warning.message) for warning in seen)
    assert solution.error_estimate(INF) == INF


def test_an_operator_finds_the_stabilising_feedback(tmp_path):
    drift = np.array([[0.6, 1.0], [0.0, 0.3]])  # unstable, so Riccati's equation has other roots
    text = (
        "0.1*lap(u) + dot(dot(A, x), grad(u)) + q*dot(x, x) - dot(grad(u), grad(u))/4 - 0.5*u = 0"
    )
    pde = pc.PDE(text, constants={"A": drift}, parameters={"q": (0.5, 1.5)})
    pc.train(pc.Problem(pde, pc.Space(2), INF, pc.Family("0")), steps=1500, **QUIET).save(
        tmp_path / "op"
    )
    solution = pc.load(tmp_path / "op").solve(parameters={"q": 1.2})
    cost = linalg.solve_continuous_are(drift - np.eye(2) / 4, np.eye(2), 1.2 * np.eye(2), np.eye(2))
    x = torch.randn(100, 2, generator=seeded(), dtype=torch.float64).requires_grad_()
    feedback = torch.autograd.grad(solution(x, INF).sum(), x)[0]
    assert relative(feedback, 2 * x @ torch.tensor(cost)) < 0.01 and not solution.flagged


def test_problem_files(tmp_path, capsys):
    top = 'pde = "u_xx - 8 = 0"\nhorizon = inf\nobstacle = "-0.5"\n[domain]\nlower = 0\nupper = 1\n'
    (tmp_path / "p.toml").write_text(top)
    out = tmp_path / "u.npz"
    assert not main(
        ["solve", str(tmp_path / "p.toml"), "--initial", "0", "--out", str(out), "--quiet"]
    )
    saved = np.load(out)
    gaps = np.maximum(8**-0.5 - np.minimum(saved["x"][:, 0], 1 - saved["x"][:, 0]), 0)
    assert relative(saved["u"][0], 4 * gaps**2 - 0.5) < 5e-3 and saved["t"].tolist() == [INF]


def test_bad_statements():
    with pytest.raises(ValueError, match="horizon=math.inf"):
        pc.Problem(pc.PDE("u_xx + 1 = 0"), pc.Box(0, 1), 1.0)
    with pytest.raises(ValueError, match="cannot depend on t"):
        pc.Problem(pc.PDE("u_xx + t"), pc.Box(0, 1), INF)
    with pytest.raises(ValueError, match="t = math.inf"):
        pc.march(pc.Problem(pc.PDE("u_xx + 1"), pc.Box(0, 1), INF), 0, **QUIET)(LINE, 1.0)
