"""Checkpoints: an operator in training, with all that it takes to go on."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._posing.problem import Problem
from .._training.loop import Progress
from .._training.recipe import Recipe
from .._training.setup import Setup
from . import container, operators
from .descriptions import check_same, describe

Packed = tuple[dict[str, Tensor], dict[str, Any]]


def pack(setup: Setup, state: Progress, identity: Mapping[str, Any]) -> Packed:
    """`identity` is what a call must repeat to resume from it."""
    tensors, content = operators.pack(setup.operator)
    for prefix, part in (("extras.", setup.extras), ("best.", state.best), ("adam.", state.adam)):
        tensors |= {prefix + name: value.cpu() for name, value in part.items()}
    content |= {"identity": identity, "recipe": dataclasses.asdict(setup.recipe)}
    return tensors, content | {"history": state.history, "finished": state.finished}


def unpack(packed: Packed, problem: Problem, device: torch.device) -> tuple[Setup, Progress]:
    tensors, content = packed
    extras, best, adam = (
        {name: value.to(device) for name, value in operators.under(prefix, tensors).items()}
        for prefix in ("extras.", "best.", "adam.")
    )
    operator = operators.unpack(tensors, content, problem, device)
    state = Progress(list(content["history"]), best, adam, content["finished"])
    return Setup(operator, Recipe(**content["recipe"]), extras), state


def write(path: Path, packed: Packed) -> None:
    container.write(path, "checkpoint", *packed)


def read(path: Path, problem: Problem, identity: Mapping[str, Any]) -> Packed:
    tensors, content, _ = container.read(path, "checkpoint")
    advice = "repeat its settings to resume, or name another checkpoint file"
    check_same(content["problem"], describe(problem), path, advice)
    check_same(content["identity"], identity, path, advice)
    return tensors, content
