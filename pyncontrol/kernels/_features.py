"""Derivatives of all of a ResNet's features at once, carried forward through its layers.

The kernels sum the features under one head, so they would need a pass for each.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _forms
from .._domains.base import ends
from .._forms import Form
from .._models.resnet import ResNet
from . import _operators
from ._native import Spec

_ELEMENTS = 1 << 18  # of the tangents in flight


def feature_forms(model: ResNet, theta: Tensor, x: Tensor, forms: Sequence[Form]) -> list[Tensor]:
    """Forms of order up to 2, each [w,N], for θ [m]."""
    axes = sorted({k for form in forms for term, _ in form for k in term})
    step = max(64, _ELEMENTS // (model.width * max(1, len(axes))))
    parts = [_forward(model, theta, chunk, forms, axes) for chunk in x.split(step)]
    return [torch.cat(column).T for column in zip(*parts, strict=True)]


def _input_derivatives(model: ResNet, x: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """The first and second derivative of each input along its own axis, each [copies,d,N]."""
    lower, upper = ends(model.domain, x)
    scale = 1 / (upper - lower)
    if model.boundary == "periodic":
        cosine, sine = inputs.chunk(2, 1)
        rate = 2 * math.pi * scale
        return torch.stack([-rate * sine, rate * cosine]).mT, (
            -(rate**2) * torch.stack([cosine, sine])
        ).mT
    if model.boundary == "neumann":
        rate = math.pi * scale
        return (-rate * (rate * (x - lower)).sin()).T[None], (-(rate**2) * inputs).T[None]
    first, second = [(2 * scale).expand_as(x)], [torch.zeros_like(x)]
    if not model.domain.bounded:  # each axis's share of the mean square
        first.append(4 * scale * inputs[:, :-1] / x.shape[1])
        second.append((8 * scale**2 / x.shape[1]).expand_as(x))
    return torch.stack(first).mT, torch.stack(second).mT


def _forward(
    model: ResNet, theta: Tensor, x: Tensor, forms: Sequence[Form], axes: list[int]
) -> list[Tensor]:
    sums = [form for form in forms if _forms.order(form) == 2]
    place = {axis: n for n, axis in enumerate(axes)}

    def products(form: Form, left: Tensor, right: Tensor) -> Tensor:
        """Σ c·left_i·right_j over the form's terms, for tangents [axes,N,w]."""
        total = torch.zeros_like(right[0])
        for (i, j), weight in form:
            total.addcmul_(left[place[i]], right[place[j]], value=weight)
        return total

    z = model.embed(x, theta[model.head.stop :])
    first, second = _input_derivatives(model, x, z)
    for layer, (matrix, bias) in enumerate(model.layers(theta)):
        pre = torch.addmm(bias, z, matrix.T)
        if layer == 0:
            own, partners = matrix.T.split([x.shape[1], matrix.shape[1] - x.shape[1]])
            columns = (torch.stack([own, partners.expand_as(own)]) if len(partners) else own[None])[
                :, axes
            ]
            moved = torch.einsum("can,caw->anw", first[:, axes], columns)
            diagonals = [x.new_tensor([dict(form).get((k, k), 0.0) for k in axes]) for form in sums]
            bent = [
                torch.einsum("can,caw->nw", second[:, axes], c[:, None] * columns)
                for c in diagonals
            ]
            z, tangents, curves = 0 * pre, 0 * moved, [0 * pre] * len(sums)
        else:
            moved, bent = tangents @ matrix.T, [curve @ matrix.T for curve in curves]
        step = pre.tanh() if model.smooth else pre.relu()
        slope = 1 - step * step if model.smooth else (pre > 0).to(pre)
        if model.smooth:
            bent = [
                b.addcmul_(step, products(f, moved, moved), value=-2)
                for b, f in zip(bent, sums, strict=True)
            ]
        z, tangents = z + step, tangents.addcmul_(slope, moved)
        curves = [torch.addcmul(curve, slope, b) for curve, b in zip(curves, bent, strict=True)]

    if model.envelope:
        # α is the model whose network is the constant tanh(20), which is 1 in float64.
        unit = torch.cat([x.new_zeros(model.domain.dim), x.new_tensor([20, 1])])[None]
        spec = Spec(ResNet(model.box, 1, 1, envelope=model.envelope), tuple(sums), (), True)
        value, gradient, bends, _ = _operators.jet(spec, unit, x, None)
        alpha, own, slopes = value.T, bends[0, ..., None], gradient[0, axes, :, None]
        curves = [
            alpha * curve
            + a * z
            + products(f, slopes, tangents)
            + products(tuple((t[::-1], w) for t, w in f), slopes, tangents)
            for curve, a, f in zip(curves, own, sums, strict=True)
        ]
        z, tangents = alpha * z, torch.addcmul(alpha * tangents, slopes, z)
    forms_found = {_forms.VALUE: z, **dict(zip(sums, curves, strict=True))}
    return [
        forms_found[form] if form in forms_found else tangents[place[form[0][0][0]]]
        for form in forms
    ]
