"""American puts for a range of strikes, with the boundary below which one is exercised."""

import math

import numpy as np
import torch
from checking import conclude, quick
from matplotlib.figure import Figure

import pyncontrol as pc

pde = pc.PDE("u_t + 0.08*u_xx - 0.02*u_x - 0.06*u = 0")  # σ = 0.4 and r = 0.06, in log(S/40)
payoff = "max(k - 40*exp(x), 0)"
family = pc.Family(payoff, k=(36, 44))
problem = pc.Problem(pde, pc.Space(1, scale=0.25), 1.0, family, terminal=True, obstacle=payoff)
option = pc.train(problem, **quick()).solve(coefficients={"k": 40})

steps, boundary = 2000, []  # a binomial tree, for comparison
move = 0.4 / steps**0.5
values = np.maximum(40 - 40 * np.exp(move * np.arange(-2 * steps, 2 * steps + 1)), 0)
for n in range(2 * steps - 1, steps - 1, -1):
    prices = 40 * np.exp(move * np.arange(-n, n + 1))
    held = math.exp(-0.06 / steps) * np.average(
        [values[:-2], values[2:]], 0, [1 + move / 8, 1 - move / 8]
    )
    values = np.maximum(held, 40 - prices)
    boundary.append(prices[held < 40 - prices].max())
near = (prices > 28) & (prices < 56)
truth = torch.tensor(values[near])
error = (option(np.log(prices[near] / 40), 0) - truth).norm() / truth.norm()

figure = Figure((6, 4), layout="constrained")
axis, spots, times = figure.subplots(), np.linspace(20, 44, 200), np.linspace(0, 1, 101)
premium = np.array([option(np.log(spots / 40), t).numpy() for t in times]) - (40 - spots).clip(0)
figure.colorbar(axis.pcolormesh(times, spots, premium.T), label="price less payoff")
axis.contour(times, spots[spots < 39], premium.T[spots < 39], [0.01], colors="white")
axis.plot(np.linspace(1, 0, steps), boundary, "r:", label="the tree's boundary")
axis.set(xlabel="t", ylabel="asset", ylim=(20, 44), title="White: a cent above the payoff")
axis.legend()
conclude(option, error, 0.01, figure)
