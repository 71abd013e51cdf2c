"""Shows the build, and checks each back end on a small case."""

import os
from argparse import Namespace
from unittest import mock

import torch
from torch import Tensor

from .. import kernels
from .._build_info import build_info
from .._domains.box import Box
from .._equations.pde import PDE
from .._models.resnet import ResNet


def _results(width: int, backend: str, device: str, dtype: torch.dtype) -> list[Tensor]:
    model, pde = ResNet(Box(0, 1, 3), width, 3), PDE("lap(u) + u*u_x1 + u_x1x2")
    rng = torch.Generator().manual_seed(0)
    theta, v = (torch.rand(2, 2, model.num_parameters, generator=rng) - 0.5).to(device, dtype)
    x = torch.rand(67, 3, generator=rng).to(device, dtype)
    inputs = [part.clone().requires_grad_() for part in (theta, v, x)]
    loss = kernels.residual(model, pde, *inputs, backend=backend)[0]
    return [
        *torch.autograd.grad(loss.sum(), inputs),
        *kernels.jet(model, theta, x, backend=backend),
        kernels.jacobian(model, theta, x, backend=backend),
        *kernels.gram(model, pde, theta, x, backend=backend),
        *kernels.residual(model, pde, theta, v, x, backend=backend),
    ]


def _check(label: str, backend: str, device: str, expected: dict[int, list[Tensor]]) -> bool:
    for dtype, limit in ((torch.float64, 1e-11), (torch.float32, 5e-5)):
        for width, wanted in expected.items():
            try:
                pairs = zip(_results(width, backend, device, dtype), wanted, strict=True)
                gap = torch.stack([(a.cpu() - b).norm() / b.norm() for a, b in pairs]).max()
            except RuntimeError as error:
                print(f"{label}: FAILED: {error}")
                return False
            if not gap <= limit:
                print(f"{label}: FAILED: {dtype} results differ from autograd's by {gap:.1e}")
                return False
    print(f"{label}: ok")
    return True


def run(arguments: Namespace) -> int:
    info = build_info()
    for name, value in info.items():
        print(f"{name}: {(' '.join(value) or 'none') if isinstance(value, list) else value}")
    gpus = [f"cuda:{n}" for n in range(torch.cuda.device_count())]
    print("devices:", ", ".join(["cpu", *(f"{d} ({torch.cuda.get_device_name(d)})" for d in gpus)]))
    expected = {width: _results(width, "torch", "cpu", torch.float64) for width in (7, 12)}
    passed = [_check("torch back end", "torch", "cpu", expected)]
    for level in info["simd_levels"]:
        with mock.patch.dict(os.environ, PYNCONTROL_SIMD=level):
            passed.append(_check(f"cpu back end, {level}", "cpu", "cpu", expected))
    passed += [_check(f"cuda back end, {gpu}", "cuda", gpu, expected) for gpu in gpus]
    if not gpus:
        print("cuda back end: not checked, as torch sees no GPU")
    return 0 if all(passed) else 1
