"""What the readers of binary data files share: optional modules, errors and the limit on size."""

import contextlib
import importlib
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_DAMAGED = (ValueError, TypeError, LookupError, OSError, EOFError, SyntaxError)
_DAMAGED += (zipfile.BadZipFile, zlib.error)  # type: ignore[assignment]
_MOST_EXPANSION, _ALWAYS_ALLOWED = 100, 256_000_000  # times the file's size; bytes


class UnusableFile(ValueError):
    """The file is sound, but does not hold what is needed."""


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns a library's errors into one that names the file."""
    try:
        yield
    except UnusableFile:
        raise
    except _DAMAGED as error:
        raise ValueError(
            f"{path} is damaged, or is not a {path.suffix.lower()} file of numbers: {error}"
        ) from None


def optional_module(name: str, path: Path) -> Any:
    """Imports a module that reading this file needs."""
    try:
        return importlib.import_module(name)
    except Exception as error:  # one that was built for another NumPy may raise anything
        cause = "" if isinstance(error, ModuleNotFoundError) else f" Importing it failed: {error}"
        raise ImportError(
            f"reading {path} needs {name.partition('.')[0]}, which the extra pyncontrol[files] "
            f'has: in a clone, run `pip install --upgrade ".[files]"`.{cause}'
        ) from None


def check_expansion(path: Path, name: str, size: int, allowed: int = _ALWAYS_ALLOWED) -> None:
    """Refuses a part that takes `size` bytes once it is unpacked, if a small file holds it."""
    if size > max(allowed, _MOST_EXPANSION * path.stat().st_size):
        raise UnusableFile(
            f"{path}: {name} would expand to {size / 1e6:,.0f} MB. The limit is "
            f"{allowed / 1e6:.0f} MB, or {_MOST_EXPANSION} times the file's size if that is more; "
            "if it is meant, load the numbers yourself, into pc.Samples"
        )
