"""Particles in a double well that are drawn to their own mean. With so little noise, a slight bias
makes the whole crowd choose one well."""

import numpy as np
import torch
from checking import QUICK, check, on_a_grid

import pyncontrol as pc

horizon, model = 2.0 if QUICK else 8.0, pc.ResNet(pc.Box(-2.5, 2.5))
pde = pc.PDE("div((x^3 - integral(x*u))*u) + 0.2*u_xx")
solution = pc.march(pc.Problem(pde, model, horizon), "exp(-(x - 0.1)^2/0.4)/sqrt(0.4*pi)")

grid = np.linspace(-2.5, 2.5, 301)
h, faces = grid[1] - grid[0], (grid[1:] + grid[:-1]) / 2


def rate(t: float, u: np.ndarray) -> np.ndarray:
    flux = (faces**3 - h * grid @ u[0]) * (u[:, 1:] + u[:, :-1]) / 2 + 0.2 * np.diff(u) / h
    return np.pad(np.diff(flux) / h, ((0, 0), (1, 1)))


exact = on_a_grid(
    rate, grid, np.exp(-((grid[None] - 0.1) ** 2) / 0.4) / (0.4 * np.pi) ** 0.5, horizon
)
check(solution, lambda x, t: torch.squeeze(exact(x, t), 0), 0.005)
