"""Keeps a long job efficient on cores that it shares with other processes.

Between two parallel operations, OpenMP's threads spin. That halves the time of a job that has the
cores to itself, and multiplies it when they are shared, since each operation then waits for a
thread that is not running. GNU OpenMP fixes its waiting policy when it is loaded, but it all but
stops spinning while it manages more threads than there are cores. So a watcher holds a team of idle
threads for as long as the job has to queue for a core. The job's own threads do not change, and so
neither do its results.
"""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from .._limits import cpu_limit
from .._runtime import kernel_threads, torch_threads
from . import library

_INTERVAL = 0.1  # seconds between two looks
_SHARED, _FREE = 0.2, 0.05  # shares of the time spent queueing, at which spinning stops and resumes


def _queueing_seconds() -> float:
    """Returns how long this process's threads have waited for a core, as Linux counts it."""
    total = 0
    for statistics in Path("/proc/self/task").glob("*/schedstat"):
        with contextlib.suppress(OSError):  # the thread has ended
            total += int(statistics.read_text().split()[1])
    return total / 1e9


def _wait_for(holds: Callable[[float], bool], done: threading.Event, threads: int) -> bool:
    """Waits until the share of time spent queueing meets a condition. Returns False if the job ends
    first."""
    before, start = _queueing_seconds(), time.perf_counter()
    while not done.wait(_INTERVAL):
        after, end = _queueing_seconds(), time.perf_counter()
        if holds((after - before) / (end - start) / threads):
            return True
        before, start = after, end
    return False


def _hold_idle_team(done: threading.Event, threads: int) -> None:
    """The team lasts as long as the thread that started it."""
    library.module().start_team((os.cpu_count() or 1) + 1)
    _wait_for(lambda share: share < _FREE, done, threads)


def _watch(done: threading.Event, threads: int) -> None:
    while _wait_for(lambda share: share > _SHARED, done, threads):
        holder = threading.Thread(target=_hold_idle_team, args=(done, threads), daemon=True)
        holder.start()
        holder.join()


@contextlib.contextmanager
def sharing_cores() -> Iterator[None]:
    """Runs a job on no more threads than its container has cores, and watches for other jobs."""
    threads, done = int(min(kernel_threads(), cpu_limit())), threading.Event()
    watcher = threading.Thread(target=_watch, args=(done, threads), daemon=True)
    with torch_threads(min(threads, torch.get_num_threads())):
        if threads > 1:
            watcher.start()
        try:
            yield
        finally:
            done.set()
            if threads > 1:
                watcher.join()
