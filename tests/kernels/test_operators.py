"""The kernels as registered PyTorch operators."""

import pytest
import torch
from helpers import kernel_inputs, model_of, relative

import pyncontrol as pc
from pyncontrol._backend import operators
from pyncontrol._backend.native import Spec
from pyncontrol._forms import laplacian
from pyncontrol.kernels import gram, jacobian, jet, residual

MODEL = model_of("dirichlet", 2, 5, 2)
PDES = {
    "fused": pc.PDE("lap(u) - u^3"),
    "parameters": pc.PDE("nu*lap(u) - sin(t*u)", parameters={"nu": (0, 1)}),
    "function": pc.PDE(lambda j: j.laplacian * j.t - j.gradient[..., 1] * j.value.sin()),
}


@pytest.mark.parametrize("name", ["jet", "transpose", "pullback", "jacobian", "gram", "residual"])
def test_opcheck(name):
    theta, v, x, weights = kernel_inputs(MODEL, 2, 9)
    rows, spec = torch.rand(2, 4, 9).double(), Spec(MODEL, (laplacian(2),), (), True)
    r = rows[:, 0].clone()
    arguments, differentiable = {
        "jet": ((theta, x, v), (theta, x, v)),
        "transpose": ((theta, x, r), (theta, x, r)),
        "pullback": ((theta, x, v, r, rows[:, :2], rows[:, 3:], None), ()),
        "jacobian": ((theta, x), ()),
        "gram": ((theta, x, r, weights), ()),
        "residual": ((theta, x, v, r, weights), (v,)),
    }[name]
    for tensor in differentiable:
        tensor.requires_grad_()
    results = torch.library.opcheck(getattr(operators, name).operator, (*arguments, spec.text))
    assert set(results.values()) == {"SUCCESS"}


def test_an_operator_refuses_what_would_crash():
    theta, v, x, _ = kernel_inputs(MODEL, 2, 9)
    for spec, arguments in (
        (Spec(MODEL), (theta, x, v, None, None)),
        (Spec(MODEL, (), ((6, 5, 7, 1.0),)), (theta, x, v, None, None)),
        (Spec(MODEL, ((((0, 9), 1.0),),), ((4, 0, 0, 0.0),)), (theta, x, v, None, None)),
        (Spec(MODEL), (theta[:, 1:], x, v, x.T, None)),
    ):
        with pytest.raises(ValueError):
            torch.ops.pyncontrol.residual(*arguments, spec.text)


@pytest.mark.parametrize("name", PDES)
def test_a_whole_graph_compiles_with_its_gradients(name):
    pde = PDES[name]

    def function(theta, v, x, weights, nu):
        given = {
            "weights": weights,
            "t": 0.5,
            "parameters": {"nu": nu} if name == "parameters" else None,
        }
        loss, slope = residual(MODEL, pde, theta, v, x, **given)
        total = loss.sum() + slope.square().sum() + jet(MODEL, theta[0], x).laplacian.sum() + nu
        given["parameters"] = {"nu": 0.2} if name == "parameters" else None
        fixed = theta.detach()
        return total, jacobian(MODEL, fixed, x), *gram(MODEL, pde, fixed, x, **given)

    torch.compiler.reset()
    runs = []
    for form in (function, torch.compile(function, fullgraph=True, backend="aot_eager")):
        theta, v, x, weights = kernel_inputs(MODEL, 2, 9)
        wanted = [t.requires_grad_() for t in (theta, v, torch.tensor(0.3).double())]
        results = form(theta, v, x, weights, wanted[2])
        runs.append([*results, *torch.autograd.grad(results[0], wanted)])
    assert max(map(relative, *runs)) < 1e-12


def test_the_default_compiler_trains_a_field():
    theta, _, x, _ = kernel_inputs(MODEL, 2, 9, torch.float32)

    def loss(scale):
        return residual(MODEL, PDES["fused"], theta, scale * theta, x)[0].mean()

    scale = torch.ones((), requires_grad=True)
    found = (
        torch.autograd.grad(f(scale), scale)[0] for f in (loss, torch.compile(loss, fullgraph=True))
    )
    assert relative(*found) < 1e-5
