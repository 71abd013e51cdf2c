"""Launches on a GPU, and the check of each kernel variant against the CPU before its first use."""

import threading
from typing import Any

import torch
from torch import Tensor

from .._runtime import kernel_threads
from . import _native
from ._native import Call

_checked: set[tuple[object, ...]] = set()
_lock = threading.Lock()
_AGREEMENT = {torch.float32: 1e-3, torch.float64: 1e-9}  # far above rounding, and below any fault


def require_build() -> None:
    if not _native.module().cuda_architectures:
        raise RuntimeError(
            "this build of pyncontrol has no CUDA kernels. With nvcc on PATH, rebuild it: "
            "`PYNCONTROL_CUDA=on pip install --force-reinstall --no-deps --no-cache-dir .`"
        )


def plan(call: Call, device: torch.device) -> tuple[int, int, bool]:
    """The bytes of workspace, and the variant: its fixed width, and whether it runs on chip."""
    require_build()
    return _native.module().plan_cuda(call.sizes, device.index)


def run(call: Call, device: torch.device, workspace_bytes: int) -> None:
    # Freed on return. torch's allocator hands it on only to later work on this same stream.
    workspace = torch.empty(workspace_bytes, dtype=torch.uint8, device=device)
    stream = torch.cuda.current_stream(device).cuda_stream
    _native.module().run_cuda(
        call.sizes, call.addresses(), workspace.data_ptr(), device.index, stream
    )


def launch(call: Call, device: torch.device) -> None:
    workspace_bytes, width, on_chip = plan(call, device)
    kernel, float64, *_, boundary, activation = call.sizes[:7]
    variant = (device, kernel, float64, boundary, activation, width, on_chip)
    if variant not in _checked:
        with _lock:
            _compare_with_cpu(call, device, (width, on_chip))
            _checked.add(variant)
    run(call, device, workspace_bytes)


def _tiny_case(call: Call, device: torch.device, variant: tuple[int, bool]) -> Call:
    """A small call with made-up inputs that takes the same variant, on the CPU."""
    kernel, float64, dim, width, depth, kind, activation = call.sizes[:7]
    name, count = _native.KERNELS[kernel], 67
    terms = 3 * (name in ("jet", "pullback"))
    # Only a large model runs off chip, so grow a small one until it does. Depth and dimension
    # fill the slots at the least cost in parameters.
    for shape in ((2, variant[0] or 5, 2), (128, 16, 3), (128, 24, 8), (dim, width, depth)):
        sizes = (kernel, float64, *shape, kind, activation, 1, count, 1, terms, terms and 2, 0)
        if plan(Call(sizes, [], []), device)[1:] == variant:
            break
    dim, width, depth = shape
    more, shifts = {"periodic": (dim, dim), "space": (1, 0)}.get(_native.INPUT_KINDS[kind], (0, 0))
    m = width * (dim + more + 2) + (depth - 1) * width * (width + 1) + shifts
    rng = torch.Generator().manual_seed(0)
    dtype = torch.float64 if float64 else torch.float32

    def uniform(scale: float, *size: int) -> Tensor:
        return scale * (2 * torch.rand(size, generator=rng, dtype=dtype, device="cpu") - 1)

    x = uniform(dim**-0.5, count, dim)
    box = x.new_tensor([[-1.0], [1.0], [0.5]]).repeat(1, dim)
    table = x.new_tensor([[0, 0, 0, 1], [0, dim - 1, dim - 1, 2], [1, 0, dim - 1, 1]])
    theta, v = uniform(width**-0.5, 2, m)
    jet = [(count,), (dim, count), (2, count)]
    results: dict[str, list[Any]] = {
        "jet": jet,
        "jacobian": [(m, count)],
        "gram": [(m, m), (m,), (1,)],
        "residual": [(1,), (m,)],
        "tangent": [(count,)],
        "pullback": [None, (m,), (dim, count)],
    }
    outputs = [size and x.new_full(size, torch.nan) for size in [*results[name], None, None][:3]]
    summed, moves = name in ("gram", "residual"), name in ("residual", "tangent", "pullback")
    inputs = [box, theta, x, table if terms else None]
    inputs += [uniform(1, count), 1 + uniform(0.5, count)] if summed else [None, None]
    inputs += [v if moves else None, None]
    inputs += [uniform(1, *size) if name == "pullback" else None for size in [*jet, (count,)]]
    return Call(sizes, inputs, outputs)


def _compare_with_cpu(call: Call, device: torch.device, variant: tuple[int, bool]) -> None:
    host = _tiny_case(call, device, variant)
    moved = ([None if t is None else t.to(device, copy=True) for t in part] for part in host[1:])
    remote = Call(host.sizes, *moved)
    run(remote, device, plan(remote, device)[0])
    _native.module().run_cpu(host.sizes, host.addresses(), _native.simd_level(), kernel_threads())
    for expected, found in zip(host.outputs, remote.outputs, strict=True):
        if expected is None or found is None:
            continue
        gap = float((found.cpu() - expected).norm() / expected.norm().clamp_min(1e-30))
        if not gap <= _AGREEMENT[expected.dtype]:
            raise RuntimeError(
                f"the CUDA kernel {_native.KERNELS[host.sizes[0]]} differs from the CPU's by "
                f"{gap:.1e} on a small test case, so it will not be used on {device}. Work on the "
                "CPU or with backend='torch', and report this with `pyncontrol doctor`'s output"
            )
