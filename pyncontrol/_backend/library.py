"""The compiled module, its SIMD levels, and the form of a call to it."""

import functools
from typing import Any, NamedTuple

from torch import Tensor

from .. import _checks

# In the order of csrc/model/call.hpp and shape.hpp.
KERNELS = (
    "jet",
    "jacobian",
    "gram",
    "residual",
    "tangent",
    "pullback",
    "taylor",
    "loss",
    "moments",
    "step",
)
INPUT_KINDS = ("quadratic", "periodic", "none", "neumann", "space", "sine", "mixture", "terms")
INTERFACE = 9


@functools.cache
def module() -> Any:
    try:
        import _pyncontrol
    except ImportError as error:
        raise ImportError("pyncontrol's kernels are not built; run `pip install .`") from error
    if _pyncontrol.interface != INTERFACE:
        raise ImportError("the installed kernels are of another version; run `pip install .`")
    return _pyncontrol


@functools.cache
def simd_levels() -> tuple[str, ...]:
    return tuple(module().simd_levels())


def simd_level() -> str:
    """Returns the best SIMD level that the processor has, unless PYNCONTROL_SIMD names another."""
    if not (wanted := module().simd_wanted()):
        return simd_levels()[0]
    return _checks.choice("On this processor, PYNCONTROL_SIMD", wanted, simd_levels())


def build_facts() -> dict[str, Any]:
    return {
        "compiler": module().compiler,
        "simd": simd_level(),
        "simd_levels": list(simd_levels()),
        "cuda_architectures": module().cuda_architectures.replace(",", " ").split(),
    }


class Call(NamedTuple):
    """csrc/model/call.hpp's Call, with tensors for its pointers."""

    sizes: tuple[int, ...]
    inputs: list[Tensor | None]
    outputs: list[Tensor | None]

    def addresses(self) -> list[int]:
        return [0 if t is None else t.data_ptr() for t in (*self.inputs, *self.outputs)]
