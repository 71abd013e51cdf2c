"""Checkpoints: an operator in training, with all that it takes to go on."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from .._online.reduced import ReducedModel
from .._problem.description import check_same, describe
from .._problem.problem import Problem
from .._storage import container
from .._storage.container import Packed, prefixed, under
from .loop import Progress
from .recipe import Recipe
from .setup import Setup

_PREFIXES = ("extras.", "best.", "adam.")  # the last is the optimiser's state


def pack(setup: Setup, state: Progress, identity: Mapping[str, Any]) -> Packed:
    """`identity` is what a call must repeat to resume from it."""
    tensors, content = setup.reduced.pack()
    for prefix, part in zip(_PREFIXES, (setup.extras, state.best, state.optimiser), strict=True):
        tensors |= prefixed(prefix, part)
    content |= {"identity": identity, "recipe": dataclasses.asdict(setup.recipe)}
    # On the CPU, or a process that gets them would make a context on the first one's GPU.
    tensors = {name: value.cpu() for name, value in tensors.items()}
    return tensors, content | {"history": state.history, "finished": state.finished}


def unpack(packed: Packed, problem: Problem, device: torch.device) -> tuple[Setup, Progress]:
    tensors, content = packed
    extras, best, optimiser = (under(prefix, tensors) for prefix in _PREFIXES)
    # The optimiser moves its own state, and keeps its counts where they take no wait to read.
    extras, best = ({name: t.to(device) for name, t in part.items()} for part in (extras, best))
    reduced = ReducedModel.unpack(tensors, content, problem, device)
    state = Progress(reduced.history, best, optimiser, content["finished"])
    return Setup(reduced, Recipe(**content["recipe"]), extras), state


def read(path: Path, problem: Problem, identity: Mapping[str, Any]) -> Packed:
    tensors, content, _ = container.read(path, "checkpoint")
    advice = "repeat its settings to resume, or name another checkpoint file"
    check_same(content["problem"], describe(problem), path, advice)
    check_same(content["identity"], identity, path, advice)
    return tensors, content
