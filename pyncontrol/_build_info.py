"""What this installation was built with, and what it runs on."""

import importlib.metadata
from typing import Any

import torch

from .kernels import _native

try:
    VERSION = importlib.metadata.version("pyncontrol")
except importlib.metadata.PackageNotFoundError:
    VERSION = "unknown"


def build_info() -> dict[str, Any]:
    """The version, the SIMD level in use and those on offer, the CUDA architectures, and more."""
    module = _native.module()
    return {
        "version": VERSION,
        "compiler": module.compiler,
        "simd": _native.simd_level(),
        "simd_levels": list(_native.simd_levels()),
        "cuda_architectures": module.cuda_architectures.replace(",", " ").split(),
        "threads": torch.get_num_threads(),
        "torch": str(torch.__version__),
    }
