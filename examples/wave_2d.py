"""The wave equation on a square, from a displacement and a velocity."""

import math

import torch
from checking import check, quick

import pyncontrol as pc

modes = "a*sin(pi*x1)*sin(pi*x2) + b*sin(2*pi*x1)*sin(pi*x2) + c*sin(2*pi*x1)*sin(3*pi*x2)"
start = {"u": modes, "u_t": "d*sin(pi*x1)*sin(2*pi*x2)"}
family = pc.Family(start, a=(-1, 1), b=(-1, 1), c=(-0.5, 0.5), d=(-3, 3))
problem = pc.Problem(pc.PDE("u_tt = lap(u)"), pc.ResNet(pc.Box(0, 1, dim=2)), 1.0, family)
operator = pc.train(problem, **quick())

g = family(20, torch.Generator().manual_seed(1))


def exact(x: torch.Tensor, t: float) -> torch.Tensor:
    total = torch.zeros(())
    for name, i, j in (("a", 1, 1), ("b", 2, 1), ("c", 2, 3), ("d", 1, 2)):
        rate = math.pi * math.hypot(i, j)
        swing = math.sin(rate * t) / rate if name == "d" else math.cos(rate * t)
        mode = (i * math.pi * x[:, 0]).sin() * (j * math.pi * x[:, 1]).sin()
        total = total + g["u"].coefficients[name][:, None] * swing * mode
    return total


check(operator.solve(g), exact, 0.02)
