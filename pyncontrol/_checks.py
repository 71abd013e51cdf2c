"""Checks of arguments, whose errors say what came, what was expected and what to change."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

MOST_NUMBERS = 1 << 30  # 8 GB in float64


def suggestion(word: object, known: Iterable[str]) -> str:
    """Returns a sentence that names the closest of `known`, or else lists them."""
    names = list(known)
    folded = {name.lower(): name for name in names}
    close = difflib.get_close_matches(str(word).lower(), folded, n=1, cutoff=0.6)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from: {', '.join(names)}." if names else "None is defined."


def choice(name: str, value: Any, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name} cannot be {value!r}. {suggestion(value, known)}")
    return value


def integer(name: str, value: Any, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but is {value!r}")
    if int(value) < least or (most is not None and int(value) > most):
        span = f"at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be {span}, but is {value}")
    return int(value)


def whole(value: float) -> int:
    if value != int(value):
        raise ValueError(f"{value} is not a whole number")
    return int(value)


def count(name: str, value: Any, each: int = 1, least: int = 1) -> int:
    """Returns a number of things that each hold `each` numbers, few enough for any machine's
    memory."""
    return integer(name, value, least, max(least, MOST_NUMBERS // each))


def real(name: str, value: Any) -> float:
    """Returns a finite number, also from an array with one entry."""
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = (value.detach() if isinstance(value, Tensor) else value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be one real number, but is {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but is {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if real(name, value) <= 0:
        raise ValueError(f"{name} must be positive, but is {value}")
    return real(name, value)


def instance(name: str, value: Any, kind: type, hint: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {hint}, but is a {type(value).__name__}")


def _holds_tensors(items: Sequence[Any]) -> bool:
    nested = (item for item in items if isinstance(item, list | tuple))
    return any(isinstance(item, Tensor) for item in items) or any(map(_holds_tensors, nested))


def tensor(name: str, value: Any) -> Tensor:
    """Returns a dense, real tensor from a tensor, a NumPy array or nested lists of either."""
    if isinstance(value, list | tuple) and _holds_tensors(value):
        parts = [tensor(name, part) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"the entries of {name} have different shapes")
        device = next((part.device for part in parts if not part.is_cpu), parts[0].device)
        value = torch.stack([part.to(device) for part in parts])
    if not isinstance(value, Tensor):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; remove or fill them")
        try:
            array = np.asarray(value)
            # torch cannot view an array that is reversed, read-only or byte-swapped.
            value = torch.from_numpy(
                np.require(array, array.dtype.newbyteorder("="), ["C", "A", "W"])
            )
        except (TypeError, ValueError) as error:
            kind = type(value).__name__
            raise TypeError(f"{name} must be an array of numbers, but is a {kind}") from error
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(f"{name} must be dense and real, but is {value.dtype} ({value.layout})")
    return value


def finite(name: str, values: Tensor) -> None:
    if not math.isfinite(values.detach().sum()) and (bad := ~torch.isfinite(values)).any():
        index = bad.nonzero()[0].tolist()
        kind = "NaN" if values[tuple(index)].isnan() else "an infinite value"
        raise ValueError(f"{name} has {kind} at index {index} ({int(bad.sum())} not finite in all)")


def device(value: Any) -> torch.device:
    try:
        chosen = torch.device(value)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', but is {value!r}") from error
    if chosen.type == "cpu":
        return torch.device("cpu")
    if chosen.type != "cuda":
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', but is {value!r}")
    if (chosen.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device is {value!r}, but torch sees {torch.cuda.device_count()} CUDA devices; "
            "use device='cpu', or run `pyncontrol doctor`"
        )
    return chosen if chosen.index is not None else torch.device("cuda", torch.cuda.current_device())


def listing(indices: Sequence[int], most: int = 12) -> str:
    """Names initial values in a message."""
    shown = ", ".join(map(str, indices[:most]))
    more = f" and {len(indices) - most} more" if len(indices) > most else ""
    return f"initial value{'s' if len(indices) > 1 else ''} {shown}{more}"
