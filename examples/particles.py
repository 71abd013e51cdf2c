"""Eight particles that attract each other in a moving trap: their joint density, by marching.

It is the Fokker–Planck problem of Bruna, Peherstorfer and Vanden-Eijnden's Neural Galerkin paper.
The density stays Gaussian, so SciPy can follow its mean and covariance for comparison.
"""

import math

import numpy as np
import torch
from checking import QUICK, conclude
from scipy import integrate, stats

import pyncontrol as pc

horizon, centre = 1.0 if QUICK else 8.0, np.linspace(0.9, 3, 8)
text = "div((x - 1.25*(sin(pi*t) + 1.5) + 0.25*(x - sum(x)/8))*u) + 0.01*lap(u)"
problem = pc.Problem(
    pc.PDE(text, constants={"c": centre}), pc.GaussianMixture(pc.Space(8)), horizon
)
solution = pc.march(problem, "exp(-dot(x - c, x - c)/0.2)/(0.2*pi)^4")


def moments(t: float, state: np.ndarray) -> np.ndarray:
    pull, (mean, covariance) = 0.25 / 8 - 1.25 * np.eye(8), np.split(state, [8])
    spread = 2 * pull @ covariance.reshape(8, 8) + 0.02 * np.eye(8)
    return np.r_[pull @ mean + 1.25 * (math.sin(math.pi * t) + 1.5), spread.ravel()]


start = np.r_[centre, 0.1 * np.eye(8).ravel()]
last = integrate.solve_ivp(moments, (0, horizon), start, rtol=1e-9, atol=1e-12).y[:, -1]
x = solution.sample(4096, horizon)  # so dividing by the density gives integrals over all of space
found = solution(x, horizon)
truth = torch.tensor(stats.multivariate_normal(last[:8], last[8:].reshape(8, 8)).pdf(x))
conclude(solution, (((found - truth) ** 2 / found).sum() / (truth**2 / found).sum()).sqrt(), 0.01)
