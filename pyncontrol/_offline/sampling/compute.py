"""Computes the samples of one shard. Sample k depends only on the settings and on k."""

import numpy as np
import torch
from torch import Tensor

from ..._problem.dynamics import Dynamics
from ..._runtime import derive_seed, generator
from ..thetas import States, ThetaSet, moments, trajectory
from .layout import Settings, pack_triangles


def shard_memory(settings: Settings) -> dict[str, Tensor]:
    """Room for any shard. NumPy asks for huge pages, which are far cheaper to fault in."""
    rows = settings.shard_size
    return {
        name: torch.from_numpy(np.empty((rows, *shape), "i8" if name == "points_seed" else "f4"))
        for name, shape in settings.shapes().items()
    }


def compute_shard(
    dynamics: Dynamics, settings: Settings, thetas: ThetaSet, shard: int, memory: dict[str, Tensor]
) -> dict[str, Tensor]:
    """The results are views of `memory`. A last block is computed whole too."""
    span, size = settings.span(shard), settings.block
    for row in range(0, len(span), size):
        out = {name: values[row : row + size] for name, values in memory.items()}
        _fill_block(dynamics, settings, thetas, span.start + row, out)
    result = {name: values[: len(span)] for name, values in memory.items()}
    bad = ~(result["p"].sum(-1) + result["q"]).reshape(len(span), -1).isfinite().all(1)
    if bad.any():
        remedy = "use more trajectory_steps" if settings.trajectory_steps else "check the PDE"
        raise ValueError(f"F is not finite at sample {span[int(bad.nonzero()[0])]}; {remedy}")
    return result


def _fill_block(
    dynamics: Dynamics, settings: Settings, thetas: ThetaSet, first: int, out: dict[str, Tensor]
) -> None:
    rng, seed = generator(settings.seed, "theta", first), derive_seed(settings.seed, "x", first)
    points = dynamics.measure.points(settings.points, seed, thetas.anchor.device).to(torch.float32)
    # A velocity needs G in float64: in float32, its small eigenvalues are rounding errors.
    points = points.to(torch.float64) if settings.velocity else points
    if steps := settings.trajectory_steps:
        states, found = trajectory(dynamics, thetas.starts(dynamics, first, 1, rng), points, steps)
    else:
        states = thetas.draw(dynamics, settings.block, rng)
        states = States(*(part.float().to(points.x) for part in states))  # as they are stored
        found = moments(dynamics, states, points, settings.gram, settings.velocity)
    out["points_seed"].fill_(seed)
    coefficients, parameters = states.mu.tensor_split([dynamics.first_parameter], 1)
    parts = {"theta": states.s, "t": states.t, "coefficients": coefficients} | found._asdict()
    parts["parameters"] = parameters if settings.pde_parameters else None
    for name, values in parts.items():
        if name == "gram" and values is not None:
            matrices = values.flatten(0, 1).cpu()
            pack_triangles(matrices, out[name].view(len(matrices), -1))
        elif values is not None:
            out[name].copy_(values)
