"""Shows the build, and checks each back end on small cases."""

import os
import platform
from argparse import Namespace
from unittest import mock

import torch
from torch import Tensor

from .. import kernels
from .._backend import cuda_trouble
from .._build_info import build_info
from .._domains.box import Box
from .._domains.space import Space
from .._equations.pde import PDE
from .._models.kinds import Native
from .._models.mixture import GaussianMixture
from .._models.resnet import ResNet
from .benchmark import benchmark

Expected = dict[Native, list[Tensor]]


def models() -> list[Native]:
    """Returns models that between them take every kernel: at any width and at a fixed one, and by
    parts."""
    cube = Box(0, 1, 3)
    deep: list[Native] = [ResNet(cube, 7, 3), ResNet(cube, 12, 3)]
    return [*deep, ResNet(cube, 70, 1), ResNet(Space(3)), GaussianMixture(Space(3), 2)]


def results(model: Native, backend: str, device: str, dtype: torch.dtype) -> list[Tensor]:
    pde, rng = PDE("lap(u) + u*u_x1 + u_x1x2"), torch.Generator().manual_seed(0)
    theta, v = (torch.rand(2, 2, model.num_parameters, generator=rng) - 0.5).to(device, dtype)
    x = torch.rand(67, 3, generator=rng).to(device, dtype)
    inputs = [part.clone().requires_grad_() for part in (theta, v, x)]
    loss = kernels.residual(model, pde, *inputs, backend=backend)[0]
    fused = kernels.residual(model, pde, inputs[0], v, x, backend=backend)[0]
    return [
        *torch.autograd.grad(loss.sum(), inputs),
        *torch.autograd.grad(fused.sum(), inputs[0]),
        *kernels.jet(model, theta, x, backend=backend),
        kernels.jacobian(model, theta, x, backend=backend),
        *kernels.gram(model, pde, theta, x, backend=backend),
        *kernels.residual(model, PDE("u_x1x1x3"), theta, v, x, backend=backend),
    ]


def _check(label: str, backend: str, device: str, expected: Expected) -> bool:
    for dtype, limit in ((torch.float64, 1e-11), (torch.float32, 5e-5)):
        for model, wanted in expected.items():
            try:
                pairs = zip(results(model, backend, device, dtype), wanted, strict=True)
                gap = torch.stack([(a.cpu() - b).norm() / b.norm() for a, b in pairs]).max()
            except RuntimeError as error:
                print(f"{label}: FAILED: {error}")
                return False
            if not gap <= limit:
                print(
                    f"{label}: FAILED: {dtype} results of {model} differ from autograd's by "
                    f"{gap:.1e}"
                )
                return False
    print(f"{label}: ok")
    return True


def _check_gpu(gpu: str, expected: Expected) -> bool:
    if reason := cuda_trouble(torch.device(gpu)):
        print(f"cuda back end, {gpu}: FAILED, so the slower torch back end is used: {reason}")
        return False
    return _check(f"cuda back end, {gpu}", "cuda", gpu, expected)


def devices() -> list[str]:
    return ["cpu", *(f"cuda:{n}" for n in range(torch.cuda.device_count()))]


def run(arguments: Namespace) -> int:
    info, gpus = build_info(), [device for device in devices() if device != "cpu"]
    for name, value in info.items():
        print(f"{name}: {(' '.join(value) or 'none') if isinstance(value, list) else value}")
    print(
        f"system: {platform.platform()}, Python {platform.python_version()}, torch's CUDA "
        f"{torch.version.cuda}"
    )
    print("devices:", ", ".join(["cpu", *(f"{d} ({torch.cuda.get_device_name(d)})" for d in gpus)]))
    expected = {model: results(model, "torch", "cpu", torch.float64) for model in models()}
    passed = [_check("torch back end", "torch", "cpu", dict(list(expected.items())[:1]))]
    for level in info["simd_levels"]:
        with mock.patch.dict(os.environ, PYNCONTROL_SIMD=level):
            passed.append(_check(f"cpu back end, {level}", "cpu", "cpu", expected))
    passed += [_check_gpu(gpu, expected) for gpu in gpus]
    if not gpus:
        print("cuda back end: not checked, as torch sees no GPU")
    passed += [benchmark(device) for device in (devices() if arguments.benchmark else ())]
    return 0 if all(passed) else 1
