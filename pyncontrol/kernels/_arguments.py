"""Checks a public kernel call, so that nothing wrong reaches native code."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._backend import cuda, library
from .._backend.mapped import backend_of
from .._backend.operators import readable
from .._equations.pde import check_pde, components_of
from .._models.base import Model, check_model, refuse_sites
from .._models.kinds import Native
from ._compiled import Targets

_DTYPES = torch.float32, torch.float64


class Arguments:
    """The call's tensors, with a batch axis on θ and v. `fields` is K, and θ holds K·m entries."""

    def __init__(
        self,
        model: Model,
        theta: Any,
        x: Any,
        backend: str,
        fields: int = 1,
        **optional: Any,
    ) -> None:
        check_model(model)
        refuse_sites(model, "a kernel")
        theta, x = _checks.tensor("theta", theta), _checks.tensor("x", x)
        tensors, dtype, device = {"theta": theta, "x": x}, theta.dtype, theta.device
        for name, value in optional.items():
            if value is not None:
                tensors[name] = _checks.tensor(name, value)
        for name, value in tensors.items():
            if value.dtype is not dtype or dtype not in _DTYPES:
                if value.dtype not in _DTYPES:
                    raise TypeError(
                        f"{name} has dtype {value.dtype}; kernels take float32 or float64"
                    )
                raise TypeError(f"theta is {dtype} but {name} is {value.dtype}; use one dtype")
            if value.device != device:
                raise ValueError(
                    f"theta is on {device} but {name} is on {value.device}; use one device"
                )
        _check_shapes(model, fields, tensors)
        self.backend = backend_of(model, _is_native(isinstance(model, Native), device, backend))
        self.single, self.fields = theta.ndim == 1, fields
        v = tensors.get("v", theta)
        self.theta, self.v, self.x = (theta[None], v[None], x) if self.single else (theta, v, x)
        self.weights = tensors.get("weights")

    def block(
        self, members: slice, points: slice, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Returns θ, x and the weights of one of the back end's blocks."""
        x = self.x[points] if self.x.ndim == 2 else self.x[members, points]
        weights = None if self.weights is None else self.weights[points].to(dtype)
        return self.theta[members].to(dtype), x.to(dtype), weights

    def finish(self, *results: Tensor) -> list[Tensor]:
        return [result[0] if self.single else result for result in results]


def fields_of(pde: Any) -> int:
    if isinstance(pde, Targets):
        return len(pde)
    check_pde(pde)
    return len(components_of(pde))


def _check_shapes(model: Model, fields: int, tensors: dict[str, Tensor]) -> None:
    theta, x = tensors["theta"], tensors["x"]
    m, dim = model.num_parameters, len(model.box.lower)
    if theta.ndim not in (1, 2):
        raise ValueError(f"theta must have shape [m] or [B, m], but has {list(theta.shape)}")
    if theta.shape[-1] != fields * m:
        each = f" for each of the {fields} fields" if fields > 1 else ""
        raise ValueError(f"theta has {theta.shape[-1]} entries, but this {model} has {m}{each}")
    per_member = theta.ndim == 2 and x.ndim == 3 and x.shape[0] == theta.shape[0]
    if not (x.ndim == 2 or per_member) or x.shape[-1] != dim:
        batched = f" or [{len(theta)}, N, {dim}]" if theta.ndim == 2 else ""
        raise ValueError(f"x must have shape [N, {dim}]{batched}, but has {list(x.shape)}")
    if "v" in tensors and tensors["v"].shape != theta.shape:
        found = list(tensors["v"].shape)
        raise ValueError(f"v must have theta's shape {list(theta.shape)}, but has {found}")
    if (weights := tensors.get("weights")) is not None:
        if weights.shape != x.shape[-2:-1]:
            found = list(weights.shape)
            raise ValueError(f"weights must have shape [{x.shape[-2]}], but has {found}")
        # Reading them on a GPU would synchronise; there, a negative weight makes G NaN.
        if (
            weights.is_cpu
            and readable(weights)
            and len(weights)
            and not weights.detach().min() >= 0
        ):
            raise ValueError("weights must not be negative or NaN")


def _is_native(served: bool, device: torch.device, backend: str) -> bool:
    if backend == "auto" and device.type == "cpu":
        return served
    _checks.choice("backend", backend, ("auto", "cpu", "cuda", "torch"))
    if backend == "torch" or (backend == "auto" and not served):
        return False
    if not served:
        raise ValueError(
            f"backend {backend!r} serves only pc.ResNet and pc.GaussianMixture; use backend='torch'"
        )
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"there are no kernels for the device {device}; use backend='torch'")
    if backend == "cuda" and (device.type == "cuda" or not library.module().cuda_architectures):
        cuda.require(device)
    if backend not in ("auto", device.type):
        raise ValueError(f"backend is {backend!r}, but the tensors are on the device {device}")
    return True
