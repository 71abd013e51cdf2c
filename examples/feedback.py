"""A feedback that steers closed loops: the steady state of a discounted control problem.

The plant x' = Ax + a is unstable, and the cost is |x|² + |a|². Riccati's equation gives the answer.
"""

import math

import numpy as np
import torch
from checking import QUICK, conclude
from matplotlib.figure import Figure
from scipy import linalg

import pyncontrol as pc

plant = np.array([[0.4, 1.5], [-1.5, 0.4]])
text = "dot(dot(A, x), grad(u)) + dot(x, x) - dot(grad(u), grad(u))/4 - 0.5*u = 0"
problem = pc.Problem(pc.PDE(text, constants={"A": plant}), pc.Space(2), math.inf)
value = pc.march(problem, 0, tol=4e-3 if QUICK else None, progress=not QUICK)
module = value.to_module(gradient=True)

path = [torch.randn(12, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)]
for _ in range(400):
    feedback = -module(path[-1], math.inf)[1] / 2
    path.append(path[-1] + 0.01 * (path[-1] @ torch.tensor(plant).T + feedback))

cost = linalg.solve_continuous_are(plant - np.eye(2) / 4, *[np.eye(2)] * 3)
truth = 2 * path[0] @ torch.tensor(cost)
figure = Figure((6, 4), layout="constrained")
axis = figure.subplots()
axis.plot(*torch.stack(path).permute(2, 0, 1))
axis.plot(*path[0].T, "ko")
axis.set(xlabel="x1", ylabel="x2", aspect="equal", title="Closed loops, from the dots")
conclude(value, (module(path[0], math.inf)[1] - truth).norm() / truth.norm(), 0.02, figure)
