"""A quadrature's norms in one native call. In torch they take up to ten operations, which is a
good part of a solve with a linear head."""

import torch
from torch import Tensor

from .._numerics.quadrature import STANDARD_ERRORS, Quadrature
from .._runtime import kernel_threads
from ._native import module, simd_level
from ._operators import plain


def norms(points: Quadrature, values: Tensor, *, cautious: bool = False) -> Tensor:
    """Of values [B,N]: the root of `points.mean_square`, or `points.cautious_norm`."""
    weights, (rows, count), (stride, step) = points.weights, values.shape, values.stride()
    if not (
        values.is_cpu
        and weights.is_cpu
        and values.dtype is weights.dtype is torch.float64
        and weights.shape == (count,)
        and count > 1
        and step == 1
        and weights.is_contiguous()
        and plain(values, weights)
    ):
        return points.cautious_norm(values) if cautious else points.mean_square(values).sqrt()
    out = values.new_empty(rows)
    sizes, addresses = (
        (rows, count, stride),
        (values.data_ptr(), weights.data_ptr(), out.data_ptr()),
    )
    module().run_norms(sizes, STANDARD_ERRORS * cautious, addresses, simd_level(), kernel_threads())
    return out
