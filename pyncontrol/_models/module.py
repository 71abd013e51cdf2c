"""Any torch.nn.Module as a reduced model, through the torch back end."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._devices import on_cpu_by_default
from .._domains.base import Domain, ends
from .base import Model, check_boundary_kind

_KINKED = (torch.nn.ReLU, torch.nn.LeakyReLU, torch.nn.PReLU, torch.nn.Hardtanh)
_PROBES, _LINEAR = 17, 1e-10  # points at which linearity is tested, and to what relative error


class ModuleModel(Model):
    """Wraps a module that maps points [N,d] to [N] or [N,1]. θ is its parameters, flattened.

    With boundary "none" the model is module(x), and with "dirichlet" it is α(x)·module(x). With
    "neumann" the module gets cos πy in place of x, and with "periodic" the 2d numbers
    (cos 2πy, sin 2πy), where y is x scaled to the unit box. The module is copied, in eval mode.
    """

    is_native = False

    @on_cpu_by_default
    def __init__(self, module: torch.nn.Module, box: Domain, boundary: str | None = None) -> None:
        _checks.instance("module", module, torch.nn.Module, "a torch.nn.Module")
        self.box, self.boundary = box, check_boundary_kind(box, boundary)
        self.envelope = "quadratic" if self.boundary == "dirichlet" else None
        self._module = copy.deepcopy(module).eval().to("cpu", torch.float64)
        named = dict(self._module.named_parameters())
        if not named:
            raise ValueError(f"the module {type(module).__name__} has no parameters")
        self._shapes = {name: value.shape for name, value in named.items()}
        self._theta = torch.cat([value.detach().flatten() for value in named.values()])
        self.num_parameters = len(self._theta)
        self.smooth = not any(isinstance(part, _KINKED) for part in module.modules())
        self.head = self._find_head()

    def __repr__(self) -> str:
        name = type(self._module).__name__
        return f"ModuleModel({name}, dim={self.domain.dim}, boundary={self.boundary!r})"

    def evaluate(self, theta: Tensor, x: Tensor) -> Tensor:
        parts = theta.split([shape.numel() for shape in self._shapes.values()])
        state = {n: p.view(s) for (n, s), p in zip(self._shapes.items(), parts, strict=True)}
        for name, buffer in self._module.named_buffers():
            state[name] = buffer.to(theta if buffer.is_floating_point() else theta.device)
        inputs = self.embed(x) if self.boundary in ("periodic", "neumann") else x
        output = torch.func.functional_call(self._module, state, (inputs,))
        if output.shape not in ((len(x),), (len(x), 1)):
            raise ValueError(
                f"the module must map {list(inputs.shape)} to [{len(x)}] or [{len(x)}, 1], but "
                f"gave {list(output.shape)}"
            )
        return self.enveloped(output.reshape(len(x)), x)

    def _find_head(self) -> slice:
        """Returns the longest run of last parameters in which the output is linear."""
        rng = torch.Generator().manual_seed(0)
        lower, upper = ends(self.domain, self._theta)
        x = lower + (upper - lower) * torch.rand(
            _PROBES, self.domain.dim, generator=rng, dtype=lower.dtype
        )
        trunk, a, b = torch.randn(3, self.num_parameters, generator=rng, dtype=lower.dtype)
        start = best = self.num_parameters
        for shape in reversed(self._shapes.values()):
            start -= shape.numel()
            first, second, both = (
                self.evaluate(torch.cat([(self._theta + 0.1 * trunk)[:start], head[start:]]), x)
                for head in (a, b, 2 * a - 3 * b)
            )
            if (2 * first - 3 * second - both).norm() < _LINEAR * both.norm():
                best = start
        return slice(best, self.num_parameters)

    def features(self, theta: Tensor, x: Tensor) -> Tensor:
        unit = torch.eye(self.head_size, dtype=theta.dtype, device=theta.device)
        trunk = theta[: self.head.start]
        return torch.vmap(lambda head: self.evaluate(torch.cat([trunk, head]), x))(unit)

    def starts(self, generator: torch.Generator) -> Iterator[Tensor]:
        """Yields the module's own weights, and multiples of them: default ones are nearly
        linear."""
        for factor in (1.0, 2.0, 4.0):
            yield self._theta * factor

    def describe(self) -> dict[str, Any]:
        shapes = {name: list(shape) for name, shape in self._shapes.items()}
        return {"kind": "module", "boundary": self.boundary, "parameters": shapes}
