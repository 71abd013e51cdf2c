"""Comparisons, left sides, complex values, and bounds on boxes."""

import pytest
import torch
from helpers import relative, seeded

import pyncontrol as pc
from pyncontrol._expressions.build import build
from pyncontrol._expressions.intervals import Bounds
from pyncontrol._expressions.syntax import Syntax
from pyncontrol._problem.members import Expression

X = torch.tensor([-1, 0, 0.25, 0.5, 1]).double()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("(x > 0.25)", [0, 0, 0, 1, 1]),
        ("x >= 0.25", [0, 0, 1, 1, 1]),
        ("2*(0 < x ≤ 0.5)", [0, 0, 2, 2, 0]),
        ("(x < 0) | (x > 0.5)", [1, 0, 0, 0, 1]),
        ("x > -1 and x < 0.5", [0, 1, 1, 0, 0]),
        ("where(x > 0, 1/sqrt(x), 7)", [7, 7, 2, 2**0.5, 1]),
        ("+".join(["x"] * 400) + " > 150", [0, 0, 0, 1, 1]),
    ],
)
def test_comparisons(text, values):
    assert Expression(text, {})(X).tolist() == pytest.approx(values)


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("rho*c*T_t = k*T_xx", "0.5*u_xx"),
        ("(1 + x^2)*u_t + u*u_x = (x >= 0)*u_xx", "(u_xx - u*u_x)/(1 + x^2)"),
        ("rho*u_tt + u_t = u_xx", "u_tt = (u_xx - u_t)/2"),
        ("i*u_t = -u_xx - abs(u)^2*u", "a_t = -b_xx - (a^2 + b^2)*b; b_t = a_xx + (a^2 + b^2)*a"),
        ("i*conj(u)*real(u)", "a_t = a*b; b_t = a*a"),
    ],
)
def test_left_sides_and_complex_fields(text, plain):
    model, other = pc.ResNet(pc.Box(0, 1), 3), pc.PDE(plain)
    theta, x = (
        torch.rand(9 * len(other.fields), generator=seeded()),
        torch.rand(9, 1, generator=seeded()),
    )
    pde = pc.PDE(text, constants={"rho": 2, "c": 3, "k": 3})
    assert relative(*(pc.kernels.gram(model, p, theta, x)[1] for p in (pde, other))) < 1e-5


def test_complex_functions():
    text, z = "(exp(z) + sin(z)*cos(z))/z^3 + tan(z) - sech(z)*tanh(z) + sinh(z)^-2", X + 0.7j
    truth = (z.exp() + z.sin() * z.cos()) / z**3 + z.tan() - z.tanh() / z.cosh() + z.sinh() ** -2
    assert (Expression(text.replace("z", "(x + 0.7*i)"), {})(X) - truth).abs().max() < 1e-12


def test_released_names_still_serve_as_constants():
    g = Expression("i + where*real", {"i": 1.0, "where": 2.0, "real": 3.0})
    assert g(X).tolist() == [7] * 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u_t^2 = u", "a factor times u_t"),
        ("u_t + lap(u_t) = u", "a factor times u_t"),
        ("u_t + v_t = u", "one field's time derivative"),
        ("u_t = 1 v_t = 2", "semicolons"),
        ("where(x, 1, 2)", "must be a comparison"),
        ("(x == 1)*u", "only numbers"),
        ("i*log(u)", "takes no complex value"),
        ("i*(u > 0)", "a comparison takes no complex value"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(ValueError, match=message):
        pc.Problem(pc.PDE(text), pc.ResNet(pc.Box(0, 1)), 1.0)


@pytest.mark.parametrize(
    "text",
    [
        "sin(3*x)*cos(5*x) - x^3",
        "tan(x) + 1/x + x^-2",
        "sqrt(x) + log(x) + acos(x) + x^x",
        "cosh(x)*abs(x - 1)*erf(x) + (x - 1)*(x - 1)",
        "where(x > 0.3, sign(x - 1), exp(-x))",
    ],
)
def test_intervals_hold_every_value_and_close_in(text):
    lower = 6 * torch.rand(400, 1, generator=seeded(), dtype=torch.float64) - 3
    widths = 10 ** (-6 * torch.linspace(0, 1, 400).double()[:, None])
    x = lower + widths * torch.linspace(0, 1, 20)
    low, high = Bounds(build(Syntax(text, (), ()), 1, (), {}))(
        lambda *_: (lower, lower + widths), x
    )
    values = Expression(text, {})(x.flatten()).view_as(x)
    assert not ((values < low - 1e-9) | (values > high + 1e-9)).any()
    assert (high - low)[-50:][values[-50:, 0].isfinite()].median() < 1e-3
