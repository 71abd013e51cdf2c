"""Advection in five dimensions, with a velocity that changes in time."""

import math

import torch
from checking import check, quick

import pyncontrol as pc

velocity = [1.0, -0.5, 0.8, 0.3, -0.7]
pde = pc.PDE("-(1 + 0.5*cos(2*pi*t)) * dot(b, grad(u))", constants={"b": velocity})
model = pc.ResNet(pc.Box(0, 1, dim=5), boundary="periodic")
family = pc.Family("sum(a*sin(2*pi*x)) + c*sin(2*pi*(x1 + x2))", a=(-1, 1, 5), c=(-1, 1))
operator = pc.train(pc.Problem(pde, model, 0.5, family), **quick())

g = family(20, torch.Generator().manual_seed(1))


def exact(x: torch.Tensor, t: float) -> torch.Tensor:
    return g(x - (t + math.sin(2 * math.pi * t) / (4 * math.pi)) * x.new_tensor(velocity))


check(operator.solve(g), exact, 0.02)
