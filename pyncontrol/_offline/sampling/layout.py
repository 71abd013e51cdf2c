"""What a sample set holds and where: its settings, its shards and its manifest."""

import contextlib
import dataclasses
import functools
import json
import math
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._domains.base import Measure
from ..._domains.kinds import stored_measure
from ..._models.base import Model
from ..._storage import container

MANIFEST, BASE = "manifest.json", "base.safetensors"
SAMPLERS = ("cube", "balls", "family")
_SHARD_BYTES, _SHARD_SAMPLES = 48 << 20, 128
# Sample k's numbers depend on these, so they belong to the format.
_BLOCK, _LARGE_BLOCK, _LARGE_GRAM = 16, 2, 1 << 20  # samples that share their points
_SHARD_TRAJECTORIES = 4


def files_of(folder: Path) -> list[Path]:
    return [folder / MANIFEST, folder / BASE, *folder.glob("shard-*.safetensors")]


@dataclasses.dataclass(frozen=True)
class Settings:
    count: int
    seed: int
    points: int
    sampler: str
    centres: int
    radius: float
    gram: bool
    velocity: bool
    trajectory_steps: int | None
    fields: int
    parameters: int  # of one field
    coefficients: int
    pde_parameters: int | None = None

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Returns the shapes of one sample's tensors. All are float32, but for the int64
        `points_seed`."""
        size, m = self.fields * self.parameters, self.parameters
        shapes = {
            "theta": (size,),
            "p": (size,),
            "q": (),
            "t": (),
            "coefficients": (self.coefficients,),
        }
        if self.pde_parameters:
            shapes["parameters"] = (self.pde_parameters,)
        if self.velocity:
            shapes["velocity"] = (size,)
        if self.gram:
            shapes["gram"] = (self.fields * m * (m + 1) // 2,)
        steps = (self.trajectory_steps,) if self.trajectory_steps else ()
        return {name: (*steps, *shape) for name, shape in shapes.items()} | {"points_seed": ()}

    @property
    def sample_bytes(self) -> int:
        return 4 + 4 * sum(math.prod(shape) for shape in self.shapes().values())

    @property
    def block(self) -> int:
        """Returns samples that share their points and are always computed together."""
        if self.trajectory_steps:
            return 1
        return _BLOCK if self.fields * self.parameters**2 <= _LARGE_GRAM else _LARGE_BLOCK

    @property
    def shard_size(self) -> int:
        most = _SHARD_TRAJECTORIES if self.trajectory_steps else _SHARD_SAMPLES
        return self.block * max(1, min(most, _SHARD_BYTES // self.sample_bytes) // self.block)

    @property
    def shards(self) -> int:
        return -(-self.count // self.shard_size)

    def span(self, shard: int) -> range:
        return range(shard * self.shard_size, min(self.count, (shard + 1) * self.shard_size))


def shard_name(shard: int) -> str:
    return f"shard-{shard:06d}.safetensors"


def write_manifest(folder: Path, recipe: dict[str, Any], checksums: dict[str, str] | None) -> None:
    """`checksums` is None until the set is complete."""
    head = {"format": "pyncontrol-samples", "format_version": container.VERSIONS["samples"]}
    text = json.dumps({**head, **recipe, "checksums": checksums}, indent=1, sort_keys=True)
    container.write_bytes(folder / MANIFEST, text.encode() + b"\n")


def read_manifest(folder: Path) -> tuple[dict[str, Any], Settings]:
    path = folder / MANIFEST
    if not path.is_file():
        raise FileNotFoundError(f"{folder} is not a sample set: it has no {MANIFEST}")
    try:
        manifest = dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}); delete it and run the job again") from None
    container.check_version(path, "samples", manifest)
    try:
        settings = Settings(**manifest["settings"])
        if manifest["problem"] and manifest["checksums"] is not None:
            for name in (BASE, *map(shard_name, range(settings.shards))):
                manifest["checksums"][name]
    except (KeyError, TypeError, ZeroDivisionError) as error:
        raise ValueError(
            f"{path} is damaged ({error!r}); delete it and run the job again"
        ) from None
    return manifest, settings


def write_shard(folder: Path, shard: int, base: str, tensors: dict[str, Tensor]) -> str:
    """Returns its checksum. Once it is on disk it leaves the system's cache, so that the next shard
    takes the same pages, and a large set does not push out everything else."""
    path = folder / shard_name(shard)
    checksum = container.write(path, "sample-shard", tensors, shard_content(shard, base))
    with contextlib.suppress(AttributeError, OSError), path.open("rb") as file:  # macOS lacks it
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return checksum


def read_shard(
    folder: Path, shard: int, settings: Settings, base: str, expected: str | None
) -> tuple[dict[str, Tensor], str]:
    """Returns a verified shard and its checksum. `base` is the checksum of the set's base file."""
    path = folder / shard_name(shard)
    try:
        tensors, content, checksum = container.read(path, "sample-shard")
        if content != shard_content(shard, base) or expected not in (None, checksum):
            raise ValueError(f"{path} is not the shard that this set's manifest lists")
        if len(tensors["theta"]) != len(settings.span(shard)):
            raise ValueError(f"{path} does not hold the samples that this set's manifest lists")
    except (ValueError, FileNotFoundError) as error:
        raise type(error)(f"{error}. Run the sampling job again to remake it") from None
    return tensors, checksum


class Shards:
    """A finished set on disk. Item n is shard n's tensors, and the last one read is kept."""

    def __init__(self, folder: Path) -> None:
        self.folder, (self.manifest, self.settings) = folder, read_manifest(folder)
        if self.manifest["checksums"] is None:
            raise ValueError(
                f"the job that writes {folder} has not finished; run it again to do so"
            )
        self.identity: str = self.manifest["checksums"][BASE]
        self._last: tuple[int, dict[str, Tensor]] = (-1, {})

    def __getitem__(self, shard: int) -> dict[str, Tensor]:
        last = self._last
        if last[0] != shard:
            listed = self.manifest["checksums"][shard_name(shard)]
            tensors, _ = read_shard(self.folder, shard, self.settings, self.identity, listed)
            last = self._last = shard, tensors
        return last[1]

    def measure(self, model: Model) -> Measure:
        """Returns the measure that the samples' points come from."""
        return stored_measure(container.under("measure.", self.base)) or model.measure

    @functools.cached_property
    def base(self) -> dict[str, Tensor]:
        return container.read(self.folder / BASE, "sample-base")[0]


def shard_content(shard: int, base: str) -> dict[str, Any]:
    return {"shard": shard, "base": base}


def pack_triangles(gram: Tensor, out: Tensor) -> None:
    """Packs symmetric matrices [B,m,m] into out [B, m(m+1)/2]: the lower triangle, row by row."""
    rows, packed = gram.numpy(), out.numpy()
    for i in range(gram.shape[1]):
        packed[:, i * (i + 1) // 2 : (i + 1) * (i + 2) // 2] = rows[:, i, : i + 1]


def unpack_triangles(packed: Tensor, size: int) -> Tensor:
    index = torch.arange(size, device=packed.device)
    high, low = torch.maximum(index, index[:, None]), torch.minimum(index, index[:, None])
    return packed[..., high * (high + 1) // 2 + low]
