"""The Taylor kernel against autograd in float64."""

import os
from unittest import mock

import pytest
import torch
from helpers import KINDS, high_forms, kernel_inputs, model_of, oracle, relative

import pyncontrol as pc
from pyncontrol import _forms
from pyncontrol._backend import autograd, native
from pyncontrol._backend.base import Backend
from pyncontrol._backend.directions import taylor_rows
from pyncontrol._equations.pde import bind


@pytest.mark.parametrize(
    ("kind", "shape"),
    list(zip(KINDS, [(2, 5, 2), (2, 3, 3), (4, 2, 1), (1, 13, 2)] * 2, strict=False)),
)
def test_every_order(device, kind, shape):
    model, forms = model_of(kind, *shape), high_forms(shape[0])
    theta, _, x, _ = kernel_inputs(model, 2, 37, shared=False)
    x[:, 0] = x.new_tensor(model.box.lower)
    expected = Backend(model, False).derivatives(theta, x, forms)
    for level in pc.build_info()["simd_levels"] if device == "cpu" else [""]:
        for dtype, limit in ((torch.float64, 1e-10), (torch.float32, 1e-3)):
            own, at = theta.to(device, dtype), x.to(device, dtype)
            with mock.patch.dict(os.environ, PYNCONTROL_SIMD=level):
                found = Backend(model).derivatives(own, at, forms)
                features = Backend(model).features(own[0], at[0], forms)
            for form, a, b, parts in zip(forms, found, expected, features, strict=True):
                assert relative(a, b) < limit, (form, level, dtype)
                assert relative(own[0, model.head] @ parts, b[0]) < limit, (form, level, dtype)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("width", "depth"), [(51, 1), (5, 3)])
def test_f_with_every_order_takes_one_pass(kind, width, depth):
    model = model_of(kind, 2, width, depth)
    pde = pc.PDE(
        "u*u_x1 + x2*u_x1x2 - u_x2x2x2 + lap(lap(u))/9 + (u_x1x1x1x1x1 - u_x1x1x1x2x2x2)/99"
    )
    theta, v, x, weights = inputs = kernel_inputs(model, 2, 70)
    expected = oracle(model, pde, inputs)
    for level in pc.build_info()["simd_levels"]:
        with (
            mock.patch.dict(os.environ, PYNCONTROL_SIMD=level),
            mock.patch.object(native, "launch", wraps=native.launch) as launch,
        ):
            slope = pc.kernels.residual(model, pde, theta, v, x, weights=weights)[1]
            p = pc.kernels.gram(model, pde, theta, x, weights=weights)[1]
        assert launch.call_count == 2
        assert max(relative(slope, expected["slope"]), relative(p, expected["p"])) < 1e-10


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("kind", ["dirichlet", "sine", "none"])
def test_every_order_on_a_linear_input(kind, depth):
    model, forms = model_of(kind, 3, 49, depth), high_forms(3)
    theta, _, x, _ = kernel_inputs(model, 1, 9)
    expected = Backend(model, False).derivatives(theta, x, forms)
    for form, truth in zip(forms, expected, strict=True):
        assert relative(Backend(model).derivatives(theta, x, [form])[0], truth) < 1e-10


@pytest.mark.parametrize("axes", [(0,) * 7, (0, 0, 2), (-1, 0, 0)])
def test_an_operator_refuses_derivatives_that_the_kernels_lack(axes):
    model = model_of("none", 2, 3, 1)
    theta, v, x, _ = kernel_inputs(model, 1, 5)
    spec = native.Spec(model, (((axes, 1.0),),), ((4, 0, 0, 0.0),))
    with pytest.raises(ValueError, match="are not derivatives"):
        torch.ops.pyncontrol.residual(theta, x, v, None, None, spec.text)


def test_the_public_kernels_need_no_autograd_for_them(monkeypatch):
    model, pde = model_of("periodic", 2, 4, 2), pc.PDE("-6*u*u_x1 - u_x1x1x1 - lap(lap(u))")
    theta, v, x, weights = inputs = kernel_inputs(model, 2, 21)
    expected = oracle(model, pde, inputs)
    monkeypatch.delattr(autograd, "differentiate")
    assert (
        relative(pc.kernels.gram(model, pde, theta, x, weights=weights)[1], expected["p"]) < 1e-11
    )
    slope = pc.kernels.residual(model, pde, theta, v, x, weights=weights)[1]
    assert relative(slope, expected["slope"]) < 1e-11


def test_how_many_sweeps_they_take():
    full = next(form for form in high_forms(6) if _forms.order(form) == 2)
    assert len(full) == 21 and len(taylor_rows([full], [1.0] * 6)) == 6
    assert len(taylor_rows([_forms.derivative(0, 0, 0)], [1.0] * 6)) == 1
    model = pc.ResNet(pc.Box(0, 1, 6))
    assert len(taylor_rows([bind(pc.PDE("lap(lap(u))"), model).needs[1][1]], [1.0] * 6)) == 36


def test_axes_of_unlike_lengths_lose_no_digits():
    model, forms = pc.ResNet(pc.Box(0, [1e-3, 1e3]), 4, 2), [_forms.derivative(0, 0, 1, 1)]
    theta, _, x, _ = kernel_inputs(model, 1, 20)
    expected = Backend(model, False).derivatives(theta, x, forms)[0]
    assert relative(Backend(model).derivatives(theta.float(), x.float(), forms)[0], expected) < 1e-4
