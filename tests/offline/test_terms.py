"""A domain in place of the model, from its statement to a saved operator."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import interrupted_at, on_threads, relative, seeded

import pyncontrol as pc
from pyncontrol._cli import references, term_cases

pytestmark = pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
X = 0.7 * torch.randn(200, 6, generator=seeded(), dtype=torch.float64)
MEMBER = {"k": 0.3, "a": 0.2, "b": torch.linspace(-0.4, 0.4, 6).double()}
QUIET = {"progress": False}


def of_variation(found, truth):
    return float(
        ((found - truth).norm(dim=-1) / (truth - truth.mean(-1, True)).norm(dim=-1)).mean()
    )


@pytest.fixture(scope="module")
def lattice():
    return pc.train(term_cases.lattice(6), steps=1200, **QUIET)


def test_a_lattice(lattice):
    g = references.unseen(lattice.problem, 5, 0)
    solution, exact = lattice.solve(g), term_cases.lattice_exact(g)
    assert all(of_variation(solution(X, t), exact(X, t)) < 0.03 for t in (0.1, 0.5))
    assert lattice.chart == "encoder"
    by_values = lattice.solve(lambda x: g(x)[0])
    assert of_variation(by_values(X, 0.5), exact(X, 0.5)[0]) < 0.04
    finer = lattice.solve(g, integrator="euler", steps=400)
    assert relative(finer(X, 0.5), solution(X, 0.5)) < 0.01


def test_a_maximum_and_the_line_that_says_what_was_built(capsys):
    problem = term_cases.best_of(6)
    operator = pc.train(problem, steps=1000)
    assert "6 site(s)" in (said := capsys.readouterr().err) and "joined by a maximum" in said
    g, mu = references.unseen(problem, 5, 0), references.unseen_parameters(problem, 5, 0)
    truth = term_cases.best_of_exact(g, mu)(X / 3.5, 1.0)
    assert of_variation(operator.solve(g, parameters=mu)(X / 3.5, 1.0), truth) < 0.03


def test_the_solution_has_to_hold_an_unstable_drift():
    drift = np.array([[1.0, 2, 0], [-1, 0.8, 1], [0, 0.5, 0.5]])
    pde = pc.PDE(
        "dot(dot(A, x), grad(u)) + dot(x, x) - (u_x1^2 + u_x3^2)/4", constants={"A": drift}
    )
    operator = pc.train(
        pc.Problem(pde, pc.Space(3), 4, pc.Family("dot(x, x)")), steps=1500, **QUIET
    )
    steady = scipy.linalg.solve_continuous_are(drift, np.eye(3)[:, ::2], np.eye(3), np.eye(2))
    x = X[:, :3]
    assert of_variation(operator.solve()(x, 4.0), (x @ torch.from_numpy(steady) * x).sum(1)) < 0.05


def test_gradients_through_a_solve(lattice):
    def value(k, b, x):
        return lattice.solve(coefficients=MEMBER | {"k": k, "b": b}, check=False)(x, 0.4)

    inputs = [torch.tensor(0.3).double(), MEMBER["b"].clone(), X[:2].clone()]
    inputs = [part.requires_grad_() for part in inputs]
    assert torch.autograd.gradcheck(value, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(value, inputs, fast_mode=True)


def test_it_is_saved_whole(lattice, tmp_path):
    lattice.save(tmp_path / "op")
    solution = lattice.solve(coefficients=MEMBER)
    loaded = pc.load(tmp_path / "op"), pc.load(tmp_path / "op", problem=term_cases.lattice(6))
    others = [
        own.solve(coefficients=MEMBER) for own in (*loaded, pickle.loads(pickle.dumps(lattice)))
    ]
    for other in (*others, pickle.loads(pickle.dumps(solution))):
        assert other(X, 0.3).equal(solution(X, 0.3))
        assert other.error_estimate(0.5) == solution.error_estimate(0.5)


def test_a_resumed_training_repeats_an_unbroken_one(tmp_path):
    def trained(**options):
        operator = pc.train(
            term_cases.lattice(3), steps=130, batch=2, points=32, **QUIET, **options
        )
        return operator.solve(coefficients=MEMBER | {"b": [0, 0.1, 0.2]}, check=False)(
            X[:, :3], 0.5
        )

    with interrupted_at(110):
        on_threads(1, lambda: trained(checkpoint=tmp_path / "checkpoint"))
    assert on_threads(1, lambda: trained(checkpoint=tmp_path / "checkpoint")).equal(
        on_threads(1, trained)
    )


def waves(x, t=0.0):
    return torch.as_tensor(x).cos().sum(1) * math.exp(-0.5 * t)


@pytest.mark.parametrize(
    "g",
    [
        "sum(cos(x))",
        lambda x: np.cos(np.asarray(x)).sum(1),
        pc.Samples(data := 1.3 * torch.randn(4000, 6, generator=seeded(1)), waves(data)),
    ],
    ids=["text", "NumPy", "samples"],
)
def test_a_march(g):
    solution = pc.march(
        pc.Problem(pc.PDE("0.5*lap(u)"), pc.Space(6, scale=0.7), 1), g, tol=8e-3, **QUIET
    )
    assert of_variation(solution(X, 1), waves(X, 1)) < 0.06 and solution.marched == (0,)


def test_a_system_given_as_functions_with_an_offset_and_a_final_time():
    pde = pc.PDE(lambda u, v: (-0.5 * u.laplacian, 300 - u.value), fields=["u", "v"])
    family = pc.Family({"u": lambda x, a: 300 + a[:, None] * waves(x), "v": "0"}, a=(0.5, 1))
    operator = pc.train(
        pc.Problem(pde, pc.Space(3, scale=0.7), 1, family, terminal=True), steps=600, **QUIET
    )
    solution, x = operator.solve(coefficients={"a": 0.8}), X[:, :3]
    assert of_variation(solution(x, 0), 300 + 0.8 * waves(x, 1)) < 0.05
    assert of_variation(solution(x, 0, field="v"), 1.6 * (waves(x) - waves(x, 1))) < 0.05


def test_tol_solves_doubtful_members_again():
    problem = pc.Problem(pc.PDE("0.5*lap(u)"), pc.Space(2), 1, pc.Family("a*sum(cos(x))", a=(1, 2)))
    solution = pc.train(problem, steps=1, **QUIET).solve(coefficients={"a": 1.5}, tol=0.1, **QUIET)
    assert (
        solution.marched == (0,)
        and relative(solution(X[:, :2], 1), 1.5 * waves(X[:, :2], 1)) < 0.01
    )


def test_it_goes_beyond_a_resnets_dimensions():
    operator = pc.train(term_cases.lattice(140), steps=2, batch=1, points=16, **QUIET)
    member = MEMBER | {"b": torch.zeros(140)}
    assert operator.solve(coefficients=member, check=False)(torch.zeros(1, 140), 0.5).isfinite()


def test_other_domains_and_families_get_a_resnet():
    pde, space = pc.PDE("lap(u)"), pc.Space(2)
    for domain in (pc.Box(0, 1, 2), pc.Ball(3)):
        assert pc.Problem(pde, domain, 1).model == pc.ResNet(domain)
    samples = pc.Samples(X[:, :2], X[:, 2:].T)
    assert dataclasses.replace(pc.Problem(pde, space, 1), initials=samples).model == pc.ResNet(
        space
    )


def test_work_that_needs_a_fixed_theta_is_refused(lattice, tmp_path):
    problem = lattice.problem
    for work in (
        lambda: pc.train(problem, chart="head"),
        lambda: pc.train(problem, preset="paper-heat"),
        lambda: pc.sample(problem, tmp_path / "set", count=2),
        lambda: pc.march(problem, "x1", method="rk4"),
        lambda: lattice.solve(theta=torch.zeros(3)),
        lambda: pc.kernels.jet(problem.model, torch.zeros(3), X),
    ):
        with pytest.raises(ValueError, match=r"pc\.ResNet\(space\) in place of the Space"):
            work()
