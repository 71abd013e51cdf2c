"""The paper's bound on what Euler steps add to the error."""

import torch
from torch import Tensor

from ..._numerics.integrators import Rollout, Velocity

_TIMES, _POWER_ITERATIONS = 8, 20  # for the Lipschitz constant


def euler_term(
    velocity: Velocity, rollout: Rollout, mu: Tensor, volume: float, t: float, step: float
) -> Tensor:
    """Returns the paper's L·M·|Ω|·h/2·(e^{Lt} - 1), with V's largest norm M and Lipschitz constant
    L measured along each member's trajectory; L by power iteration."""
    times, states, slopes, *_ = rollout
    rng, lipschitz = torch.Generator().manual_seed(0), torch.zeros_like(states[0, :, 0])
    for n in range(0, len(times), max(1, len(times) // _TIMES)):
        s, now = states[n].clone().requires_grad_(), torch.full_like(lipschitz, times[n])
        probe = torch.zeros_like(s, requires_grad=True)
        with torch.enable_grad():
            slope = velocity(s, now, mu) + 0 * s
            (pulled,) = torch.autograd.grad(slope, s, probe, create_graph=True)
        direction = torch.randn(s.shape[1], generator=rng, dtype=s.dtype).to(s).expand_as(s)
        for _ in range(_POWER_ITERATIONS):
            unit = torch.nn.functional.normalize(direction, dim=1)
            (image,) = torch.autograd.grad(pulled, probe, unit, retain_graph=True)
            (direction,) = torch.autograd.grad(slope, s, image, retain_graph=True)
        lipschitz = torch.maximum(lipschitz, image.norm(dim=1))
    return lipschitz * slopes.norm(dim=2).amax(0) * volume * step / 2 * (lipschitz * t).expm1()
