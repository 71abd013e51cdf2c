"""A sample set's base: where its θ are drawn from."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..._problem.dynamics import Dynamics
from ..._problem.initial.collocation import Collocation
from ..._problem.problem import Problem, dynamics_of
from ..._storage.container import prefixed
from ..full.family import FamilySet, family_set
from ..full.thetas import ThetaSet, balls, cube
from .layout import Settings

Thetas = ThetaSet | FamilySet


def fit_base(
    problem: Problem, settings: Settings, device: torch.device, progress: bool
) -> dict[str, Tensor]:
    """Returns the tensors of the base file."""
    dynamics, own = dynamics_of(problem), dict[str, Tensor]()
    thetas: Thetas = cube(dynamics, device)
    if settings.sampler != "cube":
        collocation = Collocation(problem, settings.seed, device)
        if settings.sampler == "family":
            own = (thetas := family_set(collocation, settings.centres, progress)).pack()
        else:
            thetas = balls(
                collocation, settings.centres, settings.radius, settings.seed, 1.0, progress
            )
    own |= {"anchor": thetas.anchor, "centres": thetas.centres, "coefficients": thetas.mu}
    return {name: t.cpu() for name, t in own.items()} | prefixed(
        "measure.", dynamics.measure.pack()
    )


def thetas_of(
    dynamics: Dynamics, settings: Settings, base: Mapping[str, Tensor], device: torch.device
) -> Thetas:
    here = {name: tensor.to(device) for name, tensor in base.items()}
    if settings.sampler == "family":
        return FamilySet.unpack(dynamics, here)
    return ThetaSet(here["anchor"], here["centres"], here["coefficients"], settings.radius)
