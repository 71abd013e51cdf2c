"""From `sample` along a family to an error against the exact solution."""

import math

import pytest
import torch
from helpers import LINE, heat_modes, line_problem, relative, seeded

import pyncontrol as pc

FAMILY = {"sampler": "family", "centres": 48, "points": 256, "progress": False}
SHORT = {"steps": 20, "width": 8, "progress": False}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    return pc.sample(line_problem(), tmp_path_factory.mktemp("heat"), count=300, **FAMILY)


def test_heat(samples, capsys):
    solution = pc.train(line_problem(), samples=samples, steps=20).solve(
        "sin(pi*x) + 0.5*sin(2*pi*x)"
    )
    assert relative(solution(LINE, 0.5), heat_modes(LINE, 0.5, torch.tensor([1, 0.5]))) < 2e-3
    assert not solution.flagged and "mean error at the horizon" in capsys.readouterr().err


def test_the_field_comes_from_the_stored_p(samples, monkeypatch):
    shards = type(samples._shards)
    read = shards.__getitem__
    monkeypatch.setattr(shards, "__getitem__", lambda s, n: read(s, n) | {"p": read(s, n)["p"] / 2})
    with pytest.warns(pc.AccuracyWarning):
        solution = pc.train(line_problem(), samples=samples, **SHORT).solve("sin(pi*x)")
    assert relative(solution(LINE, 0.5), heat_modes(LINE, 0.25, torch.ones(1))) < 2e-3


def test_a_sample_depends_only_on_the_settings_and_its_number(samples, tmp_path):
    fewer = pc.sample(line_problem(), tmp_path, count=40, **FAMILY)
    assert fewer.theta.equal(samples.theta[:40]) and fewer.p.equal(samples.p[:40])


def test_a_nonlinear_equation_with_a_parameter(tmp_path):
    pde, family = (
        pc.PDE("r*u*(1 - u)", parameters={"r": (0.5, 1.5)}),
        pc.Family("a + 0.1*x", a=(0.2, 0.5)),
    )
    problem = pc.Problem(pde, pc.ResNet(pc.Box(0, 1), 8, boundary="none"), 1.0, family)
    operator = pc.train(problem, samples=pc.sample(problem, tmp_path, count=400, **FAMILY), **SHORT)
    found = operator.solve(coefficients={"a": 0.3}, parameters={"r": 1.2})(LINE, 1)
    assert relative(found, 1 / (1 + (1 / (0.3 + 0.1 * LINE[:, 0]) - 1) * math.exp(-1.2))) < 3e-3


def test_a_family_that_is_given_as_theta(tmp_path):
    problem = pc.problems.transport(1)
    samples = pc.sample(problem, tmp_path, count=64, **FAMILY | {"centres": 16})
    g = problem.initials(2, seeded())
    found = pc.train(problem, samples=samples, **SHORT).solve(g)(LINE, 0.3)
    assert relative(found, g((LINE - 0.3) % 1)) < 1e-3


def test_a_useless_operator_is_warned_of(tmp_path):
    balls = pc.sample(line_problem(), tmp_path, count=64, centres=8, points=64, progress=False)
    with pytest.warns(pc.AccuracyWarning, match="did not reach a useful loss"):
        pc.train(line_problem(), samples=balls, **SHORT)
    with pytest.raises(ValueError, match="for pc.sample"):
        pc.train(line_problem(), sampler="family")
