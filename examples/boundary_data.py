"""Heat in a rod whose left end is held at a, and whose right end oscillates about b."""

import numpy as np
from checking import check, on_a_grid, quick

import pyncontrol as pc

family = pc.Family("a*(1 - x) + b*x + c*sin(2*pi*x)", a=(0, 2), b=(-1, 1), c=(-1, 1))
ends = "a*(1 - x) + (b + 0.5*sin(6*t))*x"
model = pc.ResNet(pc.Box(0, 1))
operator = pc.train(
    pc.Problem(pc.PDE("0.2*u_xx"), model, 1.0, family, boundary_data=ends), **quick()
)

# a and b follow from the initial value's own ends.
solution = operator.solve("1.5*(1 - x) - 0.5*x + 0.7*sin(2*pi*x)")

grid = np.linspace(0, 1, 101)


def rate(t: float, u: np.ndarray) -> np.ndarray:
    inner = 0.2 * np.diff(u, 2) / grid[1] ** 2
    return np.hstack([[[0.0]], inner, [[3 * np.cos(6 * t)]]])


start = 1.5 * (1 - grid) - 0.5 * grid + 0.7 * np.sin(2 * np.pi * grid)
check(solution, on_a_grid(rate, grid, start[None], 1.0), 0.02)
