"""Other reduced models: the paper's plain feed-forward network, and a linear basis."""

import math

import torch
from checking import check, quick

import pyncontrol as pc


class SineBasis(torch.nn.Module):
    def __init__(self, count: int) -> None:
        super().__init__()
        self.weights = torch.nn.Parameter(torch.zeros(count))
        self.register_buffer("modes", torch.arange(1, count + 1))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (x * math.pi * self.modes).sin() @ self.weights


torch.manual_seed(0)
linear, tanh, box = torch.nn.Linear, torch.nn.Tanh, pc.Box(0, 1)
network = torch.nn.Sequential(linear(1, 10), tanh(), linear(10, 10), tanh(), linear(10, 1))
family = pc.Family("a*sin(pi*x) + b*sin(3*pi*x)", a=(0.5, 1), b=(-1, 1))


def exact(x: torch.Tensor, t: float) -> torch.Tensor:
    return sum(
        math.exp(-0.1 * k**2 * t) * (k * x[:, 0]).sin() * 0.8 for k in (math.pi, 3 * math.pi)
    )


# The basis meets the boundary condition by itself; the network is multiplied by α.
for model in (pc.ModuleModel(network, box), pc.ModuleModel(SineBasis(8), box, boundary="none")):
    operator = pc.train(pc.Problem(pc.PDE("0.1*u_xx"), model, 0.5, family), **quick())
    check(operator.solve(lambda x: exact(x, 0)), exact, 0.02)
