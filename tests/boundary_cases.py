"""Textbook boundary problems with exact answers, each with a family around its initial value."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize

import pyncontrol as pc

PI = math.pi
ROD = pc.Box(0, 1)


class Case(NamedTuple):
    problem: pc.Problem
    member: dict  # the coefficients of the textbook's own initial value
    exact: Any  # of x [N,d], t and the coefficients


def posed(text, domain, horizon, family, boundary="none", **options):
    return pc.Problem(
        pc.PDE(text), pc.ResNet(domain, boundary=boundary), horizon, family, **options
    )


def around(expression):
    return pc.Family(expression, a=(0.5, 1.5), b=(-0.5, 0.5))


def modes(x, t, wave, *terms):
    return sum(c * wave(k * x[:, 0]) * math.exp(-k * k * t) for c, k in terms)


def roots(function, upper, count):
    grid = np.linspace(0.1, upper, 4000)
    found = np.flatnonzero(np.diff(np.sign(function(grid))))[:count]
    return [optimize.brentq(function, grid[n], grid[n + 1]) for n in found]


def insulated_end():
    family = around("a*sin(pi*x/2) + b*sin(3*pi*x/2)")
    problem = posed("u_xx", ROD, 1.0, family, conditions={"x=0": "u = 0", "x=1": "u_x = 0"})
    return problem, lambda x, t, a, b: modes(x, t, torch.sin, (a, PI / 2), (b, 1.5 * PI))


def robin():
    k, m = roots(lambda k: k * np.cos(k) + 2 * np.sin(k), 7, 2)
    family, conditions = around(f"a*sin({k}*x) + b*sin({m}*x)"), {"x=1": "u_x + 2*u = 0"}
    problem = posed("u_xx", ROD, 0.3, family, "dirichlet", conditions=conditions)
    return problem, lambda x, t, a, b: modes(x, t, torch.sin, (a, k), (b, m))


def varying_flux():
    """A thermal wave, which enters at x = 0."""
    flux = "u_x = -2*a*(cos(8*t) - sin(8*t))"
    conditions = {"x=0": flux, "x=1": "u = a*exp(-2)*cos(8*t - 2)"}
    family = around("a*exp(-2*x)*cos(2*x) + b*cos(pi*x/2)")

    def exact(x, t, a, b):
        wave = a * (-2 * x[:, 0]).exp() * (8 * t - 2 * x[:, 0]).cos()
        return wave + modes(x, t, torch.cos, (b, PI / 2))

    return posed("u_xx", ROD, 1.0, family, conditions=conditions), exact


def quenched():
    def exact(x, t, a, b):
        series = [(4 * a / (PI * n), PI * n) for n in range(1, 60, 2)]
        return modes(x, t, torch.sin, (b, 2 * PI), *series)

    return posed("u_xx", ROD, 0.02, around("a + b*sin(2*pi*x)"), "dirichlet"), exact


def insulated_ramp():
    def exact(x, t, a, b):
        series = [(-4 * a / (PI * n) ** 2, PI * n) for n in range(1, 60, 2)]
        return a / 2 + b + modes(x, t, torch.cos, *series)

    return posed("u_xx", ROD, 0.02, around("a*x + b"), "neumann"), exact


def slab():
    conditions = {"x1": "periodic", "x2": "periodic", "x3=0": "u = 0", "x3=1": "u = 1"}
    family = around("x3 + sin(pi*x3)*(a*cos(2*pi*x1) + b*sin(2*pi*x2))")

    def exact(x, t, a, b):
        waves = a * (2 * PI * x[:, 0]).cos() + b * (2 * PI * x[:, 1]).sin()
        return x[:, 2] + (PI * x[:, 2]).sin() * waves * math.exp(-5 * PI**2 * t)

    return posed("lap(u)", pc.Box(0, 1, 3), 0.02, family, conditions=conditions), exact


def beam():
    family = around({"u": "a*sin(pi*x) + b*sin(2*pi*x)", "u_t": "0"})

    def exact(x, t, a, b):
        return sum(c * (k * x[:, 0]).sin() * math.cos(k * k * t) for c, k in ((a, PI), (b, 2 * PI)))

    return posed("u_tt = -u_xxxx", ROD, 0.1, family, conditions={"x": "u = 0; u_xx = 0"}), exact


def radial_heat(dim, start, inner=0.0, cells=400):
    """By finite volumes in r, exactly in time, with u = 0 at r = 1 and at any inner radius."""
    edges = np.linspace(inner, 1, cells + 1)
    r, volumes, flow = (edges[1:] + edges[:-1]) / 2, np.diff(edges**dim) / dim, edges ** (dim - 1)
    flow *= np.r_[2, np.ones(cells - 1), 2] / (r[1] - r[0])
    matrix = np.diag(flow[1:] + flow[:-1]) - np.diag(flow[1:-1], 1) - np.diag(flow[1:-1], -1)
    rates, axes = np.linalg.eigh(matrix / np.sqrt(np.outer(volumes, volumes)))

    def exact(x, t, a, b):
        u = axes @ (np.exp(-rates * t) * (axes.T @ (start(r, a, b) * volumes**0.5))) / volumes**0.5
        ends = np.r_[inner, r, 1], np.r_[0 if inner else u[0], u, 0]
        return torch.from_numpy(np.interp(x.norm(dim=1).numpy(), *ends))

    return exact


def ball(dim, horizon):
    family = around("(1 - dot(x, x))*(a + b*dot(x, x))")
    exact = radial_heat(dim, lambda r, a, b: (1 - r * r) * (a + b * r * r))
    return posed("lap(u)", pc.Ball(dim), horizon, family, "dirichlet"), exact


def annulus():
    shape = "(1 - dot(x, x))*(dot(x, x) - 0.25)"
    region, family = pc.Region(pc.Box(-1, 1, 2), shape), around(f"{shape}*(a + b*dot(x, x))")
    exact = radial_heat(2, lambda r, a, b: (1 - r * r) * (r * r - 0.25) * (a + b * r * r), 0.5)
    return posed("lap(u)", region, 0.02, family, "dirichlet"), exact


def two_materials(step="sign(x - 0.5)"):
    def exact(x, t, a, b):  # the steady state, which it has long reached
        return a * torch.minimum(1.5 * x[:, 0], 0.5 + 0.5 * x[:, 0])

    text, family = f"div((2 + {step})*grad(u))", around("a*x + b*sin(pi*x)")
    return posed(text, ROD, 2.0, family, "dirichlet", boundary_data="a*x"), exact


def soliton():
    family = pc.Family("a*sech(a*x)*exp(i*b*x)", a=(0.9, 1.2), b=(-0.5, 0.5))

    def exact(x, t, a, b):
        phase = b * x[:, 0] + (a * a - b * b) * t / 2
        return a / (a * (x[:, 0] - b * t)).cosh() * (1j * phase).exp()

    text = "i*u_t = -u_xx/2 - abs(u)^2*u"
    return posed(text, pc.Box(-10, 10), 1.0, family, "periodic"), exact


MAKERS = {
    "insulated end": insulated_end,
    "Robin end": robin,
    "varying flux": varying_flux,
    "quenched bar": quenched,
    "insulated ramp": insulated_ramp,
    "slab": slab,
    "hinged beam": beam,
    "disc": lambda: ball(2, 0.1),
    "10-D ball": lambda: ball(10, 0.02),
    "annulus": annulus,
    "two materials": two_materials,
    "soliton": soliton,
}


def case(name):
    problem, exact = MAKERS[name]()
    return Case(problem, {"a": 1.0, "b": 0.3 if name in ("slab", "soliton") else 0.0}, exact)


def error(case, solution, member, row=...):
    """Relative, at the horizon."""
    x, weights = case.problem.model.measure.points(4096, 99)
    truth = case.exact(x, case.problem.horizon, **member)
    gap = solution(x, case.problem.horizon)[row] - truth
    return float((gap.abs().square() @ weights / (truth.abs().square() @ weights)).sqrt())
