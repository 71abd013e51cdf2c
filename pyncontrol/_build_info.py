"""What this installation was built with, and what it runs on."""

import importlib.metadata
from typing import Any

import torch

from ._backend import build_facts

try:
    VERSION = importlib.metadata.version("pyncontrol")
except importlib.metadata.PackageNotFoundError:
    VERSION = "unknown"


def build_info() -> dict[str, Any]:
    """Returns the version, the SIMD level in use and those on offer, the CUDA architectures, and
    more."""
    return {
        "version": VERSION,
        **build_facts(),
        "threads": torch.get_num_threads(),
        "torch": str(torch.__version__),
    }
