"""An inverse problem: the volatility of ten assets, from 40 noisy prices of a call on their basket.

The operator is trained for a range of volatilities, and gradient descent passes through its solve.
"""

import math
import sys

import torch
from checking import PICTURE, quick
from matplotlib.figure import Figure

import pyncontrol as pc

text = "sigma^2/2*lap(u) + (0.05 - sigma^2/2)*sum(grad(u)) - 0.05*u"
pde = pc.PDE(text, parameters={"sigma": (0.15, 0.45)})
family = pc.Family("max(exp(dot(w, x)) - k, 0)", w=(0.01, 0.19, 10), k=(0.8, 1.2))
operator = pc.train(pc.Problem(pde, pc.ResNet(pc.Space(10, scale=0.4)), 1.0, family), **quick())

# The observations come from Black and Scholes's formula, with noise of 2 % on each.
rng, truth = torch.Generator().manual_seed(0), 0.37
w, x = torch.linspace(0.04, 0.16, 10).double(), 0.4 * torch.randn(40, 10, generator=rng).double()
mean, spread = x @ w + (0.05 - truth**2 / 2) * w.sum(), truth * w.norm()
normal, low = torch.special.ndtr, mean / spread
prices = math.exp(-0.05) * ((mean + spread**2 / 2).exp() * normal(low + spread) - normal(low))
prices *= 1 + 0.02 * torch.randn(40, generator=rng)

sigma = torch.tensor(0.25, requires_grad=True)
optimiser, guesses = torch.optim.Adam([sigma], lr=0.01, betas=(0.7, 0.99)), []
for _ in range(60):
    guesses.append(sigma.item())
    optimiser.zero_grad()
    solution = operator.solve(coefficients={"w": w, "k": 1.0}, parameters={"sigma": sigma})
    (solution(x, 1.0) - prices).square().mean().backward()
    optimiser.step()

if PICTURE:
    axis = (figure := Figure((6, 4), layout="constrained")).subplots()
    axis.plot(guesses, "", [truth] * len(guesses), "k:")
    axis.set(xlabel="step", ylabel="σ", title="The fitted volatility, and the true one")
    figure.savefig(PICTURE, dpi=60)

error = abs(sigma.item() / truth - 1)
print(f"error {100 * error:.2g} % in the volatility: {sigma.item():.4f} for {truth}")
if not error <= 0.03:
    sys.exit("the error is over 3%")
