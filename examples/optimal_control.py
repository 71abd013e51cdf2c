"""The value of a stochastic control problem in 100 dimensions, for a whole family of costs.

Han, Jentzen and E solve the member a = lam = 1 at the point x = 0. By Cole–Hopf, the value there is
a mean over Brownian motion, whose squared length has a chi-squared law.
"""

import numpy as np
import torch
from checking import QUICK, conclude, quick
from scipy import stats

import pyncontrol as pc

dim = 10 if QUICK else 100
pde = pc.PDE("lap(u) - lam*dot(grad(u), grad(u))", parameters={"lam": (0.5, 2)})
family = pc.Family("log((a + dot(x, x))/2)", a=(0.5, 1.5))
operator = pc.train(pc.Problem(pde, pc.ResNet(pc.Space(dim, scale=0.1)), 1.0, family), **quick())

members = {"a": [1, 0.6, 1.4], "lam": [1, 1.8, 0.7]}
solution = operator.solve(coefficients={"a": members["a"]}, parameters={"lam": members["lam"]})
truth = torch.tensor(
    [
        -np.log(stats.chi2(dim).expect(lambda square, a=a, lam=lam: (a / 2 + square) ** -lam)) / lam
        for a, lam in zip(*members.values(), strict=True)
    ]
)
errors = (solution(torch.zeros(1, dim), 1.0)[:, 0] / truth - 1).abs()
conclude(solution, errors.mean(), 0.01 if QUICK else 0.001)
