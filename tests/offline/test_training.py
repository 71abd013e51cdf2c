"""Training: the recipes, the seed, and checkpoints."""

import csv
import math
import time
from unittest import mock

import pytest
import torch
from helpers import LINE, finish, heat_modes, interrupted_at, line_problem, python, relative, seeded

import pyncontrol as pc
from pyncontrol._cli import references
from pyncontrol._offline.head import anchoring
from pyncontrol._offline.head import reducer as pod_reducer
from pyncontrol._offline.head.galerkin import Galerkin
from pyncontrol._offline.head.warm_start import warm_start
from pyncontrol._offline.objectives import OnHead
from pyncontrol._offline.recipe import make_recipe

ADAM_ALONE = {"warm_start": False, "width": 32, "batch": 64, "progress": False}


def final_error(operator):
    found = operator.solve("sin(pi*x) + 0.5*sin(2*pi*x)")(LINE, 0.5)
    return relative(found, heat_modes(LINE, 0.5, torch.tensor([1, 0.5])))


def transport_error(operator):
    g, x = operator.problem.initials(8, seeded(9)), torch.rand(500, 2, generator=seeded()).double()
    return relative(operator.solve(theta=g.theta)(x, 0.7), g(x - 0.7))


@pytest.mark.parametrize(("chart", "nu"), [("head", 0.1), ("full", 0.02)])
def test_the_gated_network_learns_by_itself(chart, nu, device):
    problem, weights = line_problem(f"{nu}*u_xx", width=6), torch.tensor([1, 0.5])
    operator = pc.train(problem, chart=chart, steps=800, device=device, **ADAM_ALONE)
    assert operator._reduced.chart.full == (chart == "full")
    found = operator.solve("sin(pi*x) + 0.5*sin(2*pi*x)")(LINE, 0.5)
    truth = heat_modes(LINE, 5 * nu, weights)
    assert relative(found, truth) < 0.1 * relative(heat_modes(LINE, 0, weights), truth)


def test_a_large_chart_is_spared_steps_that_cannot_help(monkeypatch):
    problem = line_problem("0.05*u_xx - u*u_x", width=6)
    monkeypatch.setattr(OnHead, "_drift", lambda _: math.inf)  # else that would spare them both

    def spoilt(*arguments):  # so that the field's error lies between the two goals
        found = warm_start(*arguments)
        return found._replace(matrix=1.003 * found.matrix)

    monkeypatch.setattr(pod_reducer, "warm_start", spoilt)
    polished = pc.train(problem, effort=0.1, progress=False)
    monkeypatch.setattr(pod_reducer, "_DEAR_SIZE", 1)
    spared = pc.train(problem, effort=0.1, progress=False)
    assert spared.history[-1]["step"] < polished.history[-1]["step"]
    first, second = (operator.solve("sin(pi*x)") for operator in (spared, polished))
    assert relative(first(LINE, 0.5), second(LINE, 0.5)) < 0.5 * second.error_estimate(0.5)


def test_transport_learns_its_shift():
    operator = pc.train(pc.problems.transport(2), progress=False)
    assert transport_error(operator) < 1e-4
    # A function has to be fitted first, in all of θ.
    x = torch.rand(500, 2, generator=seeded()).double()
    solution = operator.solve("sin(2*pi*x1)*cos(2*pi*x2)")
    truth = (2 * math.pi * (x[:, 0] - 0.3)).sin() * (2 * math.pi * (x[:, 1] - 0.3)).cos()
    assert relative(solution(x, 0.3), truth) < 0.02


@pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
@pytest.mark.parametrize("loss", ["residual", "l1", "l1+l2"])
@pytest.mark.parametrize("sampler", ["cube", "balls"])
def test_the_papers_recipe_lowers_its_loss(sampler, loss):
    options = {"sampler": sampler, "loss": loss, "radius": 0.3, "centres": 100, "trajectories": 2}
    operator = pc.train(
        line_problem("-u", width=4),
        steps=500,
        count=2000,
        learning_rate=0.01,
        **options,
        **ADAM_ALONE,
    )
    assert operator.history[-1]["validation"] < 0.1 * operator.history[0]["validation"]
    if sampler == "balls":
        # Standing still scores 0.65. ℓ₁ weighs directions by G², so it learns the weak ones slowly.
        truth = (math.pi * LINE[:, 0]).sin() / math.e**0.5
        error = relative(operator.solve("sin(pi*x)")(LINE, 0.5), truth)
        assert error < (0.1 if loss == "residual" else 0.4)


def test_presets_and_the_papers_stopping_rule():
    heat = make_recipe("paper-heat", {})
    assert (heat.width, heat.depth, heat.trajectories, heat.count, heat.zeta) == (
        2000,
        10,
        600,
        200_000,
        0.1,
    )
    operator = pc.train(
        line_problem("-u", width=4), preset="paper-transport", steps=5000, **ADAM_ALONE
    )
    *_, before, last = operator.history
    assert last["step"] < 5000 and (last["loss"] < 0.1 or last["loss"] > 0.9 * before["loss"])


def test_a_large_trunk_is_fitted_in_many_dimensions():
    problem = pc.problems.heat(20)
    g, points = problem.initials(5, seeded(9)), references.judging_points(problem).part(0, 2048)
    solution = pc.train(problem, effort=0.35, progress=False).solve(g)
    truth = references.heat_exact(g)(points.x, 0.01)
    errors = points.mean_square(solution(points.x, 0.01) - truth) / points.mean_square(truth)
    assert errors.sqrt().max() < 0.08  # the best of the random trunks misses by half
    assert (errors.sqrt() <= solution.error_estimate(0.01)).all()


def test_a_stalled_anchor_starts_again(monkeypatch):
    model = pc.ResNet(pc.Box(0, 1, 3), 6, 2, boundary="none")
    family = pc.Family("a*x1 + b*x2^2", a=(-1, 1), b=(-1, 1))
    starts, seeds = anchoring._starts, []

    def dead_at_first(reader, seed):
        """Saturated neurons have no gradient."""
        seeds.append(seed)
        return (
            starts(reader, seed) if seed else [torch.full((model.num_parameters,), 99.0).double()]
        )

    monkeypatch.setattr(anchoring, "_starts", dead_at_first)
    operator = pc.train(pc.Problem(pc.PDE("-u"), model, 1, family), progress=False)
    x = torch.rand(200, 3, generator=seeded()).double()
    assert len(set(seeds)) == 2
    assert relative(operator.solve("x2^2")(x, 1), x[:, 1] ** 2 / math.e) < 0.01


def test_an_anchor_that_ignores_an_axis_takes_it_up_again(monkeypatch):
    """Heat's modes are even along the last axis, so such a fit stays 3.8 % off."""
    heat, starts = pc.problems.heat(4), anchoring._starts
    model = pc.ResNet(pc.Box(0, 1, 4), 8, 3)

    def blind(reader, seed):
        found = starts(reader, seed)
        for theta in found:
            next(model.layers(theta))[0][:, -1] = 0
        return found

    monkeypatch.setattr(anchoring, "_starts", blind)
    problem = pc.Problem(heat.pde, model, heat.horizon, heat.initials)
    g, points = problem.initials(5, seeded(9)), references.judging_points(problem).part(0, 2048)
    solution = pc.train(problem, seed=1, progress=False).solve(g)
    truth = references.heat_exact(g)(points.x, 0.01)
    errors = points.mean_square(solution(points.x, 0.01) - truth) / points.mean_square(truth)
    assert errors.sqrt().max() < 0.01


def test_a_family_given_as_data():
    x, weights = (
        torch.linspace(0, 1, 50)[:, None],
        torch.tensor([[1.5, 1], [0.5, -1], [1.4, -1], [0.5, 1]]),
    )
    base = line_problem()
    problem = pc.Problem(base.pde, base.model, 0.5, pc.Samples(x, heat_modes(x, 0, weights)))
    assert final_error(pc.train(problem, progress=False)) < 5e-3


def test_a_seed_fixes_the_result_and_global_state_stays(capsys):
    before = torch.get_rng_state(), torch.get_num_threads()
    runs = [
        final_error(pc.train(line_problem(), seed=s, steps=20, **ADAM_ALONE)) for s in (1, 1, 2)
    ]
    assert runs[0] == runs[1] != runs[2]
    assert torch.equal(before[0], torch.get_rng_state()) and before[1] == torch.get_num_threads()
    assert torch.is_grad_enabled() and torch.get_default_dtype() == torch.float32
    assert capsys.readouterr().err == ""


def test_training_under_other_global_settings():
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode():
            assert final_error(pc.train(line_problem(), steps=5, progress=False)) < 1e-3
    finally:
        torch.set_default_dtype(torch.float32)


def test_divergence_stops_and_keeps_the_best_weights():
    with pytest.warns(pc.AccuracyWarning, match="diverged by step 100"):
        operator = pc.train(line_problem(), steps=500, learning_rate=1e12, progress=False)
    assert final_error(operator) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": 5}, "no option 'step'. Did you mean 'steps'"),
        ({"chart": "ful"}, "Did you mean 'full'"),
        ({"steps": 1.5}, "must be an integer"),
        ({"sampler": "cube", "chart": "head"}, "all of θ"),
        ({"device": "cuda:99"}, "CUDA devices"),
        ({"checkpoint": "no/such/folder/file"}, "no folder"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        pc.train(line_problem(), **options)


def test_bad_families():
    base = line_problem()
    for initials, message in (
        (None, "needs a family"),
        (lambda n, rng: "sin(pi*x)", "must return a g of"),
    ):
        with pytest.raises(ValueError, match=message):
            pc.train(pc.Problem(base.pde, base.model, 1.0, initials))


def test_ctrl_c_resumes_to_the_same_bits(tmp_path):
    options = {
        "steps": 250,
        "checkpoint": tmp_path / "state",
        "loss_log": tmp_path / "loss.csv",
        **ADAM_ALONE,
    }

    with interrupted_at(150):
        pc.train(line_problem(), **options)
    for other, message in (
        (line_problem(horizon=0.4), "horizon = 0.5, not 0.4"),
        (line_problem(), "seed = 0"),
    ):
        with pytest.raises(ValueError, match=message):
            pc.train(other, seed=1, **options)
    resumed, unbroken = (
        pc.train(line_problem(), **options),
        pc.train(line_problem(), steps=250, **ADAM_ALONE),
    )
    assert resumed.history == unbroken.history and final_error(resumed) == final_error(unbroken)
    with (tmp_path / "loss.csv").open() as file:
        assert [
            {k: float(v) for k, v in row.items()} for row in csv.DictReader(file)
        ] == unbroken.history


def test_a_killed_command_resumes_to_the_same_file(tmp_path, problem_file):
    def command(out):
        flags = ["--steps", 300, "--set", "warm_start=false", "--set", "width=16", "--quiet"]
        return python("-m", "pyncontrol", "train", problem_file, "--out", tmp_path / out, *flags)

    process, log = command("a"), tmp_path / "a-loss.csv"
    while process.poll() is None and not (log.exists() and "\n100," in log.read_text()):
        time.sleep(0.01)
    process.kill()
    process.communicate()
    assert (tmp_path / "a.checkpoint").exists() and not (tmp_path / "a").exists()
    finish(command("a"))
    finish(command("b"))
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_many_steps_of_a_linear_equation_with_parameters_go_by_matrices():
    pde = pc.PDE("-c*u_x - k^2*u + c*cos(2*pi*x)", parameters={"c": (2, 4), "k": (0, 1)})
    family = pc.Family("a*sin(2*pi*x)", a=(0.5, 1))
    problem = pc.Problem(pde, pc.ResNet(pc.Box(0, 1), 12, boundary="periodic"), 1.0, family)
    with mock.patch.object(
        Galerkin, "__call__", autospec=True, side_effect=Galerkin.__call__
    ) as full:
        operator = pc.train(problem, chart="head", steps=0, progress=False)
    assert full.call_count < 4 * operator._reduced.steps
    solution = operator.solve(coefficients={"a": 0.8}, parameters={"c": 3.25, "k": 0})
    steady, moved = (2 * math.pi * LINE[:, 0]).sin(), (2 * math.pi * (LINE[:, 0] - 3.25)).sin()
    assert relative(solution(LINE, 1.0), 0.8 * moved + (steady - moved) / (2 * math.pi)) < 3e-3
