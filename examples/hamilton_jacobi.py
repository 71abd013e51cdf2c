"""A viscous Hamilton–Jacobi–Bellman equation in eight dimensions, by marching.

By Cole–Hopf, exp(-u/2ν) solves the heat equation, which gives the exact answer.
"""

import math

import torch
from checking import QUICK, check

import pyncontrol as pc

nu = 0.05
pde = pc.PDE("nu*lap(u) - dot(grad(u), grad(u))/2", constants={"nu": nu})
problem = pc.Problem(
    pde, pc.ResNet(pc.Box(0, 1, dim=8), boundary="periodic"), 0.1 if QUICK else 0.5
)


def exact(x: torch.Tensor, t: float) -> torch.Tensor:
    decay, angle = math.exp(-4 * math.pi**2 * nu * t), 2 * math.pi * x
    heat = (
        1 + 0.09 * decay * angle.cos().sum(1) + 0.15 * decay**2 * (angle[:, 0] + angle[:, 1]).sin()
    )
    return -2 * nu * heat.log()


solution = pc.march(problem, lambda x: exact(x, 0), tol=0.02 if QUICK else None)
check(solution, exact, 0.05 if QUICK else 0.005)
