"""Indices, slices and the functions of vectors, matrices and tables agree with NumPy."""

import numpy as np
import pytest
import torch

import pyncontrol as pc

RNG = np.random.default_rng(0)
CONSTANTS = {"A": RNG.normal(size=(4, 4)), "B": RNG.normal(size=(2, 4)), "w": RNG.normal(size=4)}
A, B, W = CONSTANTS.values()
KNOTS, VALUES = [-1, -0.2, 0.5, 2], [3, -1, 0.5, 0.7]


def g_of(text, x):
    return pc.Family(text, constants=CONSTANTS)(1)(x)[0]


@pytest.mark.parametrize(
    ("text", "twin"),
    [
        ("x[0] + 2*x[-1] + 3*x[1 + 1]", lambda x: x[0] + 2 * x[-1] + 3 * x[2]),
        ("sum((x[1:] - x[:-1])^2)", lambda x: (np.diff(x) ** 2).sum()),
        ("dot(x[::2], x[::-2]) + sum(x[2:99])", lambda x: x[::2] @ x[::-2] + x[2:].sum()),
        ("A[1, 2]*dot(A[3], x) + dot(A[:, 0], x)", lambda x: A[1, 2] * A[3] @ x + A[:, 0] @ x),
        ("dot(x[:2], dot(A[:2, 1:], x[1:]))", lambda x: x[:2] @ A[:2, 1:] @ x[1:]),
        ("sin(dot(B, x))[1]*[1, 2, 5][2]", lambda x: 5 * np.sin(B @ x)[1]),
        ("dot(w, roll(x, 1) - 3*roll(x, -5))", lambda x: W @ (np.roll(x, 1) - 3 * np.roll(x, -5))),
        ("trace(dot(A, diag(x))) + dot(diag(A), x^2)", lambda x: np.diag(A) @ (x + x * x)),
        ("dot(w, dot(transpose(B), x[:2]))", lambda x: W @ B.T @ x[:2]),
        ("sum(clip(x, -0.5, w))", lambda x: np.clip(x, -0.5, W).sum()),
        (f"dot(w, interp(x, {KNOTS}, {VALUES}))", lambda x: W @ np.interp(x, KNOTS, VALUES)),
        ("interp(x1, [0, 1], x[2:])", lambda x: np.interp(x[0], [0, 1], x[2:])),
    ],
)
def test_values(text, twin):
    x = 1.5 * np.random.default_rng(1).normal(size=(40, 4))
    assert np.allclose(g_of(text, x), [twin(row) for row in x], rtol=1e-13, atol=1e-13)


def test_one_entry_serves_as_a_vector_and_as_a_matrix():
    x = torch.tensor([[0.3]], dtype=torch.float64)
    text = "x[0] + roll(x, 1) + trace(diag(x)) + hess(x^3)[0, 0] + x[:]"
    assert g_of(text, x).item() == pytest.approx(10 * 0.3)


def test_a_table_has_the_mean_of_its_two_slopes_at_a_knot():
    x = torch.tensor([[-3.0], [0.5], [1], [1.5]], dtype=torch.float64)
    assert g_of("grad(interp(x, [0, 1, 2], [0, 1, 4]))", x).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("text", "twin"),
    [
        ("trace(dot(A, hess(u)))", "div(dot(A, grad(u)))"),
        ("dot(grad(u)[1:], x[:-1])", "u_x2*x1 + u_x3*x2 + u_x4*x3"),
        ("interp(u, [-0.1, 0.2], [1, 4])*u", "(2 + 10*min(max(u, -0.1), 0.2))*u"),
    ],
)
def test_the_kernels_take_them(text, twin):
    model, rng = pc.ResNet(pc.Space(4)), torch.Generator().manual_seed(0)
    theta, v = torch.randn(2, model.num_parameters, generator=rng, dtype=torch.float64) / 4
    x = torch.randn(50, 4, generator=rng, dtype=torch.float64)
    ours, theirs = (pc.PDE(t, constants=CONSTANTS) for t in (text, twin))
    found = pc.kernels.residual(model, ours, theta, v, x)
    expected = pc.kernels.residual(model, theirs, theta, v, x, backend="torch")
    torch.testing.assert_close(tuple(found), tuple(expected), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x[4]", "no index 4; they run from 0 to 3"),
        ("x[-5]", "no index -5"),
        ("x[0.5]", "one whole number"),
        ("x[x1]", "does not vary"),
        ("x[[0, 1]]", "one whole number"),
        ("x[0, 0]", "a vector takes one index"),
        ("x[()]", "a vector takes one index"),
        ("sum(x[2:2])", "takes none"),
        ("sum(x[::0])", "takes none"),
        ("x[...]", "only numbers"),
        ("x[y]", "unknown name 'y'"),
        ("sum(x[1:] - x)", "do not match"),
        ("sum(roll(x, x1))", "roll's shift"),
        ("sum(roll(A, 1))", "roll takes a vector"),
        ("trace(B)", "square matrix"),
        ("trace(x)", "square matrix"),
        ("interp(x1, [0, 0], [1, 2])", "increase"),
        ("interp(x1, x[:2], [1, 2])", "must be numbers"),
        ("interp(x1, [0, 1], w)", "a value for each"),
        ("clip(x1, 0)", "takes 3"),
    ],
)
def test_mistakes_are_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        g_of(text, np.zeros((1, 4)))


def test_a_users_own_names_keep_their_meaning():
    family = pc.Family("clip*x + trace", constants={"trace": 3}, clip=(2, 2))
    assert family(1)([[5.0]]).item() == 13
