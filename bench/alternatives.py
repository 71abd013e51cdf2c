"""The encoder against what a user would pick instead: python bench/alternatives.py [NAME ...]

Needs the `bench` extra. The peers are the same recipe in JAX, and for one initial value at a time
Monte Carlo or a PINN.
"""

import argparse
import functools
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import folx
import jax
import jax.numpy as jnp
import jax_recipe
import numpy as np
import optax
import torch
from common import figure, hardware, publish, race, remembered, table, timed

import pyncontrol as pc
from pyncontrol._cli import references

MEMBERS, POINTS, MANY, SAMPLED = 100, 1000, 10_000, 20
PINN_STEPS, PINN_POINTS, PINN_WIDTH = 4000, 256, 32


def error(found: Any, truth: torch.Tensor) -> float:
    found = found if torch.is_tensor(found) else torch.tensor(np.array(found))
    return float(((found - truth).norm(dim=-1) / truth.norm(dim=-1)).mean())


def monte_carlo(name: str, given: torch.Tensor, x: torch.Tensor, count: int) -> torch.Tensor:
    """Feynman–Kac at t = 1, with the same Sobol draws for every point."""
    z = torch.special.ndtri(torch.quasirandom.SobolEngine(x.shape[1], True, 0).draw(count))
    if name == "basket":
        strike, w, sigma = given[0], given[1:-1], given[-1]
        growth = ((sigma * z + 0.05 - sigma**2 / 2) @ w).exp()
        return math.exp(-0.05) * ((x @ w).exp()[:, None] * growth - strike).relu_().mean(1)
    squares = torch.cdist(x - given[1:-1], 0.4**0.5 * z).square_()
    return -0.4 * (squares.div_(-given[-1]).exp_().mul_(given[0] / 0.2).exp_().mean(1)).log()


def by_sampling(name: str, given: Any, x: Any, truth: Any, goal: float) -> tuple[float, float]:
    """Seconds for one member, and the error, with the first power of two that reaches the goal."""
    for count in (2**n for n in range(4, 17)):
        runs = [timed(functools.partial(monte_carlo, name, one, x, count)) for one in given]
        if (found := error(torch.stack([values for values, _ in runs]), truth)) <= goal:
            break
    return min(seconds for _, seconds in runs), found


def by_pinn(given: Any, x: Any, truth: Any) -> tuple[float, float]:
    """For one member of the fronts, as u = g + t·network. Compiling is not timed."""
    equations, c, mu = jax_recipe.EQUATIONS["fronts"], jnp.asarray(given[:-1]), float(given[-1])
    sizes, rng = [11, *[PINN_WIDTH] * 3, 1], np.random.default_rng(0)
    pairs = itertools.pairwise(sizes)
    weights = [(jnp.asarray(rng.normal(size=(a, b)) / a**0.5), jnp.zeros(b)) for a, b in pairs]
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, PINN_STEPS))

    def u(weights: Any, point: Any, t: Any) -> Any:
        z = jnp.append(point, t)
        for matrix, bias in weights[:-1]:
            z = jnp.tanh(z @ matrix + bias)
        return equations.initial(point, c) + t * (z @ weights[-1][0] + weights[-1][1])[0]

    def residual(weights: Any, point: Any, t: Any) -> Any:
        found = folx.forward_laplacian(lambda at: u(weights, at, t))(point)
        rhs = equations.rhs(found.x, found.jacobian.dense_array, found.laplacian, [mu])
        return jax.grad(u, 2)(weights, point, t) - rhs

    def step(state: Any, key: Any) -> tuple[Any, None]:
        points = 0.65 * jax.random.normal(key, (PINN_POINTS, 10))
        times = jax.random.uniform(jax.random.fold_in(key, 1), (PINN_POINTS,))
        each = jax.vmap(residual, (None, 0, 0))
        gradient = jax.grad(lambda w: jnp.mean(each(w, points, times) ** 2))(state[0])
        moves, own = optimiser.update(gradient, state[1])
        return (optax.apply_updates(state[0], moves), own), None

    inputs = (weights, optimiser.init(weights)), jax.random.split(jax.random.key(0), PINN_STEPS)
    train = jax.jit(functools.partial(jax.lax.scan, step)).lower(*inputs).compile()
    state, seconds = timed(lambda: jax.block_until_ready(train(*inputs)[0]))
    return seconds, error(jax.vmap(u, (None, 0, None))(state[0], jnp.asarray(x), 1.0), truth)


def trained_in_jax(name: str, problem: pc.Problem, steps: int) -> tuple[Any, float, float]:
    """Its solver, and the seconds of compiling and of training."""
    peer = jax_recipe.Peer(name, problem)
    state = peer.first_state()
    one_round, compiling = timed(lambda: peer.trainer(steps).lower(state, 0).compile())
    rounds = range(0, steps, jax_recipe.ROUND)
    state, seconds = timed(
        lambda: jax.block_until_ready(functools.reduce(one_round, rounds, state))
    )
    return peer.solver(state[0]), compiling, seconds


def measure(name: str, steps: int) -> dict[str, list[str]]:
    case = references.CASES[name]
    problem = case.problem()
    g, mu = references.unseen(problem, MANY, 0), references.unseen_parameters(problem, MANY, 0)
    given = torch.column_stack([*dict(sorted(g.coefficients.items())).values(), *mu.values()])
    x, given = references.judging_points(problem).x[:POINTS], given.float()
    every = g.coefficients

    def first(count: int) -> dict[str, Any]:
        parts = {"coefficients": every, "parameters": mu}
        return {kind: {n: v[:count] for n, v in part.items()} for kind, part in parts.items()}

    g.coefficients = first(MEMBERS)["coefficients"]
    truth = case.exact(g, first(MEMBERS)["parameters"])(x, 1.0)
    operator, training = timed(
        lambda: pc.train(problem, chart="encoder", steps=steps, progress=False)
    )
    solver, compiling, theirs = trained_in_jax(name, problem, steps)

    def pair(count: int, at: torch.Tensor) -> dict[str, Callable[[], Any]]:
        arguments, arrays = (
            first(count),
            [jnp.asarray(part.numpy()) for part in (given[:count], at)],
        )
        return {
            "ours": lambda: operator.solve(**arguments)(at, 1.0),
            "unchecked": lambda: operator.solve(**arguments, check=False)(at, 1.0),
            "JAX": lambda: solver(*arrays).block_until_ready(),
        }

    x = x.float()
    ours, unchecked, peers = (error(run(), truth) for run in pair(MEMBERS, x).values())
    if not math.isclose(ours, unchecked, rel_tol=0.01):
        raise SystemExit(f"an unchecked solve has the error {unchecked}, and a checked one {ours}")
    errors = ours, peers
    alone, batch = (race(pair(*sizes), 12) for sizes in ((1, x), (MANY, x[:1])))
    if name == "fronts":
        other, found = by_pinn(given[0], x, truth[0])
    else:
        other, found = by_sampling(name, given[:SAMPLED], x, truth[:SAMPLED], errors[0])
    saved = other - alone["ours"]
    return {
        "recipe": [
            *(figure(100 * e, 2) for e in errors),
            *(figure(s, 2) for s in (training, theirs, compiling)),
            f"**{theirs / training:.1f} ×**, {(theirs + compiling) / training:.1f} ×",
            *(" / ".join(figure(1e3 * s, 2) for s in t.values()) for t in (alone, batch)),
        ],
        "others": [
            "PINN" if name == "fronts" else "Monte Carlo",
            figure(100 * found, 2),
            *(figure(1e3 * s, 2) for s in (other, alone["ours"])),
            figure(math.ceil(training / saved), 2) if saved > 0 else "never",
        ],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(jax_recipe.EQUATIONS))
    parser.add_argument("--steps", type=int, default=2500)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.AccuracyWarning)
    for name in arguments.names:
        results = remembered("alternatives", {name: measure(name, arguments.steps)})
        print(name, results[name], flush=True)
    headers = {
        "recipe": "Error, % | JAX's, % | Training, s | JAX's, s | Its compiling, s | Ratio; with "
        "compiling | One solve, ms: checked / unchecked / JAX's | 10,000 solves, ms",
        "others": "Peer | Its error, % | Its solve, ms | Ours, ms | Solves that pay for training",
    }
    for part, header in headers.items():
        rows = [[name, *found[part]] for name, found in results.items()]
        text = table(["Problem", *header.split(" | ")], rows)
        publish("benchmarks.md", part, f"{hardware()}.\n\n" * (part == "recipe") + text)


if __name__ == "__main__":
    main()
