"""Least squares, Levenberg–Marquardt and time stepping, on problems with known answers."""

import math

import numpy as np
import pytest
import torch
from helpers import relative, seeded

from pyncontrol._numerics.integrators import roll_out
from pyncontrol._numerics.least_squares import NormalEquations, RidgePath, pod
from pyncontrol._numerics.levenberg import COLD, Iterate, minimise
from pyncontrol._numerics.optimiser import Adam
from pyncontrol._numerics.quadrature import Quadrature
from pyncontrol._numerics.step_control import Attempt, integrate
from pyncontrol._numerics.subsets import exchange_columns


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("rk4", 4)])
def test_orders_of_convergence(integrator, order):
    def error(steps):
        start = torch.ones(1, 1, dtype=torch.float64)
        rollout = roll_out(lambda s, t, c: s * t.cos(), start, start[:, :0], 1.0, steps, integrator)
        return abs(rollout.states[-1].item() - math.exp(math.sin(1)))

    assert math.log2(error(40) / error(80)) == pytest.approx(order, abs=0.1)


def test_normal_equations_mark_each_failure():
    rows = torch.randn(4, 3, 9, generator=seeded(), dtype=torch.float64)
    gram, right = rows @ rows.mT, rows[..., :1]
    gram[1], gram[2, 2, 2] = -gram[1], math.nan
    system = NormalEquations(gram, 0.5)
    found = system.solve(right)
    assert system.failed.tolist() == [False, True, True, False] and found[1:3].isnan().all()
    assert relative((gram + 0.5 * torch.eye(3))[::3] @ found[::3], right[::3]) < 1e-12


def test_pod_counts_the_modes_that_matter():
    rows = torch.diag(torch.tensor([1e-2, 1, 1e-6], dtype=torch.float64))
    modes, count = pod(rows.T @ rows, 1e-4)
    assert count == 2 and modes.abs().argmax(0).tolist() == [1, 0, 2]


class Rosenbrock:
    blocks = torch.tensor([0, 2])

    def misses(self, p):
        return torch.stack([10 * (p[:, 1] - p[:, 0] ** 2), 1 - p[:, 0]], 1)

    def evaluate(self, p, members):
        self.latest = self.misses(p)
        return p, self.latest.square().sum(1)

    def linearise(self, p, members):
        rows = torch.vmap(torch.func.jacrev(lambda one: self.misses(one[None])[0]))(p)
        self.rows = dict(zip(members.tolist(), rows, strict=True))
        return rows.mT @ rows, (rows.mT @ self.misses(p)[..., None])[..., 0]

    def lagged_slope(self, members):
        rows = torch.stack([self.rows[n] for n in members.tolist()])
        return (rows.mT @ self.latest[..., None])[..., 0]


def test_levenberg_marquardt_solves_each_member():
    starts = torch.tensor([[-1.2, 1], [1, 1], [3, -2]], dtype=torch.float64)
    start = Iterate.at(Rosenbrock(), starts, COLD)
    found = minimise(Rosenbrock(), start, 100, 1e-24, patience=20)
    assert relative(found.unknowns, torch.ones(3, 2)) < 1e-10


def test_chord_steps_follow_a_valley_that_bends():
    starts, problem = torch.tensor([[-1.2, 1], [-3, 9], [-2, 3]], dtype=torch.float64), Rosenbrock()
    start = Iterate.at(problem, starts, COLD)
    plain = minimise(problem, start, 20, 1e-24, patience=20)
    corrected = minimise(problem, start, 20, 1e-24, patience=20, lagged=problem.lagged_slope)
    assert corrected.cost.max() < 1e-12 and plain.cost.min() > 1e-4


class Heun:
    """For y' = y², which blows up at t = 1."""

    orders, first_step = range(1, 2), math.inf

    def __init__(self, tolerance):
        self.tolerance, self.t, self.y = tolerance, 0.0, 1.0

    def attempt(self, t, order):
        euler = self.y + (t - self.t) * self.y**2
        self.next = t, self.y + (t - self.t) * (self.y**2 + euler**2) / 2
        return Attempt(abs(self.next[1] / euler - 1) / self.tolerance)

    def accept(self):
        self.t, self.y = self.next


def test_the_controller_follows_its_tolerance_and_stops_at_a_blow_up():
    for tolerance in (1e-3, 1e-5):
        stepper, times = Heun(tolerance), []
        integrate(stepper, 0.5, times.append)
        assert times[-1] == 0.5 and tolerance / 10 < abs(stepper.y / 2 - 1) < 2 * tolerance
    integrate(stepper := Heun(1e-3), 2.0, times.append)
    assert stepper.t == pytest.approx(1, abs=0.01)


def test_the_controller_takes_many_steps_only_while_it_makes_headway():
    times = []
    integrate(Heun(2e-9), 0.5, times.append)
    assert times[-1] == 0.5 and len(times) > 10_000
    times.clear()
    integrate(Heun(1e-12), 0.5, times.append)
    assert times[-1] < 0.05 and len(times) <= 3000


def test_exchanges_find_the_columns_that_fit_within_their_groups():
    columns = torch.randn(8, 50, generator=seeded(), dtype=torch.float64)
    right = columns[[0, 5, 2, 7]].T @ columns.new_tensor([1.0, 2, 3, 4])
    rows, groups = torch.cat([columns, right[None]]), np.array([0, 0, 1, 1])
    gram, every = (rows @ rows.T).numpy() + 1e-9 * np.eye(9), np.ones(4, bool)
    chosen, fit = exchange_columns(gram, every, groups, 4, 0.1)
    assert chosen.tolist() == [0, 5, 2, 7] and fit == pytest.approx([1, 2, 3, 4])
    assert exchange_columns(gram, np.array([True, False, True, False]), groups, 4, 0.1) is None
    assert exchange_columns(gram * math.nan, every, groups, 4, 0.1) is None
    assert exchange_columns(gram * 0, every, groups, 4, 0.1) is None


def test_held_out_misses_are_those_of_fits_without_each_point():
    features, (values, weights) = (torch.rand(n, 12, generator=seeded(n)).double() for n in (3, 2))
    points, misses = Quadrature(values[:, None], weights), values.clone()
    for n in range(12):
        rest = RidgePath(features, Quadrature(values[:, None], weights * (torch.arange(12) != n)))
        misses[n] -= rest.heads(values[None])[0] @ features[:, n]
    _, found, magnified = RidgePath(features, points).held_out(values[None])
    assert found[0] * magnified.weights.sqrt() == pytest.approx(misses * weights.sqrt())


def test_cautious_norms_on_groups_are_those_on_each_alone():
    values, weights = (
        torch.randn(2, 30, generator=seeded()).double(),
        torch.linspace(1, 2, 30).double(),
    )
    marks, points = torch.arange(30)[:, None] % 3 == torch.arange(3), torch.zeros(30, 1)
    each = [Quadrature(points[m], weights[m]).rms_upper_limit(values[:, m]) for m in marks.T]
    found = Quadrature(points, weights).rms_upper_limit(values, marks.T.double())
    assert relative(found, torch.stack(each, 1)) < 1e-12
    terms = values.square() * weights
    whole = (terms.mean(1) + 3 * terms.std(1) / 30**0.5).sqrt()
    assert relative(Quadrature(points, weights).rms_upper_limit(values), whole) < 1e-12


def test_adam_is_torchs_and_resumes():
    ours, theirs = (torch.nn.Parameter(torch.ones(3, 2)) for _ in range(2))
    reference, packed = torch.optim.Adam([theirs], 0.1), {}
    for step in range(5):
        ours.grad = theirs.grad = torch.randn(3, 2, generator=seeded(step))
        (optimiser := Adam([ours])).unpack(packed)
        optimiser.step(0.1)
        packed = optimiser.pack()
        reference.step()
    assert relative(ours, theirs) < 1e-6
