"""Mixtures of Gaussians: the model of a density."""

import json
import math
from collections import abc
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._domains.base import Measure
from .._domains.kinds import rebuild_domain
from .._domains.space import Space, WholeSpace
from .._numerics.gaussians import Gaussians, component_size
from .base import KernelShape, Model

MOST_DIM, MOST_COMPONENTS = 32, 64  # a full covariance takes d²/2 parameters, and G their square
_COMPONENTS = 8


@dataclass(frozen=True, init=False)
class GaussianMixture(Model):
    """A density on a `Space`: the sum over components of exp(a - |R(x - mean)|²/2).

    θ is flat. For each component it has a, the mean, and the lower triangle R by rows; RᵀR is the
    inverse of the covariance. The solvers' points follow the solution, so errors are measured over
    all of R^d. The space's centre and scale only say where to start looking for g.
    """

    box: Space
    components: int
    num_parameters: int = field(repr=False)
    text: str = field(repr=False)  # the JSON that `rebuild_mixture` reads
    is_density = True

    def __init__(self, space: Space, components: int | None = None) -> None:
        _checks.instance("space", space, Space, "a pc.Space")
        _checks.integer("the dimension of a GaussianMixture's space", space.dim, 1, MOST_DIM)
        count = _COMPONENTS if components is None else components
        count = _checks.integer("components", count, 1, MOST_COMPONENTS)
        m = count * component_size(space.dim)
        vars(self).update(box=space, components=count, num_parameters=m, head=slice(m, m))
        vars(self).update(boundary="none", envelope=None, smooth=True)
        vars(self).update(
            text=json.dumps(space.describe() | {"model": self.describe()}),
            kernel_shape=KernelShape(space.dim, count, 1, "mixture", "tanh"),
        )

    def __hash__(self) -> int:
        return hash(self.text)

    def __repr__(self) -> str:
        return f"GaussianMixture({self.box}, components={self.components})"

    @property
    def measure(self) -> Measure:
        return WholeSpace(self.box)

    def gaussians(self, theta: Tensor) -> Gaussians:
        return Gaussians.from_flat(theta.unflatten(-1, (self.components, -1)))

    def evaluate(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.gaussians(theta).logs(x).exp().sum(0)

    def features(self, theta: Tensor, x: Tensor) -> Tensor:
        return x.new_zeros(0, len(x))

    def scale_groups(self) -> Tensor:
        return 2 * torch.arange(component_size(self.box.dim)).repeat(self.components)

    def starts(self, generator: torch.Generator) -> Iterator[Tensor]:
        """Returns starts of unit mass, spread as the space is."""
        centre, scale = torch.tensor([self.box.centre, self.box.scale], dtype=torch.float64)
        shifts = torch.randn(self.components, len(scale), generator=generator, dtype=scale.dtype)
        roots = (2**0.5 / scale).diag_embed().expand(self.components, -1, -1)
        logs = scale.new_full((self.components,), -math.log(self.components))
        yield Gaussians.with_masses(logs, centre + shifts * scale / 2**0.5, roots).flat().flatten()

    def describe(self) -> dict[str, Any]:
        return {"kind": "mixture", "components": self.components}


def rebuild_mixture(description: abc.Mapping[str, Any]) -> GaussianMixture:
    space = rebuild_domain(description)
    assert isinstance(space, Space)
    return GaussianMixture(space, description["model"]["components"])
