"""Fisher–KPP fronts between walls that let nothing through."""

import numpy as np
import torch
from checking import check, on_a_grid, quick

import pyncontrol as pc

model = pc.ResNet(pc.Box(0, 1), boundary="neumann")
family = pc.Family("a*exp(-k*(cos(pi*x) - c)^2)", a=(0.2, 0.9), k=(2, 8), c=(-0.8, 0.8))
operator = pc.train(pc.Problem(pc.PDE("0.01*u_xx + 4*u*(1 - u)"), model, 1.0, family), **quick())

g = family(20, torch.Generator().manual_seed(1))
grid = np.linspace(0, 1, 301)


def rate(t: float, u: np.ndarray) -> np.ndarray:
    mirrored = np.pad(u, ((0, 0), (1, 1)), "reflect")
    return 0.01 * np.diff(mirrored, 2) / grid[1] ** 2 + 4 * u * (1 - u)


check(operator.solve(g), on_a_grid(rate, grid, g(grid).numpy(), 1.0), 0.02)
