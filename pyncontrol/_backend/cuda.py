"""Launches on a GPU, and the check of each kernel variant against the CPU before its first use."""

import functools
import re
import threading
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._numerics.gaussians import component_size
from .._runtime import kernel_threads, untraced
from . import library
from .library import Call

_checked: set[tuple[object, ...]] = set()
_lock = threading.Lock()
_AGREEMENT = {torch.float32: 1e-3, torch.float64: 1e-9}  # far above rounding, and below any fault
_REBUILD = "`PYNCONTROL_CUDA=on pip install --force-reinstall --no-deps --no-cache-dir .`"


class Plan(NamedTuple):
    """Of csrc/cuda/plan.hpp."""

    workspace_bytes: int
    width: int  # the variant's fixed one, or 0
    on_chip: bool
    part: int  # the neurons that a block holds at a time
    threads: int
    shared_bytes: int


@functools.cache
def limits(device: torch.device) -> tuple[int, int, int]:
    """Returns the device's multiprocessors, the bytes of shared memory that a block may have, and
    the largest grid."""
    return library.module().cuda_limits(device.index)


@functools.cache
def trouble(device: torch.device) -> str | None:
    """Returns why the kernels cannot run on this GPU, and the remedy."""
    if not library.module().cuda_architectures:
        return f"this build of pyncontrol has no CUDA kernels. With nvcc on PATH, run {_REBUILD}"
    try:
        limits(device)
    except RuntimeError as error:
        return (
            f"the CUDA kernels cannot run on {device} ({error}). Update the driver; or, with an "
            f"nvcc no newer than the version that nvidia-smi shows, run {_REBUILD}"
        )
    built, (major, minor) = (
        library.module().cuda_architectures,
        torch.cuda.get_device_capability(device),
    )
    # Machine code serves the later GPUs of its own generation, and PTX all later ones.
    each = [
        (kind, *divmod(int(number), 10))
        for kind, number in re.findall(r"(sm|compute)_(\d+)", built)
    ]
    if not any(
        (a, b) <= (major, minor) and (kind == "compute" or a == major) for kind, a, b in each
    ):
        remedy = (
            f"On this machine, run {_REBUILD}" if (major, minor) >= (7, 5) else "They need sm_75"
        )
        return (
            f"the CUDA kernels were built for {built}, and {device} is sm_{major}{minor}. {remedy}"
        )
    return None


@untraced
def kept(host: Tensor, device: torch.device) -> Tensor:
    """Returns a copy that may be cached. Another thread makes it, or it would lie in the private
    pool of any CUDA graph that this one is recording."""
    return host.to(device)


def require(device: torch.device) -> None:
    if reason := trouble(device):
        raise RuntimeError(reason)


@functools.cache
def serves(device: torch.device) -> bool:
    """Warns once if the kernels do not."""
    if reason := trouble(device):
        warnings.warn(f"using the slower torch back end, as {reason}", RuntimeWarning, stacklevel=2)
    return not reason


@functools.lru_cache(maxsize=1024)
def plan(sizes: tuple[int, ...], within: tuple[int, int, int]) -> Plan:
    return Plan(*library.module().plan_cuda(sizes, within))


def run(call: Call, device: torch.device) -> None:
    # Freed on return. torch's allocator hands it on only to later work on this same stream.
    size = plan(call.sizes, limits(device)).workspace_bytes
    workspace = torch.empty(size, dtype=torch.uint8, device=device)
    with torch.cuda.device(device):
        stream = torch.cuda.current_stream(device).cuda_stream
        library.module().run_cuda(
            call.sizes, call.addresses(), workspace.data_ptr(), device.index, stream
        )


def _variant(sizes: tuple[int, ...], device: torch.device) -> tuple[int, bool, bool]:
    """Returns a call's fixed width, whether it runs on chip, and whether it goes by parts."""
    found = plan(sizes, limits(device))
    return found.width, found.on_chip, found.part < sizes[3]


def launch(call: Call, device: torch.device) -> None:
    require(device)
    kernel, float64, *_, boundary, activation = call.sizes[:7]
    variant = (device, kernel, float64, boundary, activation, *_variant(call.sizes, device))
    if variant not in _checked:
        with _lock:
            _compare_with_cpu(_tiny_case(call.sizes, device), device)
            _checked.add(variant)
    run(call, device)


def _tiny_case(real: tuple[int, ...], device: torch.device) -> Call:
    """Returns a small call with made-up inputs that takes the same variant, on the CPU."""
    kernel, float64, dim, width, depth, kind, activation = real[:7]
    name, count, variant = library.KERNELS[kernel], 67, _variant(real, device)
    terms, order = 3 * (name in ("jet", "pullback", "taylor")), 4 * (name == "taylor")
    # Only a large model runs off chip or by parts, so grow a small one until it does.
    small, inputs = variant[0] or 5, library.INPUT_KINDS[kind]
    shapes = [(min(dim, d), min(width, w), 1) for d in (2, dim) for w in (5, 77)]
    shapes += [(2, small, 2), (128, small, 3), (128, 24, 8)] * (depth > 1)
    for shape in (*shapes * (inputs != "terms"), (dim, width, depth)):
        points, rest = (1, count, 1), (terms, terms and 2, 0, 1, order, 1, 0, 1, 0)
        sizes = (kernel, float64, *shape, kind, activation, *points, *rest, *real[-8:])
        if _variant(sizes, device) == variant:
            break
    dim, width, depth = shape
    more, shifts = {"periodic": (dim, dim), "space": (1, 0)}.get(inputs, (0, 0))
    m = width * (dim + more + 2) + (depth - 1) * width * (width + 1) + shifts
    m = width * component_size(dim) if inputs == "mixture" else m
    sites, rows, reach, _, _, channels, _, dense = real[-8:]
    if inputs == "terms":
        m = sites * width * (reach + 1 + channels) + 2 * channels + dense * dim * (channels + dim)
    rng = torch.Generator().manual_seed(0)
    dtype = torch.float64 if float64 else torch.float32

    def uniform(scale: float, *size: int) -> Tensor:
        return scale * (2 * torch.rand(size, generator=rng, dtype=dtype, device="cpu") - 1)

    x = uniform(dim**-0.5, count, dim)
    box = x.new_tensor([[-1.0], [1.0], [0.5]]).repeat(1, dim)
    table = x.new_tensor([[0, 0, 0, 1], [0, dim - 1, dim - 1, 2], [1, 0, dim - 1, 1]])
    if order:
        table = torch.cat([x.new_tensor([[0, 1, 1], [1, 4, 2], [1, 4, 1]]), x[:3]], 1)
    if inputs == "terms":
        read = (uniform(1, sites * reach).abs() * (dim + rows)).round()
        box = torch.cat([uniform(1, 2 * dim + width + rows * dim), read])
        table = torch.cat(
            [table, x.new_tensor([[0, 0, 0, 1], [1, 0, reach - 1, 2], [-1, -1, 0, 0]])]
        )
    theta, v = uniform(max(width, dim, sites * width) ** -0.5, 2, m)
    jet = [(count,), (dim, count), (2, count)]
    results: dict[str, list[Any]] = {
        "jet": jet,
        "jacobian": [(m, count)],
        "gram": [(m, m), (m,), (1,)],
        "residual": [(1,), (m,)],
        "tangent": [(count,)],
        "pullback": [None, (m,), (dim, count)],
        "taylor": [(2, count)],
    }
    outputs = [size and x.new_full(size, torch.nan) for size in [*results[name], *[None] * 3][:4]]
    summed, moves = name in ("gram", "residual"), name in ("residual", "tangent", "pullback")
    given = [box, theta, x, table if terms else None]
    given += [uniform(1, count), 1 + uniform(0.5, count)] if summed else [None, None]
    given += [v if moves else None, None]
    given += [uniform(1, *size) if name == "pullback" else None for size in [*jet, (count,)]]
    return Call(sizes, [*given, None], outputs)


def _compare_with_cpu(host: Call, device: torch.device) -> None:
    moved = ([None if t is None else t.to(device, copy=True) for t in part] for part in host[1:])
    run(remote := Call(host.sizes, *moved), device)
    library.module().run_cpu(host.sizes, host.addresses(), library.simd_level(), kernel_threads())
    for expected, found in zip(host.outputs, remote.outputs, strict=True):
        if expected is None or found is None:
            continue
        gap = float((found.cpu() - expected).norm() / expected.norm().clamp_min(1e-30))
        if not gap <= _AGREEMENT[expected.dtype]:
            raise RuntimeError(
                f"the CUDA kernel {library.KERNELS[host.sizes[0]]} differs from the CPU's by "
                f"{gap:.1e} on a small test case, so it will not be used on {device}. Work on the "
                "CPU, or build with PYNCONTROL_CUDA=off to use torch's own operations on the GPU; "
                "and report this with `pyncontrol doctor`'s output"
            )
