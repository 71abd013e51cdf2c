"""Training to a tolerance, within a time, and from an operator."""

import dataclasses
import time

import pytest
import torch
from helpers import LINE, interrupted_at, line_problem, on_threads, relative, seeded

import pyncontrol as pc
from pyncontrol._cli import nonlinear_cases, references, term_cases
from pyncontrol._offline import stages

pytestmark = pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
QUIET = {"progress": False}
FRONTS = nonlinear_cases.fronts(2)


def values(operator, x):
    problem = operator.problem
    g, mu = references.unseen(problem, 20, 0), references.unseen_parameters(problem, 20, 0)
    return g, mu, operator.solve(g, parameters=mu, check=False)(x, problem.horizon)


def true_error(operator):
    x = references.judging_points(FRONTS).x
    g, mu, found = values(operator, x)
    truth = nonlinear_cases.fronts_exact(g, mu)(x, FRONTS.horizon)
    return ((found - truth).norm(dim=1) / truth.norm(dim=1)).mean()


@pytest.mark.parametrize(
    "problem",
    [
        FRONTS,
        dataclasses.replace(FRONTS, model=pc.ResNet(FRONTS.model.domain, 5, 2)),
        term_cases.lattice(3),
        term_cases.best_of(3),
        dataclasses.replace(FRONTS, model=FRONTS.model.domain),
    ],
    ids=["one layer", "two layers", "a lattice", "a maximum", "dense terms"],
)
def test_a_wider_model_keeps_what_was_learned(problem, tmp_path):
    operator = pc.train(problem, chart="encoder", steps=20, **QUIET)
    x = torch.randn(50, problem.model.domain.dim, generator=seeded()).double()
    before, size = values(operator, x)[2], operator._reduced.dynamics.model.num_parameters
    operator._reduced = stages._widened(operator._reduced)
    operator.save(tmp_path / "op")
    wider = pc.load(tmp_path / "op", problem=problem)
    assert wider._reduced.dynamics.model.num_parameters > size
    assert relative(values(wider, x)[2], before) < 1e-5


def test_it_trains_until_the_tolerance_is_met(capsys):
    operator = pc.train(FRONTS, chart="encoder", steps=150, tol=0.01)
    assert "going on with" in capsys.readouterr().err
    assert true_error(operator) < 0.01 < true_error(pc.train(FRONTS, chart="encoder", steps=150))
    steps = [entry["step"] for entry in operator.history]
    assert steps == sorted(set(steps)) and steps[-1] > 150


def test_it_returns_its_best_when_the_time_runs_out():
    start = time.monotonic()
    with pytest.warns(pc.AccuracyWarning, match="not tol=1e-06: the time ran out"):
        operator = pc.train(FRONTS, chart="encoder", steps=10**6, tol=1e-6, seconds=5, **QUIET)
    assert time.monotonic() - start < 60 and true_error(operator) < 0.3


def test_a_linear_chart_that_is_the_limit_is_named():
    with pytest.warns(pc.AccuracyWarning, match="head chart of this model is the limit"):
        pc.train(line_problem(width=3), chart="head", tol=1e-7, **QUIET)


def test_it_goes_on_from_a_loaded_operator(tmp_path):
    first = pc.train(FRONTS, chart="encoder", steps=150, **QUIET)
    first.save(tmp_path / "op")
    before = true_error(first)
    for start in (first, pc.load(tmp_path / "op")):
        later = pc.train(FRONTS, start=start, steps=300, **QUIET)
        assert later.history[-1]["step"] == 450 and true_error(later) < 0.6 * before
    assert true_error(first) == before and first.history[-1]["step"] == 150
    with pytest.raises(ValueError, match="horizon"):
        pc.train(dataclasses.replace(FRONTS, horizon=0.1), start=first)
    with pytest.raises(TypeError, match="start"):
        pc.train(FRONTS, start=tmp_path / "op")


def test_it_goes_on_from_a_head(cubic_operator):
    later = pc.train(cubic_operator.problem, start=cubic_operator, steps=5, **QUIET)
    found, before = (own.solve("sin(pi*x)")(LINE, 0.5) for own in (later, cubic_operator))
    assert later.chart == "head" and relative(found, before) < 0.01


def test_a_checkpoint_resumes_a_later_stage(tmp_path):
    def trained(**options):
        return pc.train(FRONTS, chart="encoder", steps=100, tol=0.02, **QUIET, **options)

    with interrupted_at(250):
        on_threads(1, lambda: trained(checkpoint=tmp_path / "state"))
    resumed = on_threads(1, lambda: trained(checkpoint=tmp_path / "state"))
    assert true_error(resumed) < 0.02 and resumed.history[-1]["step"] > 250


def test_a_march_ends_in_its_time():
    problem = pc.Problem(pc.PDE("u_xx/1000 - u*u_x"), pc.ResNet(pc.Box(-1, 1)), 1)
    with pytest.warns(pc.AccuracyWarning, match="seconds"):
        solution = pc.march(problem, "-sin(pi*x)", tol=1e-7, seconds=1e-3, **QUIET)
    assert solution([0.5], 1).isnan().all() and solution.flagged
