"""Threads, seeds, progress bars and warnings."""

import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from pathlib import Path
from typing import ParamSpec, TypeVar

import numpy as np
import torch
from tqdm.auto import tqdm

from ._devices import on_cpu_by_default
from ._limits import cpu_limit

P = ParamSpec("P")
R = TypeVar("R")
_FORKED_WITHOUT_EXEC = 0x40  # among the flags of a Linux process


class AccuracyWarning(UserWarning):
    """An answer may be less accurate than expected. The message names the cause and a remedy."""


def warn(message: str) -> None:
    """Warns from the line of the user's own code."""
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def _started_by_fork() -> bool:
    """Linux marks a process that forked without exec, even if it imports us only later."""
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        return False
    return bool(flags & _FORKED_WITHOUT_EXEC)


def _note_fork() -> None:
    global _forked
    _forked = True


_forked = _started_by_fork()
os.register_at_fork(after_in_child=_note_fork)
_lent_threads: ContextVar[int | None] = ContextVar("lent_threads", default=None)


def kernel_threads() -> int:
    return 1 if _forked else _lent_threads.get() or int(min(torch.get_num_threads(), cpu_limit()))


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    if (before := torch.get_num_threads()) == count:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def serial_torch() -> Iterator[None]:
    """Runs torch on one thread, while the kernels keep theirs.

    torch's sums depend on its number of threads, and the kernels' do not.
    """
    token = _lent_threads.set(kernel_threads())
    try:
        with torch_threads(1):
            yield
    finally:
        _lent_threads.reset(token)


def worker_pool(count: int) -> ThreadPoolExecutor:
    """Returns, for `serial_torch`, threads that record no gradients, and divide the kernels'
    threads among them."""
    share = -(-kernel_threads() // count)

    def start() -> None:
        torch.get_num_threads()  # which hands the process's setting to this thread's libraries
        torch.set_grad_enabled(False)
        _lent_threads.set(share)

    return ThreadPoolExecutor(count, initializer=start)


def refuse_jit_trace() -> None:
    if torch._C._get_tracing_state():
        raise RuntimeError(
            "torch.jit.trace cannot record pyncontrol's native calls, and would keep their results "
            "as constants; call it outside the traced function, or use torch.compile"
        )


def _is_ordinary() -> bool:
    """Returns whether a call needs none of the guards of `isolated`."""
    return not (_forked or torch._C._is_any_autocast_enabled())


def isolated(function: Callable[P, R]) -> Callable[P, R]:
    """Guards a call against the state of its caller.

    Autocast would change the precisions that the library chooses. In a forked child OpenMP's
    threads are gone, and a parallel operation would wait for ever.
    """

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling() or _is_ordinary():
            return function(*args, **kwargs)
        threads = serial_torch() if _forked else contextlib.nullcontext()
        with threads, torch._C._DisableAutocast():
            return function(*args, **kwargs)

    return guarded


@contextlib.contextmanager
def _outside_inference() -> Iterator[None]:
    with torch.inference_mode(False), torch.no_grad():
        yield


def no_gradients() -> contextlib.AbstractContextManager[None]:
    """Turns gradients off, and leaves inference mode, whose tensors autograd could not take."""
    return _outside_inference() if torch.is_inference_mode_enabled() else torch.no_grad()


def differentiable_entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """Marks a public call that is safe in a forked child, and under any default device. It is
    left out of torch.compile's graphs, which cannot hold its branches and native calls."""
    safe = isolated(on_cpu_by_default(function))

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(safe)(*args, **kwargs)
        refuse_jit_trace()
        if not _is_ordinary() or torch._C._len_torch_function_stack():
            return safe(*args, **kwargs)
        return function(*args, **kwargs)

    return guarded


def entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """Wraps a public function that records no gradients."""

    @functools.wraps(function)
    def plain(*args: P.args, **kwargs: P.kwargs) -> R:
        with no_gradients():
            return function(*args, **kwargs)

    return differentiable_entry_point(plain)


def untraced(function: Callable[P, R]) -> Callable[P, R]:
    """Runs it on real tensors even while torch.compile traces the caller, whose modes belong to
    its own thread."""

    @functools.wraps(function)
    def apart(*args: P.args, **kwargs: P.kwargs) -> R:
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *args, **kwargs).result()

    return apart


def derive_seed(seed: int, *path: int | str) -> int:
    """Returns an independent seed for each path under `seed`."""
    key = [int.from_bytes(p.encode(), "little") if isinstance(p, str) else p for p in path]
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0]) >> 1


def generator(seed: int, *path: int | str) -> torch.Generator:
    return torch.Generator().manual_seed(derive_seed(seed, *path))


def say(message: str, shown: bool) -> None:
    if shown:
        tqdm.write(message, file=sys.stderr)


def progress_bar(title: str, total: int, shown: bool, done: int = 0) -> tqdm:
    """Returns a bar that appears once the work has taken a second."""
    layout = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"  # the count may be fractional
    options = {"disable": not shown, "delay": 1.0, "leave": False, "bar_format": layout}
    return tqdm(desc=title, total=total, initial=done, **options)
