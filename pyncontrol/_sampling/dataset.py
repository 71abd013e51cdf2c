"""Reading a sample set."""

import operator
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._files import container
from .._files.descriptions import rebuild
from .._models.base import Model
from .._points import sobol
from .._runtime import fork_safe
from .layout import BASE, read_manifest, read_shard, shard_name


class SampleSet(torch.utils.data.Dataset):
    """Item k is a dict of sample k's tensors. A shard is read, and verified, when it is needed;
    only the last one read is kept, so reading in order is far faster than at random."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Path(folder)
        self._manifest, self._settings = read_manifest(self._folder)
        if self._manifest["checksums"] is None:
            raise ValueError(
                f"the job that writes {folder} has not finished; run it again to do so"
            )
        self._checksums: dict[str, str] = self._manifest["checksums"]
        self._last: tuple[int, dict[str, Tensor]] = (-1, {})

    def __len__(self) -> int:
        return self._settings.count

    def __repr__(self) -> str:
        return f"SampleSet({str(self._folder)!r}, {len(self)} of {list(self._settings.shapes())})"

    def _shard(self, shard: int) -> dict[str, Tensor]:
        last = self._last
        if last[0] != shard:
            base, listed = self._checksums[BASE], self._checksums[shard_name(shard)]
            last = self._last = (
                shard,
                read_shard(self._folder, shard, self._settings, base, listed)[0],
            )
        return last[1]

    def _base(self) -> dict[str, Tensor]:
        return container.read(self._folder / BASE, "sample-base")[0]

    @fork_safe
    def __getitem__(self, index: Any) -> dict[str, Tensor]:
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"there is no sample {index} among {len(self)}")
        shard, row = divmod(operator.index(index) % len(self), self._settings.shard_size)
        return {name: values[row].clone() for name, values in self._shard(shard).items()}

    @fork_safe
    def _column(self, name: str) -> Tensor:
        settings = self._settings
        result = torch.empty(len(self), *settings.shapes()[name], dtype=torch.float32)
        for shard, part in enumerate(result.split(settings.shard_size)):
            part.copy_(self._shard(shard)[name])
        return result

    @property
    def theta(self) -> Tensor:
        """Every sample's θ, [count, m], read from all shards at each use."""
        return self._column("theta")

    @property
    def p(self) -> Tensor:
        """Every sample's p, likewise."""
        return self._column("p")

    @property
    def q(self) -> Tensor:
        """Every sample's q, likewise."""
        return self._column("q")

    def points(self, index: int, model: Model | None = None) -> tuple[Tensor, Tensor]:
        """The points [N,d] and weights [N] of a sample. Give the model if it is a module."""
        model = model or rebuild(self._manifest["problem"], self._folder).model
        x, weights = sobol(model, self._settings.points, int(self[index]["points_seed"]))
        return x.float(), weights.float()


def load_samples(folder: str | os.PathLike[str]) -> SampleSet:
    """Opens the output of `sample` as a torch Dataset that reads lazily."""
    return SampleSet(folder)
