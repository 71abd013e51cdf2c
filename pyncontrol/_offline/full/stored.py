"""The paper's losses on sample sets from disk."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._problem.description import check_same, describe, fingerprint
from ..._problem.problem import Problem
from ..._runtime import derive_seed, generator
from ..objectives import Batch, OnTheta
from ..sampling.dataset import shards_of
from ..sampling.layout import files_of, unpack_triangles
from ..setup import Setup, in_chart
from .thetas import States

_SAME_ANCHOR = 1e-3
_FAMILY_STEPS = 500  # after least squares, little is left to learn


class StoredSets:
    """A set of samples, and perhaps one of trajectories, checked against the problem."""

    def __init__(self, problem: Problem, given: Any) -> None:
        listed = given if isinstance(given, list | tuple) else [given]
        sets = [shards_of(item) for item in listed]
        plain = [s for s in sets if not s.settings.trajectory_steps]
        marched = [s for s in sets if s.settings.trajectory_steps]
        if len(plain) != 1 or len(marched) > 1:
            raise ValueError("samples must be one set of samples, and at most one of trajectories")
        self.sets, self.samples, self.trajectories = sets, plain[0], marched[0] if marched else None
        free, advice = {"family": None, "growth_rate": None}, "pass the problem that it is for"
        for item in sets:
            check_same(
                item.manifest["problem"] | free, describe(problem) | free, item.folder, advice
            )
            ours, theirs = (
                {"fingerprint": f[:2]}
                for f in (fingerprint(problem, False), item.manifest["fingerprint"])
            )
            check_same(theirs, ours, item.folder, advice)
        anchors = [item.base["anchor"] for item in sets]
        if not torch.allclose(anchors[0], anchors[-1], atol=_SAME_ANCHOR):
            raise ValueError(
                "the samples and the trajectories lie around different anchors; make both with one "
                "seed, sampler and number of centres"
            )

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        usual = "residual" if self.samples.settings.sampler == "family" else "l1"
        options = {"loss": "l1+l2" if self.trajectories else usual, **given}
        if (options["loss"] == "l1+l2") != bool(self.trajectories):
            raise ValueError(
                "loss='l1+l2' goes with a set of trajectories: samples=[samples, marched]"
            )
        if (
            options.setdefault("sampler", self.samples.settings.sampler)
            != self.samples.settings.sampler
        ):
            raise ValueError(
                f"the samples come from {self.samples.settings.sampler}; leave out sampler"
            )
        return options

    def files(self) -> list[Path]:
        return [file for item in self.sets for file in files_of(item.folder)]

    def identity(self) -> list[str]:
        return [item.identity for item in self.sets]


def states_of(rows: Mapping[str, Tensor]) -> States:
    mu = torch.cat([rows[name] for name in ("coefficients", "parameters") if name in rows], -1)
    return States(rows["theta"].double(), rows["t"].double(), mu.double())


class OnSamples(OnTheta):
    """ℓ = vᵀGv - 2pᵀv + q, and ℓ₁ = |Gv - p|². Without a stored G, the `residual` kernel gives Gv
    on the sample's own points.

    Along a family, ℓ also has the square of the velocity off the head, in the chart's units. A
    faster one would take a rollout away from the samples.
    """

    def __init__(self, setup: Setup, stored: StoredSets) -> None:
        super().__init__(setup)
        self._stored, self._device = stored, self.chart.anchor.device
        self._along = stored.samples.settings.sampler == "family"
        self.default_steps = _FAMILY_STEPS if self._along else self.default_steps

    def batches(self, count: int, seed: int) -> Iterator[Batch]:
        samples, rng = self._stored.samples, generator(seed, "stored")
        settings = samples.settings
        for n in range(count):
            blocks = []
            for _ in range(-(-self.size // settings.block)):
                # A random sample's block, so that a short last block is not favoured.
                first = int(torch.randint(settings.count, (), generator=rng))
                shard, row = divmod(first - first % settings.block, settings.shard_size)
                rows = samples[shard].items()
                blocks.append({k: t[row : row + settings.block].to(self._device) for k, t in rows})
            states = in_chart(self.chart, States.join([states_of(block) for block in blocks]))
            yield self.with_trajectories(
                states, self._stored_loss(blocks), derive_seed(seed, "paths", n)
            )

    def _stored_loss(self, blocks: list[dict[str, Tensor]]) -> Callable[[Tensor], Tensor]:
        def loss(v: Tensor) -> Tensor:
            parts = self.chart.push(v).float().split([len(block["q"]) for block in blocks])
            losses = []
            for block, velocity in zip(blocks, parts, strict=True):
                image = self._times_gram(block, velocity.flatten(0, 1)).view_as(block["p"])
                if self.recipe.loss == "residual":
                    own = (velocity.flatten(1) * (image - 2 * block["p"])).sum(1) + block["q"]
                    losses.append(own.relu())  # rounding may take it below 0
                else:
                    losses.append((image - block["p"]).square().sum(1))
            rest = v.unflatten(1, (self.chart.fields, -1))[..., self.chart.leading :]
            held = self._along and self.chart.anchored and self.recipe.loss == "residual"
            return torch.cat(losses).mean() + (rest.square().sum((1, 2)).mean() if held else 0)

        return loss

    def _times_gram(self, block: Mapping[str, Tensor], v: Tensor) -> Tensor:
        if "gram" in block:
            gram = unpack_triangles(block["gram"].view(len(v), -1), v.shape[1])
            return (gram @ v[..., None])[..., 0]
        measure = self._stored.samples.measure(self.dynamics.model)
        count, seed = self._stored.samples.settings.points, int(block["points_seed"][0])
        x, weights = measure.points(count, seed).to(self._device).to(torch.float32)
        theta, zero = block["theta"].view_as(v), v.new_zeros(len(v), count)
        return self.dynamics.backend.residual(theta, v, x, zero, weights)[1]

    def marched(self, seed: int) -> tuple[States, Tensor]:
        marched, rng = self._stored.trajectories, generator(seed)
        assert marched
        shard = (
            int(torch.randint(marched.settings.count, (), generator=rng))
            // marched.settings.shard_size
        )
        rows = {k: t.flatten(0, 1) for k, t in marched[shard].items() if k != "points_seed"}
        chosen = torch.randint(len(rows["t"]), (self.size,), generator=rng)
        rows = {name: values[chosen].to(self._device) for name, values in rows.items()}
        return states_of(rows), rows["velocity"].double()
