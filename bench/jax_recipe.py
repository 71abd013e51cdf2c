"""The encoder's recipe in JAX, as a peer: the same model, networks, loss, points and optimiser.

Each round of 100 steps is one compiled scan. The start of θ, its scales and the Gaussians that the
points come from are taken from pyncontrol's own set-up, and are not timed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import folx
import jax
import jax.numpy as jnp
import numpy as np

import pyncontrol as pc

ROUND, BATCH, POINTS, POOL, BANDS = 100, 32, 64, 8, 4
Array = Any


class Equations(NamedTuple):
    initial: Callable[[Array, Array], Array]  # of one point and the coefficients, sorted by name
    rhs: Callable[[Array, Array, Array, Array], Array]  # of u, its gradient, its Laplacian and μ


EQUATIONS = {
    "fronts": Equations(
        lambda x, c: c[0] * jnp.tanh(x @ c[2:] + c[1]), lambda u, g, lap, mu: mu[0] * lap + u - u**3
    ),
    "basket": Equations(
        lambda x, c: jnp.maximum(jnp.exp(x @ c[1:]) - c[0], 0),
        lambda u, g, lap, mu: mu[0] ** 2 / 2 * (lap - g.sum()) + 0.05 * (g.sum() - u),
    ),
    "hjb": Equations(
        lambda x, c: -2 * c[0] * jnp.exp(-((x - c[1:-1]) ** 2).sum() / c[-1]),
        lambda u, g, lap, mu: 0.2 * lap - g @ g / 2,
    ),
}


def gated(weights: dict[str, Array], inputs: Array) -> Array:
    xi = jnp.concatenate([inputs, jnp.ones_like(inputs[:, :1])], 1)
    first, *gates = jnp.einsum("bi,diw->dbw", xi, weights["entry"])
    eta = jnp.tanh(first)
    for gate, matrix in zip(gates, weights["hidden"], strict=True):
        eta = eta + jax.nn.silu(gate) * jnp.tanh(eta @ matrix[:-1] + matrix[-1])
    return jnp.concatenate([eta, xi], 1) @ weights["exit"]


def soap(gradient: Array, state: dict[str, Array], step: Array) -> tuple[Array, dict[str, Array]]:
    """For a matrix or a stack of them."""
    left, right = state["left_basis"], state["right_basis"]
    turned = left.mT @ gradient @ right
    mean, square = 0.95 * state["mean"] + 0.05 * turned, 0.99 * state["square"] + 0.01 * turned**2
    direction = left @ (mean / (jnp.sqrt(square) + 1e-12)) @ right.mT
    state = state | {"mean": mean, "square": square}

    def statistics(s: dict[str, Array]) -> dict[str, Array]:
        sides = {"left": gradient @ gradient.mT, "right": gradient.mT @ gradient}
        return s | {side: 0.99**4 * s[side] + (1 - 0.99**4) * new for side, new in sides.items()}

    def turn(s: dict[str, Array]) -> dict[str, Array]:
        bases = {}
        for side in ("left", "right"):
            old, scale = s[f"{side}_basis"], jnp.abs(s[side]).max((-2, -1), keepdims=True) + 1e-30
            image = s[side] / scale @ old + 1e-6 * old
            order = jnp.argsort(-(old * image).sum(-2, keepdims=True))
            bases[f"{side}_basis"] = jnp.linalg.qr(jnp.take_along_axis(image, order, -1))[0]
        a, b = bases["left_basis"].mT @ left, right.mT @ bases["right_basis"]
        return s | bases | {"mean": a @ s["mean"] @ b, "square": a**2 @ s["square"] @ b**2}

    state = jax.lax.cond(step % 4 == 0, statistics, lambda s: s, state)
    state = jax.lax.cond((step % 40 == 0) | (step == 8), turn, lambda s: s, state)
    return direction * jnp.sqrt(1 - 0.99**step) / (1 - 0.95**step), state


def soap_state(weights: Array) -> dict[str, Array]:
    state = {"mean": jnp.zeros_like(weights), "square": jnp.zeros_like(weights)}
    for side, size in zip(("left", "right"), weights.shape[-2:], strict=True):
        state[side] = jnp.zeros((*weights.shape[:-2], size, size))
        state[f"{side}_basis"] = state[side] + jnp.eye(size)
    return state


class Peer:
    """`laplacian` is "folx" or "jvp"; the benchmark takes the faster."""

    def __init__(self, name: str, problem: pc.Problem, laplacian: str = "folx") -> None:
        reduced = pc.train(problem, chart="encoder", steps=0, progress=False)._reduced
        chart, dynamics, self.steps = reduced.chart, reduced.dynamics, reduced.steps
        self.equations, self.laplacian, measure = EQUATIONS[name], laplacian, dynamics.measure
        self.model, self.horizon, self.kappa = (
            dynamics.model,
            problem.horizon,
            measure.grading.kappa,
        )

        def array(tensor: Any) -> Array:
            return jnp.asarray(np.array(tensor.detach()), jnp.float32)

        self.start, self.scale = array(chart.start[0]), array(chart.scale[0])
        self.gaussians = [array(part) for part in (measure.means, measure.spreads, measure.scale)]
        self.axes = jnp.eye(len(measure.scale)) if measure.axes is None else array(measure.axes)
        self.ends = jnp.array([*dynamics.family.ends.values(), *dynamics.mu_ranges]).T
        self.coefficients = len(dynamics.family.labels)
        networks = {"encoder": chart.encoder, "field": reduced.field.network}
        self.weights = {
            name: {key: array(value) for key, value in network.named_parameters()}
            for name, network in networks.items()
        } | {"basis": array(chart.basis), "offset": array(chart.offset)[None]}

    def u(self, theta: Array, x: Array) -> Array:
        width, space = self.model.width, self.model.box
        xi = (x - jnp.array(space.centre)) / (3 * jnp.array(space.scale))
        matrix, bias, head = jnp.split(theta, [len(theta) - 2 * width, len(theta) - width])
        matrix = matrix.reshape(width, -1)
        return jnp.tanh(matrix[:, :-1] @ xi + matrix[:, -1] * (xi**2).mean() + bias) @ head

    def residual(self, theta: Array, v: Array, x: Array, mu: Array) -> Array:
        own = functools.partial(self.u, theta)
        if self.laplacian == "folx":
            jet = folx.forward_laplacian(own)(x)
            values = jet.x, jet.jacobian.dense_array, jet.laplacian
        else:
            gradient, curve = jax.linearize(jax.grad(own), x)
            values = own(x), gradient, jnp.trace(jax.vmap(curve)(jnp.eye(len(x))))
        return jax.jvp(lambda p: self.u(p, x), (theta,), (v,))[1] - self.equations.rhs(*values, mu)

    def theta(self, weights: dict[str, Any], s: Array) -> Array:
        return self.start + self.scale * (weights["offset"][0] + s @ weights["basis"])

    def knots(self, weights: dict[str, Any], unit: Array) -> Array:
        """[B,steps+1,2,size], from coefficients and parameters scaled to [-1,1]."""
        h, mu = 1 / self.steps, unit[:, self.coefficients :]

        def field(s: Array, t: float) -> Array:
            return gated(weights["field"], jnp.concatenate([s, 0 * s[:, :1] + 2 * t - 1, mu], 1))

        s = gated(weights["encoder"], unit[:, : self.coefficients])
        found = [(s, field(s, 0))]
        for t in np.arange(self.steps) * h:
            s, a = found[-1]
            b = field(s + h / 2 * a, t + h / 2)
            c = field(s + h / 2 * b, t + h / 2)
            s = s + h / 6 * (a + 2 * b + 2 * c + field(s + h * c, t + h))
            found.append((s, field(s, t + h)))
        return jnp.array(found).transpose(2, 0, 1, 3)

    def graded(self, r: Array) -> Array:
        return jnp.expm1(self.kappa * r) / np.expm1(self.kappa) if self.kappa else r

    def pool(self, key: Array) -> tuple[Array, Array]:
        """Places [POOL,B,S] in time, and points [POOL,B,S+1,2,N,d]."""
        means, spreads, scale = self.gaussians
        places = (
            jnp.arange(self.steps) + jax.random.uniform(key, (POOL, BATCH, self.steps))
        ) / self.steps
        lags = self.graded(jnp.stack([jnp.ones(POINTS), (jnp.arange(POINTS) + 0.5) / POINTS]))
        left = 1 - jnp.pad(self.graded(places), ((0, 0), (0, 0), (1, 0)))
        position = left[..., None, None, None] * lags[..., None] * (len(means) - 1)
        hats = jax.nn.relu(1 - jnp.abs(position - jnp.arange(len(means))))
        z = jax.random.normal(jax.random.fold_in(key, 1), (*hats.shape[:-1], len(scale)))
        return places, hats @ means + scale * ((jnp.sqrt(hats @ spreads**2) * z) @ self.axes)

    def loss(self, weights: dict[str, Any], unit: Array, places: Array, x: Array) -> Array:
        given, knots = (
            self.ends.mean(0) + unit * (self.ends[1] - self.ends[0]) / 2,
            self.knots(weights, unit),
        )
        c, mu = jnp.split(given, [self.coefficients], 1)
        r, h = (places * self.steps - jnp.arange(self.steps))[..., None], 1 / self.steps
        (s, a), (_, b) = (jnp.moveaxis(part, 2, 0) for part in (knots[:, :-1], knots[:, 1:]))
        chord = (knots[:, 1:, 0] - s) / h
        square, cube = 3 * chord - 2 * a - b, a + b - 2 * chord
        lengths = self.horizon * jax.vmap(jax.vmap(jax.grad(self.graded)))(places)
        theta = self.theta(weights, s + h * r * (a + r * (square + r * cube)))
        v = (
            (a + r * (2 * square + 3 * r * cube))
            @ weights["basis"]
            * self.scale
            / lengths[..., None]
        )
        at_points = jax.vmap(jax.vmap(self.residual, (None, None, 0, None)), (None, None, 0, None))
        residual = jax.vmap(jax.vmap(at_points, (0, 0, 0, None)))(theta, v, x[:, 1:], mu)

        def on_first(function: Callable[..., Array], own: Array) -> Array:
            return jax.vmap(jax.vmap(jax.vmap(function, (0, None)), (0, None)))(x[:, 0], own)

        g = on_first(self.equations.initial, c)
        misfit = on_first(lambda at, own: self.u(own, at), self.theta(weights, knots[:, 0, 0])) - g
        total = 3 * misfit**2 + ((lengths[..., None, None] * residual) ** 2).mean(1)
        total, sizes = (part.reshape(BATCH, 2, BANDS, -1).mean(3) for part in (total, g**2))
        sizes = sizes.at[:, 0].set(sizes[:, 0].mean(1, keepdims=True)) + 0.005 * sizes.mean()
        return jnp.sqrt((total / sizes).mean(2) + 1e-16).mean()

    def trainer(self, steps: int) -> Callable[[Any, int], Any]:
        """A function that takes (weights, optimiser state) through the round from that step."""

        def step(carry: Any, given: Any) -> tuple[Any, Array]:
            (weights, states, (places, x)), (n, unit) = carry, given
            value, gradients = jax.value_and_grad(self.loss)(
                weights, unit, places[n % POOL], x[n % POOL]
            )
            leaves, tree = jax.tree.flatten(gradients)
            clip = jnp.minimum(1, 1 / jnp.sqrt(sum((leaf**2).sum() for leaf in leaves)))
            moves, states = zip(
                *(soap(clip * g, s, n + 1) for g, s in zip(leaves, states, strict=True)),
                strict=True,
            )
            rate = 1e-2 * jnp.minimum(1, (n + 1) / 100) * (1 - n / steps)
            weights = jax.tree.map(lambda w, move: w - rate * move, weights, tree.unflatten(moves))
            return (weights, list(states), (places, x)), value

        @jax.jit
        def round_from(state: Any, first: int) -> Any:
            key, other = jax.random.split(jax.random.key(first))
            unit = jax.random.uniform(other, (ROUND, BATCH, self.ends.shape[1]), minval=-1)
            return jax.lax.scan(step, (*state, self.pool(key)), (first + jnp.arange(ROUND), unit))[
                0
            ][:2]

        return round_from

    def first_state(self) -> Any:
        return self.weights, [soap_state(leaf) for leaf in jax.tree.leaves(self.weights)]

    def solver(self, weights: dict[str, Any]) -> Callable[[Array, Array], Array]:
        """From coefficients and parameters [B,C+P] and points [N,d], to the values at the
        horizon."""

        @jax.jit
        def solve(given: Array, x: Array) -> Array:
            unit = 2 * (given - self.ends.mean(0)) / (self.ends[1] - self.ends[0])
            theta = self.theta(weights, self.knots(weights, unit)[:, -1, 0])
            return jax.vmap(jax.vmap(self.u, (None, 0)), (0, None))(theta, x)

        return solve
