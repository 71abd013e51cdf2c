"""Expressions mean what they say, and bad ones are refused by place."""

import math

import pytest
import torch
from helpers import kernel_inputs, relative
from hypothesis import given, settings
from hypothesis import strategies as st

import pyncontrol as pc
from pyncontrol._equations.pde import bind

CONSTANTS = {"nu": 0.3, "b": [1.0, -2.0], "A": [[2.0, 0.5], [0.5, 1.0]]}


def moments(pde, dim=2, backend="auto"):
    model = pc.ResNet(pc.Box(0.1, 1, dim), 6, 2, boundary="none")
    theta, _, x, _ = kernel_inputs(model, 2, 30)
    return pc.kernels.gram(model, pde, theta, x, t=0.7, backend=backend)[1]


def x1(j):
    return j.x[..., 0]


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("u_t = nu*Δu − u^3", lambda j: 0.3 * j.laplacian - j.value**3),
        ("-u^2 + 2^-1*t", lambda j: -(j.value**2) + 0.5 * j.t),
        (
            "∇²u - b·∇u + u²",
            lambda j: j.laplacian - j.derivative(0) + 2 * j.derivative(1) + j.value**2,
        ),
        (
            "div(dot(A, grad(u)))",
            lambda j: 2 * j.derivative(0, 0) + j.derivative(0, 1) + j.derivative(1, 1),
        ),
        (
            "∇·((1 + x1^2)*∇u)",
            lambda j: (1 + x1(j) ** 2) * j.laplacian + 2 * x1(j) * j.derivative(0),
        ),
        ("div(x*u) + lap(u)", lambda j: 2 * j.value + (j.x * j.gradient).sum(-1) + j.laplacian),
        ("lap(u^2)", lambda j: 2 * j.value * j.laplacian + 2 * j.gradient.square().sum(-1)),
        ("norm(grad(u)) + sum(grad(u))", lambda j: j.gradient.norm(dim=-1) + j.gradient.sum(-1)),
        ("lap(lap(u))", lambda j: sum(j.derivative(a, a, b, b) for a in (0, 1) for b in (0, 1))),
        ("prod(sin(pi*x))*max(u, 0)", lambda j: (math.pi * j.x).sin().prod(-1) * j.value.relu()),
        ("sum(hess(u)) - u_x2x1", lambda j: j.laplacian + j.derivative(0, 1)),
        ("3", lambda j: 3 + 0 * j.value),
    ],
)
def test_text_equals_function(text, function):
    found = moments(pc.PDE(text, constants=CONSTANTS))
    assert relative(found, moments(pc.PDE(function), backend="torch")) < 1e-11


@pytest.mark.parametrize(
    "inner",
    [
        f"{f}(x*u/9)"
        for f in (
            "sin",
            "cos",
            "tan",
            "exp",
            "sinh",
            "cosh",
            "tanh",
            "asin",
            "acos",
            "atan",
            "erf",
            "abs",
            "sech",
        )
    ]
    + ["log(2 + u^2)", "sqrt(x + u^2)", "x^u", "u/(1 + x)"],
)
def test_derivatives_of_functions_match_differences(inner):
    model, pde = (
        pc.ResNet(pc.Box(0.1, 1), 6, 2, boundary="none"),
        pc.PDE(f"u_t = {inner}; w_t = grad({inner})"),
    )
    theta, _, x, _ = kernel_inputs(model, 2, 30)
    dynamics = pc.Problem(pde, model, 1.0)._dynamics

    def rhs(points):
        return dynamics.at(theta[None], points, torch.zeros(1), torch.zeros(1, 0))[1][0]

    assert relative(rhs(x)[1], (rhs(x + 1e-6)[0] - rhs(x - 1e-6)[0]) / 2e-6) < 1e-6


def test_third_derivative_matches_differences():
    model = pc.ResNet(pc.Box(0, 1), 6, 2)
    theta, _, x, _ = kernel_inputs(model, 1, 30)
    above, below = (pc.kernels.jet(model, theta, x + h).laplacian for h in (1e-5, -1e-5))
    q = pc.kernels.gram(model, pc.PDE("u_xxx"), theta, x)[2]
    assert relative(q, ((above - below) / 2e-5).square().mean(1)) < 1e-7


def test_weighted_second_derivatives_take_one_sum():
    needs = bind(pc.PDE("div(A @ grad(u))", constants=CONSTANTS), pc.ResNet(pc.Box(0, 1, 2))).needs
    assert needs[1:] == ((0, (((0, 0), 2.0), ((0, 1), 1.0), ((1, 1), 1.0))),)


def test_fields():
    assert pc.PDE("u_tt = lap(u) - u_t").fields == ("u", "u_t")
    assert pc.PDE("\n a_t = b\n b_tt = a_x1;").fields == ("a", "b", "b_t")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u + lpa(u)", "column 5 .*unknown function 'lpa'. Did you mean 'lap'"),
        ("Δu^2 + nuu*u", "column 8 .*Did you mean 'nu'"),
        ("2u", "write \\* for a product"),
        ("lap(u", "never closed"),
        ("", "empty"),
        ("u = lap(u)", "left side"),
        ("u_t = u; u_t = 1", "two equations"),
        ("u_x3", "no axis x3"),
        ("u_xx", "number the axes"),
        ("grad(u)", "is a vector"),
        ("sum(A*grad(u))", "matrix product is dot"),
        ("lap", "is a function"),
        ("dot(b)", "takes 2"),
        ("u/0", "divides by zero"),
        ("9^9^9^9*u", "not a finite"),
        ("sqrt(-1)", "not a finite"),
        ("u.__class__", "only numbers"),
        ("open('f')", "unknown function"),
        ("[u for u in x]", "only numbers"),
        ("u # + 1", "not allowed"),
        ("lap(lap(lap(lap(u))))", "order 6"),
        pytest.param("u+" * 10**6 + "u", "too long", id="long"),
        pytest.param("(" * 5000 + "u" + ")" * 5000, "nested", id="brackets"),
        pytest.param("-" * 9000 + "u", "nested", id="signs"),
        pytest.param("sin(" * 100 + "u" + ")" * 100, "nested", id="calls"),
    ],
)
def test_bad_text(text, message):
    with pytest.raises(ValueError, match=message):
        moments(pc.PDE(text, constants=CONSTANTS))


def test_growth_of_an_expression_is_bounded():
    with pytest.raises(ValueError, match="grows too large"):
        moments(pc.PDE("lap(exp(lap(exp(lap(exp(u*prod(x)))))))"), dim=60)


def test_relu_has_no_second_derivative():
    for pde in (pc.PDE("lap(u)"), pc.PDE(lambda j: j.laplacian)):
        with pytest.raises(ValueError, match="ReLU model is piecewise linear"):
            pc.Problem(pde, pc.ResNet(pc.Box(0, 1), activation="relu"), 1.0)


def test_functions_never_broadcast_and_may_hold_float32():
    with pytest.raises(ValueError, match="must return the shape"):
        moments(pc.PDE(lambda j: j.gradient))
    found = moments(pc.PDE(lambda j: j.gradient @ torch.tensor([1.0, 0.0])))
    assert relative(found, moments(pc.PDE("u_x1"))) < 1e-6


TOKENS = [
    *[
        "u",
        "t",
        "x",
        "x1",
        "u_x1",
        "u_x2x2",
        "b",
        "A",
        "nu",
        "pi",
        "0",
        "2",
        "1e308",
        ".5",
        "+",
        "-",
        "*",
        "/",
        "^",
        "@",
        "(",
        ")",
        "[",
        "]",
        ",",
        ";",
        "=",
        "Δ",
        "∇",
        "·",
        "²",
    ],
    " ",
    "\n",
]
TOKENS += ["u_t =", "lap(", "grad(", "div(", "dot(", "sum(", "exp(", "log(", "max("]
TREES = st.recursive(
    st.sampled_from(TOKENS[:14]),
    lambda inner: st.one_of(
        st.builds("({}{}{})".format, inner, st.sampled_from("+-*/^@"), inner),
        st.builds("{}{})".format, st.sampled_from(TOKENS[-8:]), inner),
        st.builds("[{},{}]".format, inner, inner),
    ),
    max_leaves=8,
)


@settings(max_examples=1500)
@given(
    st.one_of(
        st.text(max_size=30), st.lists(st.sampled_from(TOKENS), max_size=14).map("".join), TREES
    )
)
def test_fuzzed_text_is_read_or_refused(text):
    model = pc.ResNet(pc.Box(0, 1, 2), 2, 1)
    try:
        equations = bind(pc.PDE(text, constants=CONSTANTS), model)
    except ValueError as error:
        assert "column" in str(error) or "name" in str(error)
        return
    values = dict.fromkeys(equations.needs, torch.ones(2, 3).double())
    for part in equations.evaluate(
        values, torch.ones(3, 2).double(), torch.ones(2, 1).double(), {}
    ):
        assert torch.broadcast_shapes(part.shape, (2, 3)) == (2, 3)


def test_long_sums_and_products_are_not_nested():
    terms = "".join(f" {'+-'[n % 2]} {n}e-3*-u" for n in range(3500))
    product = "*".join(["(1 + u/1e3)"] * 300) + "/2"
    for text, short in (
        (terms, "1.75*u"),
        (f"max(2, sin({terms}){terms})", "max(2, sin(1.75*u) + 1.75*u)"),
        (product, "(1 + u/1e3)^300/2"),
    ):
        assert relative(moments(pc.PDE(text)), moments(pc.PDE(short))) < 1e-9
    with pytest.raises(ValueError, match=f"column {len(terms) + 4} .*unknown name 'w'"):
        pc.PDE(terms + " + w")
