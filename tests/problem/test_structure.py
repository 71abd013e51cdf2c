"""The sites that are read from F and g, however those are written."""

import itertools

import numpy as np
import pytest
import torch

import pyncontrol as pc
from pyncontrol._expressions import graph
from pyncontrol._problem.problem import dynamics_of
from pyncontrol._problem.structure import structure_of

D = 8
DIFFERENCES = np.diff(np.eye(D), axis=0)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(D, D)))[0]
CONSTANTS = {"M": DIFFERENCES, "L": DIFFERENCES.T @ DIFFERENCES, "R": ROTATION}
CHAIN = [{j - 1, j + 1} & set(range(D)) for j in range(D)]
ALONE = [set()] * D


def read(g, pde="lap(u)", parameters=None, **ranges):
    family = pc.Family(g, constants=CONSTANTS, **ranges)
    pde = (
        pc.PDE(pde, constants=CONSTANTS, parameters=parameters)
        if isinstance(pde, str)
        else pc.PDE(pde)
    )
    problem = pc.Problem(pde, pc.Space(D), 1, family)
    return structure_of(dynamics_of(problem), [family(1)])


def neighbours(structure):
    none = len(structure.axes)
    return [set(row) - {none} for row in structure.steps.T[:-1].tolist()]


def each(term, join=" + ", count=D):
    return join.join(term.format(i=i, j=i + 1) for i in range(1, count + 1))


@pytest.mark.parametrize(
    "g",
    [
        "sum((x[1:] - x[:-1])^2)",
        "dot(dot(M, x), dot(M, x))",
        "dot(x, dot(L, x))",
        "dot(dot(x, L), x)/2",
        each("(x{j} - x{i})^2", count=D - 1),
        each("x{i}*x{j}", count=D - 1),
        "sum(cos(dot(M, x)))",
    ],
)
def test_a_chain_however_it_is_written(g):
    found = read(f"{g} + sum(x^4)")
    assert neighbours(found) == CHAIN and not (found.joins or found.dense or len(found.rows))
    assert found.partners(5)[3].tolist() == [3, 2, 4, 1, 5]
    assert found.partners(5)[0].tolist() == [0, D, 1, D, 2]


@pytest.mark.parametrize(
    "pde",
    [
        "lap(u) - dot(dot(L, x), grad(u))",
        "lap(u) + dot(sin(x[1:]), grad(u)[:-1])",
        "sum(L*hess(u))",
        "lap(u) + u*0 + sum(x[1:]*x[:-1])",
        lambda j: sum(j.derivative(k, k + 1) for k in range(D - 1)) + j.laplacian,
    ],
)
def test_a_chain_in_the_equation_serves_any_g(pde):
    assert neighbours(read(lambda x: x.sum(1), pde)) == CHAIN


@pytest.mark.parametrize(
    ("g", "joins", "coupled"),
    [
        ("max(x)", {"maximum"}, ALONE),
        ("min(min(x[:4]), min(x[4:]))", {"maximum"}, ALONE),
        (each("max(x{i}, ", "") + "0" + ")" * D, {"maximum"}, ALONE),
        ("max(x[1:] - x[:-1])", {"maximum"}, CHAIN),
        ("prod(1 + cos(x))", {"product"}, ALONE),
        (each("(1 + cos(x{i}))", "*"), {"product"}, ALONE),
        ("prod(2 + x[1:]*x[:-1])", {"product"}, CHAIN),
        ("exp(-dot(x, x))", {"function"}, ALONE),
        ("sum(abs(x))", set(), ALONE),
    ],
)
def test_how_terms_are_joined(g, joins, coupled):
    found = read(g)
    assert found.joins == joins and neighbours(found) == coupled


def test_a_dense_quadratic_is_no_list_of_neighbours():
    pairs = " + ".join(f"x{i}*x{j}" for i in range(1, D + 1) for j in range(1, i))
    for g in ("dot(x, dot(R, x))", "sum(dot(R + 1, x)^2)", pairs):
        found = read(g)
        assert found.dense and neighbours(found) == ALONE and not (found.curved or len(found.rows))


def test_the_rows_of_a_matrix_become_the_sites_with_their_own_couplings():
    y = "dot(R, x)"
    found = read(f"sum({y}^4) + sum(({y}[1:] - {y}[:-1])^2) + dot(b, {y})", b=(0, 1, D))
    assert found.axes == list(range(D, 2 * D)) and np.allclose(found.rows, ROTATION)
    assert neighbours(found) == CHAIN and found.owned == [[f"b[{j}]"] for j in range(D)]
    ridge = read("tanh(dot(R[0], x)) + sin(-2*dot(x, R[0]))")
    assert ridge.axes == list(range(D + 1))


def test_entries_belong_to_the_sites_that_they_meet():
    given = {"a": (0, 1), "b": (0, 1, D), "k": (0, 1, D - 1)}
    g = "a*sum(x^4) + dot(b, x[::-1]) + dot(k, (x[1:] - x[:-1])^2)"
    owned = read(g, "div(s*grad(u))", {"s": (1, 2, D)}, **given).owned
    assert owned[2] == ["b[5]", "k[2]", "s[2]"] and owned[-1] == ["b[0]", None, "s[7]"]
    by_name = read(each("b{i}*x{i}"), **{f"b{i + 1}": (0, 1) for i in range(D)})
    assert by_name.owned == [[f"b{i + 1}"] for i in range(D)]
    assert read(lambda x, b: b @ x.T, b=(0, 1, D)).owned == [[f"b[{j}]"] for j in range(D)]


def test_an_irregular_graph_lists_each_site_once():
    order = torch.randperm(D, generator=torch.Generator().manual_seed(0)).add(1).tolist()
    found = read(" + ".join(f"sin(x{a} - x{b})" for a, b in itertools.pairwise(order)))
    for place, site in enumerate(order):
        seen = [n for n in found.partners(9)[site - 1].tolist() if n < D]
        assert len(seen) == len(set(seen)) and {
            n - 1 for n in order[max(place - 1, 0) : place + 2]
        } <= set(seen)


@pytest.mark.parametrize(
    ("text", "steers"),
    [
        ("x1^2*lap(u)/(1 + t) + u - u^3 + max(u, 0)", False),
        ("u*u_x1", True),
        ("lap(u) - abs(u_x2)", True),
        ("lap(u^2)", True),
        ("u_x1/(1 + u^2)", True),
    ],
)
def test_whether_the_solution_steers_its_paths(text, steers):
    dynamics = dynamics_of(pc.Problem(pc.PDE(text), pc.Space(2), 1))
    assert dynamics.steers == steers != graph.is_semilinear(dynamics.equations.roots)
