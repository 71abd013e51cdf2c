"""The fused rollout and its adjoint, against the same steps in torch."""

import os
from unittest import mock

import pytest
import torch
from helpers import TOLERANCE, relative, seeded

import pyncontrol as pc
from pyncontrol._backend import rollout as fused
from pyncontrol._backend.soap import FusedStep
from pyncontrol._control import gated_field
from pyncontrol._control.gated import Sizes
from pyncontrol._numerics.polynomials import hermite
from pyncontrol._numerics.soap import SOAP, plain_step

PDE = pc.PDE("nu*u_xx", parameters={"nu": (1, 3)})
DYNAMICS = pc.Problem(PDE, pc.ResNet(pc.Space(1)), 0.7)._dynamics


def results(size, width, depth, batch, steps, dtype):
    field = gated_field.GatedField(DYNAMICS, Sizes(size + 2, size, width, depth), seeded())
    field.network.exit.data.normal_(0, (width + size) ** -0.5, generator=seeded(1))
    s = torch.randn(batch, size, generator=seeded(2)).to(dtype).requires_grad_()
    mu = 1 + torch.rand(batch, 1, generator=seeded(3)).to(dtype)
    field.to(dtype), mu.requires_grad_()
    knots, slope = field.knots(s, field.context(mu), steps), field(s.detach(), mu[:, 0] / 3, mu)
    total = sum((r * torch.randn(r.shape, generator=seeded())).sum() for r in (knots, slope))
    gradients = torch.autograd.grad(total, [s, mu, *field.parameters()], materialize_grads=True)
    with torch.no_grad():
        rollout = field.roll_out(s, mu, 0.7, steps, "rk4")
    return knots, slope, *gradients, rollout.states, rollout.velocities, 1 + rollout.step_error


@pytest.mark.parametrize(
    "shape", [(1, 1, 1, 1, 1), (5, 7, 2, 3, 2), (24, 32, 3, 37, 4), (19, 50, 4, 16, 3)], ids=str
)
def test_the_fused_rollout_equals_torchs(shape, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(fused, "backward_only", lambda *_: False)
        expected = results(*shape, torch.float64)
    for level in pc.build_info()["simd_levels"]:
        for dtype, limit in TOLERANCE.items():
            with mock.patch.dict(os.environ, PYNCONTROL_SIMD=level):
                assert max(map(relative, results(*shape, dtype), expected)) < limit


def test_hermite_weights_are_exact_for_a_cubic():
    shares, at = torch.rand(2, 5, generator=seeded()).double(), torch.linspace(0, 1, 5).double()
    found = hermite(shares, 4) @ torch.stack([at**3, 3 * at**2], 1).flatten()
    assert relative(found, torch.cat([shares**3, 3 * shares**2], 1)) < 1e-13


def test_the_fused_optimiser_is_the_plain_one():
    runs = []
    for move in (plain_step, FusedStep()):
        rng, shapes = seeded(), [(2, 9, 17), (5, 600), (600, 3), (7,), (1, 4)]
        weights = [torch.nn.Parameter(torch.zeros(shape)) for shape in shapes]
        optimiser = SOAP(weights, 50.0, move)
        for step in range(10):
            for own in weights:
                own.grad = torch.randn(own.shape, generator=rng) * (0.1 + step % 2)
            optimiser.step(0.1)
        runs.append(weights)
    assert max(map(relative, *runs)) < 1e-3
