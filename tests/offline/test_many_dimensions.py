"""What a hundred dimensions need. bench/accuracy.py has the full trainings."""

import pytest
import torch
from helpers import relative, seeded

import pyncontrol as pc
from pyncontrol._cli import nonlinear_cases, references
from pyncontrol._numerics.grading import Grading
from pyncontrol._numerics.integrators import roll_out


@pytest.mark.parametrize(
    ("name", "given", "t", "published"),
    [("control", {"a": 1.0, "lam": 1.0}, 1.0, 4.590162), ("reaction", {"a": 0.4}, 0.3, 0.0527814)],
)
def test_the_references_give_the_published_values(name, given, t, published):
    case, values = references.CASES[name], {n: torch.tensor([v]).double() for n, v in given.items()}
    g = case.problem().initials(1, seeded())
    g.coefficients["a"] = values["a"]
    assert case.exact(g, values)(torch.zeros(1, 100).double(), t) == pytest.approx(
        published, rel=2e-6
    )


@pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
def test_a_short_training_in_a_hundred_dimensions(tmp_path):
    operator = pc.train(
        nonlinear_cases.reaction(), chart="encoder", steps=400, points=64, progress=False
    )
    operator.save(tmp_path / "op")
    solution, origin = pc.load(tmp_path / "op").solve(coefficients={"a": 0.4}), torch.zeros(1, 100)
    assert abs(solution(origin, 0.3) / 0.0527814 - 1) < min(0.02, solution.error_estimate(0.3))
    assert solution(origin, 0.1).equal(operator.solve(coefficients={"a": 0.4})(origin, 0.1))


def test_graded_steps_follow_a_sharp_start():
    """s = log(1 + 199t) is linear in the place whose grading has e^κ = 200."""
    grading, zero = Grading(float(torch.tensor(200.0).double().log())), torch.zeros(1, 1).double()
    rollout = roll_out(lambda s, place, mu: 0 * s + grading.kappa, zero, zero, 1.0, 3).graded(
        grading, 2.0
    )
    s, rate = rollout.at(0.02)
    assert relative(torch.cat([s, rate])[:, 0], torch.tensor([1.0952734, 99.5 / 2.99])) < 1e-6
    assert rollout.times[-1] == 2.0 and relative(rollout.at(0)[1], 99.5 + zero) < 1e-12


def test_the_extremes_of_a_vector():
    x = torch.randn(20, 7, generator=seeded()).double()
    g = pc.Family("a*max(x) - min(x) + max(x1, 0)", a=(2, 2))(1, seeded())
    assert relative(g(x)[0], 2 * x.amax(1) - x.amin(1) + x[:, 0].relu()) < 1e-14
