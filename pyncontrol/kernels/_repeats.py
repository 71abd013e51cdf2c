"""Spares a call the checks that one like it has passed. They take longer than a small kernel."""

from typing import Any

import torch
from torch import Tensor

from .._backend.native import Spec
from .._backend.operators import backward_only, plain

_MOST = 64
_passed: dict[Any, tuple[Spec, Any, Any]] = {}  # with the model and the PDE, to keep their ids


def signature(model: Any, pde: Any, *tensors: Any) -> Any:
    """Returns all that the checks read of such a call, starting with whether a gradient is wanted.
    None unless its tensors are dense, and at most reverse-mode autograd tracks those before the
    last."""
    for tensor in tensors:
        if type(tensor) is not Tensor or tensor.layout is not torch.strided:
            return None
    wanted = not plain(*tensors)
    if wanted and (tensors[-1].requires_grad or not backward_only(*tensors)):
        return None
    return wanted, id(model), id(pde), *[(t.shape, t.dtype, t.is_cpu) for t in tensors]


def recall(key: Any) -> Spec | None:
    found = _passed.get(key)
    return found and found[0]


def remember(key: Any, spec: Spec, model: Any, pde: Any) -> None:
    if len(_passed) >= _MOST:
        _passed.clear()
    _passed[key] = spec, model, pde
