"""torch's default device, and users' functions that hold tensors of their own."""

import contextlib
import functools
import re
import time
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors

P = ParamSpec("P")
R = TypeVar("R")
CPU = torch.device("cpu")
_OTHER_DTYPE = {torch.float32: torch.float64, torch.float64: torch.float32}


class _Default(TorchFunctionMode):
    """As `with torch.device(...)`, which in some releases of torch loses to an outer one."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _device_constructors() and kwargs.get("device") is None:
            kwargs = kwargs | {"device": self._device}
        return func(*args, **kwargs)


def _default(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """It slows every operation, so it is left out where the CPU is the default anyway."""
    plain = device == CPU and not torch._C._len_torch_function_stack()
    return contextlib.nullcontext() if plain else _Default(device)


def on_cpu_by_default(function: Callable[P, R]) -> Callable[P, R]:
    """The library names every other device, whatever `torch.set_default_device` says. Its random
    numbers come from the CPU's generators, so that a seed means the same everywhere."""

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        with _default(CPU):
            return function(*args, **kwargs)

    return guarded


def adapted(call: Callable[[torch.device, torch.dtype], R], like: torch.Tensor) -> R:
    """Calls a user's function on that tensor's device and dtype. If it fails, its own tensors may
    be of the other precision, on the CPU, or on a GPU that the error names. Raises the first
    error."""
    errors: list[Exception] = []
    for device in (devices := [like.device]):
        for dtype in (like.dtype, _OTHER_DTYPE[like.dtype]):
            try:
                with _default(device):
                    return call(device, dtype)
            except (RuntimeError, TypeError) as error:
                errors.append(error)
                named = map(torch.device, ["cpu", *re.findall(r"cuda:\d+", str(error))])
                devices += [other for other in dict.fromkeys(named) if other not in devices]
    raise errors[0]


def sent(numbers: Any, like: torch.Tensor) -> torch.Tensor:
    """Returns what `like.new_tensor` would, but it does not wait for the device, and it works under
    torch.func."""
    return torch.tensor(numbers, dtype=like.dtype, device=CPU).to(like.device, non_blocking=True)


def on_host(tensor: torch.Tensor) -> np.ndarray:
    """Returns the tensor's values, also under torch.func.grad. On a GPU this waits."""
    if not torch._C._are_functorch_transforms_active():
        return tensor.numpy(force=True)
    while _functorch.is_gradtrackingtensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    with torch._C._DisableFuncTorch():  # type: ignore[attr-defined]
        return tensor.detach().cpu().numpy()


def timed(work: Callable[[], R], device: torch.device | str) -> tuple[R, float]:
    """Returns the work's result, and the seconds until the device has finished it."""
    wait = torch.cuda.synchronize if torch.device(device).type == "cuda" else lambda _: None
    wait(device)
    start, result = time.perf_counter(), work()
    wait(device)
    return result, time.perf_counter() - start


def running_sums(values: torch.Tensor, axis: int) -> torch.Tensor:
    """Is `cumsum`, which older releases of torch refuse on a GPU in deterministic mode."""
    if values.is_cuda and torch.are_deterministic_algorithms_enabled():
        return values.cpu().cumsum(axis).to(values.device)
    return values.cumsum(axis)


def constant(numbers: Any, like: torch.Tensor) -> torch.Tensor:
    """Is `like.new_tensor`, which older torch lacks under vmap and grad."""
    return torch.tensor(numbers, dtype=like.dtype, device=like.device)
