"""The torch back end: the oracle of the tests, and the way to other models and high derivatives."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.func import grad, vjp

from .. import _forms
from .._forms import Form
from .._models.base import Model

Function = Callable[[Tensor], Tensor]
_ELEMENTS = 1 << 23  # a rough limit on one intermediate result


def _directional(function: Function, direction: Tensor) -> Function:
    """Returns the derivative along `direction`. J·e is the derivative in u of e·Jᵀu, for any u."""

    def derivative(at: Tensor) -> Tensor:
        value, pull, *_ = vjp(function, at)
        _, push, *_ = vjp(pull, torch.zeros_like(value))
        return push((direction.expand_as(at),))[0]

    return derivative


def differentiate(function: Function, x: Tensor, forms: Sequence[Form], size: int) -> list[Tensor]:
    """Returns forms of a function that treats each of the points x on its own.

    `size` is about how many numbers the function handles at once.
    """
    unit = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)

    def along(directions: Tensor) -> Tensor:
        result = function
        for direction in directions:
            result = _directional(result, direction)
        return result(x)

    found: dict[tuple[int, ...], Tensor] = {}
    for order in {_forms.order(form) for form in forms}:
        wanted = sorted({axes for form in forms for axes, _ in form if len(axes) == order})
        if order == 0:
            found[()] = function(x)
            continue
        chunk = max(1, _ELEMENTS // (max(size, 1) * 4**order))
        results = torch.vmap(along, chunk_size=chunk)(unit[torch.tensor(wanted, device=x.device)])
        found.update(zip(wanted, results, strict=True))
    return [functools.reduce(torch.add, (w * found[axes] for axes, w in form)) for form in forms]


def _values(model: Model, theta: Tensor, x: Tensor) -> Tensor:
    return torch.vmap(model.evaluate, (0, 0 if x.ndim == 3 else None))(theta, x)


def derivatives(model: Model, theta: Tensor, x: Tensor, forms: Sequence[Form]) -> list[Tensor]:
    if not len(theta) or not x.shape[-2]:
        return [theta.new_zeros(len(theta), x.shape[-2]) for _ in forms]
    size = len(theta) * x.shape[-2] * int(model.num_parameters**0.5)
    return differentiate(lambda points: _values(model, theta, points), x, forms, size)


def jacobian(model: Model, theta: Tensor, x: Tensor) -> Tensor:
    if not len(theta) or not x.shape[-2]:
        return theta.new_zeros(len(theta), x.shape[-2], model.num_parameters)
    row = grad(lambda parameters, point: model.evaluate(parameters, point[None])[0])
    return torch.vmap(torch.vmap(row, (None, 0)), (0, 0 if x.ndim == 3 else None))(theta, x)


def gram(
    model: Model, theta: Tensor, x: Tensor, target: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    count = x.shape[-2]
    weights = (target.new_ones(count) if weights is None else weights) / count
    step = max(1, _ELEMENTS // max(1, theta.numel()))
    matrix, p = theta.new_zeros(()), torch.zeros_like(theta)
    for start in range(0, count, step):
        part = slice(start, start + step)
        rows = jacobian(model, theta, x[..., part, :])
        weighted = rows.mT * weights[part]
        matrix, p = matrix + weighted @ rows, p + (weighted @ target[:, part, None])[..., 0]
    return matrix, p, target.square() @ weights


def tangent(model: Model, theta: Tensor, v: Tensor, x: Tensor) -> Tensor:
    if not len(theta):
        return theta.new_zeros(0, x.shape[-2])
    return _directional(lambda parameters: _values(model, parameters, x), v)(theta)


def transpose(model: Model, theta: Tensor, x: Tensor, r: Tensor) -> Tensor:
    if not len(theta):
        return torch.zeros_like(theta)
    return vjp(lambda parameters: _values(model, parameters, x), theta)[1](r)[0]
