"""Least squares, Levenberg–Marquardt and time stepping, on problems with known answers."""

import math

import pytest
import torch
from helpers import relative, seeded

from pyncontrol._numerics.integrators import roll_out
from pyncontrol._numerics.least_squares import NormalEquations, pod
from pyncontrol._numerics.levenberg import COLD, Iterate, minimise
from pyncontrol._numerics.step_control import Attempt, integrate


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
        return p, self.misses(p).square().sum(1)

    def linearise(self, p, members):
        rows = torch.vmap(torch.func.jacrev(lambda one: self.misses(one[None])[0]))(p)
        return rows.mT @ rows, (rows.mT @ self.misses(p)[..., None])[..., 0]


def test_levenberg_marquardt_solves_each_member():
    starts = torch.tensor([[-1.2, 1], [1, 1], [3, -2]], dtype=torch.float64)
    start = Iterate.at(Rosenbrock(), starts, COLD)
    found = minimise(Rosenbrock(), start, 100, 1e-24, patience=20)
    assert relative(found.unknowns, torch.ones(3, 2)) < 1e-10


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
