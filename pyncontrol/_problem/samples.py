"""Initial values that are known at points."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks


def _is_complex_array(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind == "c"


class Samples:
    """The values [N], or [B,N] for B initial values, at the points x [N,d] (or [N] in 1-D).
    They may be complex if the PDE is."""

    def __init__(self, x: Any, values: Any) -> None:
        points = _checks.tensor("x", x).detach()
        if points.ndim not in (1, 2) or not points.numel():
            raise ValueError(f"x must have shape [N, d], but has {list(points.shape)}")
        self.x: Tensor = points.reshape(len(points), -1).clone()
        if values.is_complex() if isinstance(values, Tensor) else _is_complex_array(values):
            parts = (as_rows("values", part, len(points)) for part in (values.real, values.imag))
            self.values: Tensor = torch.complex(*parts)
        else:
            self.values = as_rows("values", values, len(points)).clone()
        _checks.finite("x", self.x)
        _checks.finite("values", self.values.abs())

    def __repr__(self) -> str:
        return f"Samples(x {list(self.x.shape)}, values {list(self.values.shape)})"


def as_rows(name: str, values: Any, count: int) -> Tensor:
    """Returns the values as [N] or [B,N] in float64. A column [N,1] means [N]; nothing is
    broadcast."""
    array = _checks.tensor(name, values).detach().double()
    if array.ndim in (2, 3) and array.shape[-2:] == (count, 1):
        array = array[..., 0]
    if array.ndim not in (1, 2) or array.shape[-1] != count or not array.numel():
        hint = "; transpose it" if array.ndim == 2 and len(array) == count else ""
        raise ValueError(
            f"for {count} points, {name} must have shape [{count}] or [B, {count}], but has "
            f"{list(array.shape)}{hint}"
        )
    return array
