"""The pointwise network: one small ResNet that reads the solution at fixed probes."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._backend import Backend, tracked
from .._domains.box import Box
from .._forms import Need, Values
from .._models.resnet import ResNet
from .._problem.dynamics import Dynamics


class PointwiseNetwork(torch.nn.Module):
    """A nonlinear F acts point by point, which a dense network on s is slow to discover. So this
    maps s to values and derivatives at J probes, applies the same ResNet ψ at each, and maps the
    results back to s.

    `spec` has the `needs` that ψ reads, whether it also reads `x` and `t`, its columns of `mu`, the
    `lower` and `upper` ends of those inputs, and ψ's `width` and `depth`. The tensors are `probes`
    [J,d], `reads` [needs,r,J], `theta` [K,m] for each field's ψ, and `writes` [J,r].
    """

    probes: Tensor
    reads: Tensor
    theta: Tensor
    writes: Tensor

    def __init__(
        self, dynamics: Dynamics, spec: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> None:
        super().__init__()
        self.spec, self._dynamics = dict(spec), dynamics
        self._needs: tuple[Need, ...] = tuple(
            (k, tuple((tuple(axes), weight) for axes, weight in form)) for k, form in spec["needs"]
        )
        box = Box(spec["lower"], spec["upper"])
        self._model = ResNet(box, spec["width"], spec["depth"], boundary="none")
        for name in ("probes", "reads", "theta", "writes"):
            self.register_buffer(name, tensors[name].float().contiguous())

    def forward(self, heads: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        """Returns velocities [B,K,r] for heads [B,K,r]."""
        dtype = working_dtype(heads, mu)
        x, reads, theta, writes = (part.to(dtype) for part in self.buffers())
        values = {n: heads[:, n[0]].to(dtype) @ r for n, r in zip(self._needs, reads, strict=True)}
        inputs = pointwise_inputs(self._dynamics.with_data(values, x, t, mu), x, t, mu, self.spec)
        outputs = Backend(self._model, native=dtype == torch.float32).value(theta, inputs)
        return (outputs.view(len(theta), len(heads), len(x)) @ writes).transpose(0, 1).double()


def working_dtype(s: Tensor, mu: Tensor) -> torch.dtype:
    """In float32, rounding would swamp the differences that a gradient is checked against."""
    return torch.float64 if tracked(s, mu) else torch.float32


def pointwise_inputs(
    values: Values, x: Tensor, t: Tensor, mu: Tensor, spec: Mapping[str, Any]
) -> Tensor:
    """Returns ψ's inputs [B·J, n], from the needs' values [B,J] at the points x."""
    columns = [*values.values(), *(x.T if spec["x"] else ()), *([t[:, None].to(x)] * spec["t"])]
    columns += [mu[:, n, None].to(x) for n in spec.get("mu", ())]
    if len(columns) == 1:
        return columns[0].reshape(-1, 1)
    return torch.stack(torch.broadcast_tensors(*columns), -1).flatten(0, 1)
