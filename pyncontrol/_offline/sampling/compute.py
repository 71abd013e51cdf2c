"""Computes the samples of one shard. Sample k depends only on the settings and on k."""

import functools
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np
import torch
from torch import Tensor

from ..._problem.dynamics import Dynamics
from ..._runtime import derive_seed, generator, kernel_threads, worker_pool
from ..full.thetas import States, moments, trajectory
from .base import Thetas
from .layout import Settings, pack_triangles

_MOST_DOUBLED = 1 << 26  # entries of a block's G, above which memory counts for more than time


def shard_memory(settings: Settings) -> dict[str, Tensor]:
    """Returns room for any shard. NumPy asks for huge pages, which are far cheaper to fault in."""
    rows = settings.shard_size
    return {
        name: torch.from_numpy(np.empty((rows, *shape), "i8" if name == "points_seed" else "f4"))
        for name, shape in settings.shapes().items()
    }


def _is_thread_safe(dynamics: Dynamics, device: torch.device) -> bool:
    """A user's function or module may not be, nor is autograd's forward mode."""
    native = dynamics.model.is_native and dynamics.model.shared
    return native and dynamics.equations.roots is not None and device.type == "cpu"


class ShardComputer:
    """Two blocks are computed at once where that is safe, each on half of the threads. Then one's
    kernels run while the other draws its points or packs its results."""

    def __init__(self, dynamics: Dynamics, settings: Settings, thetas: Thetas) -> None:
        self._fill = functools.partial(_fill_block, dynamics, settings, thetas)
        self._settings, self._warm = settings, False
        entries = settings.block * settings.fields * settings.parameters**2
        roomy = entries <= _MOST_DOUBLED or not (settings.gram or settings.velocity)
        safe = _is_thread_safe(dynamics, thetas.anchor.device)
        self.workers = 2 if kernel_threads() > 1 and roomy and safe else 1
        self._pool = worker_pool(self.workers)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def start(self, shard: int, memory: dict[str, Tensor]) -> Callable[[], dict[str, Tensor]]:
        """Returns a function that waits for the results, which are views of `memory`. A last block
        is computed whole too."""
        span, size, pending = self._settings.span(shard), self._settings.block, []
        for row in range(0, len(span), size):
            out = {name: values[row : row + size] for name, values in memory.items()}
            if self.workers > 1 and self._warm:
                pending.append(self._pool.submit(self._fill, span.start + row, out))
            else:  # the first block runs alone, since it fills caches
                self._fill(span.start + row, out)
                self._warm = True
        return functools.partial(self._finish, span, memory, pending)

    def _finish(
        self, span: range, memory: dict[str, Tensor], pending: list[Future[None]]
    ) -> dict[str, Tensor]:
        for block in pending:
            block.result()
        result = {name: values[: len(span)] for name, values in memory.items()}
        finite = np.isfinite(result["p"].numpy()).all(-1) & np.isfinite(result["q"].numpy())
        if len(bad := np.flatnonzero(~finite.reshape(len(span), -1).all(1))):
            steps = self._settings.trajectory_steps
            remedy = "use more trajectory_steps" if steps else "check the PDE"
            raise ValueError(f"F is not finite at sample {span[bad[0]]}; {remedy}")
        return result


def _fill_block(
    dynamics: Dynamics, settings: Settings, thetas: Thetas, first: int, out: dict[str, Tensor]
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
