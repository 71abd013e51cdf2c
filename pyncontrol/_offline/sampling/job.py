"""The sampling job: resumable, and shared among torchrun's processes."""

import contextlib
import dataclasses
import fcntl
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ... import _checks
from ..._backend import sharing_cores
from ..._domains.kinds import stored_measure
from ..._models.base import refuse_sites
from ..._numerics.integrators import MOST_STEPS
from ..._parallel import Team, under_torchrun
from ..._problem.description import check_same, describe, fingerprint
from ..._problem.dynamics import Dynamics, refuse_constraints
from ..._problem.initial.collocation import FEW_POINTS, Collocation
from ..._problem.problem import Problem, check_problem, dynamics_of
from ..._runtime import entry_point, generator, progress_bar, serial_torch
from ..._storage import container
from . import layout
from .base import Thetas, fit_base, thetas_of
from .compute import ShardComputer, shard_memory
from .dataset import SampleSet
from .layout import BASE, MANIFEST, SAMPLERS, Settings, shard_name

_MOST_POINTS = 1 << 30  # of a Sobol sequence
_MOST_SAMPLES = 10**10  # the manifest lists a shard for every 128
_HEADER_BYTES = 2048  # of a shard, at most
_OTHER_FOLDER = "repeat its settings to finish it, or name another folder"


@entry_point
def sample(
    problem: Problem,
    out: str | os.PathLike[str],
    *,
    count: int,
    seed: int = 0,
    points: int = 4096,
    sampler: str = "auto",
    centres: int = 600,
    radius: float = 3.0,
    gram: bool = False,
    velocity: bool = False,
    trajectory_steps: int | None = None,
    device: Any = "cpu",
    progress: bool = True,
) -> SampleSet:
    """Writes `count` samples of θ, p and q to the folder `out`, or finishes an earlier call's.

    With the sampler "family", θ lies along and around the trajectories of `centres` members, and
    `train` makes a usable operator of the set. As in the paper, θ may instead be uniform in the
    "cube" [-1,1]^m, or in "balls" of `radius` around fitted members; "auto" takes balls if the
    family has to be fitted.

    `gram` and `velocity` also
    keep G, as a packed triangle, and the v that solves Gv = p. With `trajectory_steps`, each
    sample is instead a marched trajectory of that many states and velocities, for ℓ₂.
    """
    check_problem(problem)
    refuse_sites(problem.model, "a sample set")
    refuse_constraints(dynamics_of(problem), "a sample set")
    if problem.model.is_density:
        raise ValueError("a sample set has fixed points, which miss a density; use a pc.ResNet")
    if trajectory_steps is not None and gram:
        raise ValueError("trajectories do not keep G; leave out gram or trajectory_steps")
    if _checks.choice("sampler", sampler, ("auto", *SAMPLERS)) == "auto":
        collocation = Collocation(problem, 0, torch.device("cpu"), FEW_POINTS)
        fitted = problem.initials is not None and collocation.draw(2, generator(0)).theta is None
        sampler = "balls" if fitted else "cube"
    settings = Settings(
        _checks.integer("count", count, 1, _MOST_SAMPLES),
        _checks.integer("seed", seed, 0),
        _checks.integer("points", points, 1, _MOST_POINTS),
        sampler,
        _checks.count("centres", centres, dynamics_of(problem).model.num_parameters),
        _checks.positive("radius", radius),
        bool(gram),
        bool(velocity) or trajectory_steps is not None,
        None
        if trajectory_steps is None
        else _checks.integer("trajectory_steps", trajectory_steps, 1, MOST_STEPS),
        dynamics_of(problem).fields,
        dynamics_of(problem).model.num_parameters,
        dynamics_of(problem).first_parameter,
        len(dynamics_of(problem).parameters.labels) or None,
    )
    with under_torchrun(device) as here, contextlib.ExitStack() as stack:
        stack.enter_context(sharing_cores())
        stack.enter_context(serial_torch())  # so that no bit depends on the number of threads
        _Job(problem, settings, Path(out), here, progress).run(stack)
    return SampleSet(out)


def _size(count: float) -> str:
    power = min(4, (len(str(int(count))) - 1) // 3)
    return f"{count / 1000**power:.1f} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system drops the lock when its process dies."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OSError(f"another job is writing to {folder}") from None
        except OSError:
            pass  # some network file systems have no locks; two equal jobs write equal shards
        yield
    finally:
        os.close(descriptor)


class _Job:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        folder: Path,
        device: torch.device,
        progress: bool,
    ) -> None:
        self.problem, self.settings, self.folder, self.device = problem, settings, folder, device
        self.team = Team()
        self.progress = progress and self.team.leader
        self.recipe = {
            "problem": describe(problem),
            "settings": dataclasses.asdict(settings),
            "fingerprint": fingerprint(problem),
        }

    def run(self, stack: contextlib.ExitStack) -> None:
        team, settings = self.team, self.settings
        tensors, base, listed = team.from_leader(lambda: self._open(stack))
        if not (self.folder / BASE).exists():
            raise OSError(f"process {team.rank} cannot see {self.folder}; use a shared file system")
        found = {BASE: base}
        for shard in range(team.rank, settings.shards, team.size):
            name = shard_name(shard)
            with contextlib.suppress(ValueError, FileNotFoundError):
                found[name] = layout.read_shard(
                    self.folder, shard, settings, base, listed.get(name)
                )[1]
        found = self._merged(found)
        missing = [shard for shard in range(settings.shards) if shard_name(shard) not in found]
        if missing:
            team.from_leader(lambda: layout.write_manifest(self.folder, self.recipe, None))
            measure = stored_measure(container.under("measure.", tensors))
            dynamics = dynamics_of(self.problem, measure=measure)
            thetas = thetas_of(dynamics, settings, tensors, self.device)
            found = self._merged(
                found | self._make(missing[team.rank :: team.size], dynamics, thetas, base)
            )
        if missing or found != listed:
            team.from_leader(lambda: layout.write_manifest(self.folder, self.recipe, found))

    def _merged(self, checksums: dict[str, str]) -> dict[str, str]:
        return {name: value for part in self.team.gather(checksums) for name, value in part.items()}

    def _open(self, stack: contextlib.ExitStack) -> tuple[dict[str, Tensor], str, dict[str, str]]:
        """Claims the folder. Returns the base's tensors and checksum, and the listed checksums."""
        folder = self.folder
        listed: dict[str, str] = {}
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"{folder} is a file; name a folder")
        if (folder / MANIFEST).exists():
            manifest, _ = layout.read_manifest(folder)
            check_same(
                {key: manifest.get(key) for key in self.recipe}, self.recipe, folder, _OTHER_FOLDER
            )
            listed = manifest["checksums"] or {}
        elif not (folder / BASE).exists() and any(
            path.suffix != container.TEMPORARY for path in folder.glob("*")
        ):
            raise ValueError(f"{folder} holds other files, and no sample set; name another folder")
        self._check_space()
        folder.mkdir(parents=True, exist_ok=True)
        stack.enter_context(_locked(folder))
        try:
            tensors, content, checksum = container.read(folder / BASE, "sample-base")
        except (ValueError, FileNotFoundError):
            if (folder / BASE).exists() and not (folder / MANIFEST).exists():
                raise
            layout.write_manifest(folder, self.recipe, None)
            tensors = fit_base(self.problem, self.settings, self.device, self.progress)
            content = self.recipe
            checksum = container.write(folder / BASE, "sample-base", tensors, content)
        check_same(content, self.recipe, folder, _OTHER_FOLDER)
        self.recipe = content  # its fingerprint may differ from ours in the last digits
        for stray in (*folder.glob(f".*{container.TEMPORARY}"), *folder.glob(".tmp??????")):
            stray.unlink(missing_ok=True)  # the second kind is safetensors' own
        return tensors, checksum, listed

    def _check_space(self) -> None:
        settings, folder = self.settings, self.folder
        total = settings.count * settings.sample_bytes + _HEADER_BYTES * settings.shards
        needed = total - sum(path.stat().st_size for path in folder.glob("shard-*.safetensors"))
        existing = next(
            path for path in (folder.resolve(), *folder.resolve().parents) if path.exists()
        )
        free = shutil.disk_usage(existing).free
        if needed > free:
            raise OSError(
                f"{settings.count} samples need {_size(needed)} more in {folder}, but its disk has "
                f"{_size(free)} free; lower the count{', or leave out G' if settings.gram else ''}"
            )
        if self.progress:
            shards = f"{settings.shards} shard(s)"
            print(
                f"{folder}: {settings.count} samples, {_size(total)} in {shards}", file=sys.stderr
            )

    def _make(
        self, shards: list[int], dynamics: Dynamics, thetas: Thetas, base: str
    ) -> dict[str, str]:
        """One shard is written while the next are computed, so a few memories take turns."""
        written: list[Future[str]] = []
        with (
            progress_bar("shards", len(shards), self.progress) as bar,
            ThreadPoolExecutor(1) as writer,
            contextlib.closing(ShardComputer(dynamics, self.settings, thetas)) as computer,
        ):

            def write(shard: int, wait: Callable[[], dict[str, Tensor]]) -> str:
                checksum = layout.write_shard(self.folder, shard, base, wait())
                bar.update()
                return checksum

            memories = [shard_memory(self.settings) for _ in range(computer.workers + 1)]
            for n, shard in enumerate(shards):
                if n >= len(memories):
                    written[n - len(memories)].result()
                wait = computer.start(shard, memories[n % len(memories)])
                written.append(writer.submit(write, shard, wait))
            return {shard_name(n): done.result() for n, done in zip(shards, written, strict=True)}
