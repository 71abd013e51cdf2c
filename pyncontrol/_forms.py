"""Names for space derivatives, shared by equations and kernels.

A form is a weighted sum of derivatives of one order, as (axes, weight) pairs with sorted axes.
The Laplacian in the plane is (((0, 0), 1.0), ((1, 1), 1.0)).
"""

from collections.abc import Iterable

from torch import Tensor

Form = tuple[tuple[tuple[int, ...], float], ...]
Need = tuple[int, Form]  # a field's index, and a form of it
Values = dict[Need, Tensor]  # each [B,N]

VALUE: Form = (((), 1.0),)


def derivative(*axes: int) -> Form:
    return ((tuple(sorted(axes)), 1.0),)


def laplacian(dim: int) -> Form:
    return tuple(((k, k), 1.0) for k in range(dim))


def order(form: Form) -> int:
    return len(form[0][0])


def orders_along(needs: Iterable[Need], axis: int | None) -> dict[int, int]:
    """Returns each field's highest derivative along that axis alone, or along any."""
    found: dict[int, int] = {}
    for k, form in needs:
        for axes, _ in form:
            if axes and (axis is None or set(axes) == {axis}):
                found[k] = max(found.get(k, 0), len(axes))
    return found
