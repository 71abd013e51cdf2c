"""Reading a sample set."""

import operator
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._models.base import Model
from ..._problem.description import rebuild
from ..._problem.problem import dynamics_of
from ..._runtime import entry_point, isolated
from .layout import Shards


class SampleSet(torch.utils.data.Dataset):
    """Item k is a dict of sample k's tensors. A shard is read, and verified, when it is needed;
    only the last one read is kept, so reading in order is far faster than at random."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._shards = Shards(Path(folder))
        self._folder, self._settings = self._shards.folder, self._shards.settings

    def __len__(self) -> int:
        return self._settings.count

    def __repr__(self) -> str:
        return f"SampleSet({str(self._folder)!r}, {len(self)} of {list(self._settings.shapes())})"

    @isolated
    def __getitem__(self, index: Any) -> dict[str, Tensor]:
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"there is no sample {index} among {len(self)}")
        shard, row = divmod(operator.index(index) % len(self), self._settings.shard_size)
        return {name: values[row].clone() for name, values in self._shards[shard].items()}

    @isolated
    def _column(self, name: str) -> Tensor:
        settings = self._settings
        result = torch.empty(len(self), *settings.shapes()[name], dtype=torch.float32)
        for shard, part in enumerate(result.split(settings.shard_size)):
            part.copy_(self._shards[shard][name])
        return result

    @property
    def theta(self) -> Tensor:
        """Gives every sample's θ, [count, m], read from all shards at each use."""
        return self._column("theta")

    @property
    def p(self) -> Tensor:
        """Gives every sample's p, read from all shards at each use."""
        return self._column("p")

    @property
    def q(self) -> Tensor:
        """Gives every sample's q, read from all shards at each use."""
        return self._column("q")

    @entry_point
    def points(self, index: int, model: Model | None = None) -> tuple[Tensor, Tensor]:
        """Returns the points [N,d] and weights [N] of a sample. Give the model if it is a
        module."""
        if model is None or "conditions" in self._shards.manifest["problem"]:
            model = dynamics_of(rebuild(self._shards.manifest["problem"], self._folder)).model
        x, weights = self._shards.measure(model).points(
            self._settings.points, int(self[index]["points_seed"])
        )
        return x.float(), weights.float()


def shards_of(given: Any) -> Shards:
    """Returns the shards of a sample set, or of its folder."""
    return given._shards if isinstance(given, SampleSet) else Shards(Path(given))


def load_samples(folder: str | os.PathLike[str]) -> SampleSet:
    """Opens the output of `sample` as a torch Dataset that reads lazily."""
    return SampleSet(folder)
