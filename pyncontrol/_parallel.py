"""The processes of a job that torchrun started, through torch.distributed."""

import contextlib
import datetime
import itertools
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from . import _checks

T = TypeVar("T")
_PATIENCE = datetime.timedelta(hours=12)
_jobs = itertools.count()
# gloo's threads need the GIL to free the last call's tensors. In torch 2.4, ending a group joins
# them while holding it, so they first get these seconds. A group that outlived the job would abort
# Python's exit instead.
_GRACE = 0.2


class Team:
    """The default process group, or this process alone if there is none."""

    def __init__(self, alone: bool = False) -> None:
        joined = not alone and dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if joined else (0, 1)
        self.leader = self.rank == 0

    def mean(self, value: float) -> float:
        return value if self.size == 1 else sum(self.gather(value)) / self.size

    def average(self, tensors: list[torch.Tensor]) -> None:
        """Replaces each by its mean over the processes."""
        if self.size > 1:
            flat = torch.cat([tensor.flatten() for tensor in tensors])
            dist.all_reduce(flat)
            parts = (flat / self.size).split([tensor.numel() for tensor in tensors])
            for tensor, part in zip(tensors, parts, strict=True):
                tensor.copy_(part.view_as(tensor))

    def gather(self, value: T) -> list[T]:
        values: list[Any] = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def from_leader(self, work: Callable[[], T]) -> T:
        """Runs the work in the first process. All get its result, or all raise its error."""
        if self.size == 1:
            return work()
        outcome: list[Any] = [None, None]
        if self.leader:
            try:
                outcome[0] = work()
            except Exception as error:  # or the others would wait for hours
                outcome[1] = error
        dist.broadcast_object_list(outcome)
        if outcome[1]:
            raise outcome[1]
        return outcome[0]


@contextlib.contextmanager
def under_torchrun(wanted: Any) -> Iterator[torch.device]:
    """Joins torchrun's processes, if it started this one: by NCCL on GPUs, and else by gloo.
    Each takes the GPU of its local rank, unless the `wanted` device names one."""
    device = _checks.device(wanted)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield device
        return
    # A script with its own process group may have chosen a GPU; cuda:0 is what it has if not.
    if device.type == "cuda" and torch.device(wanted).index is None and not device.index:
        local, count = int(os.environ.get("LOCAL_RANK", "0")), torch.cuda.device_count()
        if local >= count and not (dist.is_initialized() and count == 1):
            raise ValueError(f"process {local} of this machine has no GPU; start at most {count}")
        device = torch.device("cuda", local % count)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if dist.is_initialized():
        yield device
        return
    # The first process fits the anchor alone, and shares of a sampling job end at different times.
    store, rank, size = next(dist.rendezvous("env://", timeout=_PATIENCE))
    # torchrun's store outlives a group, so a script's second job needs keys of its own.
    store = dist.PrefixStore(f"pyncontrol-{next(_jobs)}", store)
    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=_PATIENCE)
    try:
        yield device
    finally:
        if backend == "gloo":
            time.sleep(_GRACE)
        dist.destroy_process_group()
