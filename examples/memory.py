"""Heat with a fading memory, u_t = 0.1·Δu - 4∫₀ᵗ e^{-2(t-s)} u(s) ds. The field m holds it."""

import math

import torch
from checking import check, quick

import pyncontrol as pc

pde = pc.PDE("u_t = 0.1*lap(u) - 4*m; m_t = u - 2*m")
family = pc.Family({"u": "sum(a*sin(pi*x*[1, 2, 3]))", "m": "0"}, a=(-1, 1, 3))
operator = pc.train(pc.Problem(pde, pc.ResNet(pc.Box(0, 1)), 1.0, family), **quick())

g = family(20, torch.Generator().manual_seed(1))


def exact(x: torch.Tensor, t: float) -> torch.Tensor:
    rates = math.pi * x.new_tensor([1, 2, 3])
    systems = x.new_tensor([[[-0.1 * k**2, -4], [1, -2]] for k in rates])
    return (
        g["u"].coefficients["a"]
        * torch.linalg.matrix_exp(t * systems)[:, 0, 0]
        @ (x * rates).sin().T
    )


check(operator.solve(g), exact, 0.02)
