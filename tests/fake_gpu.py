"""Two GPUs that are not there. Tensors stay on the CPU, with a mark on their storage.

The mode refuses what CUDA refuses, and counts the operations that would wait for the device.
"""

import collections
import contextlib
import re
import sys
from unittest import mock

import torch
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from pyncontrol._backend import cuda as _cuda
from pyncontrol._backend import native

CPU = torch.device("cpu")
OURS = re.compile(r"pyncontrol\.(?!_devices)")
READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__"}
WAITS = READS | {"nonzero", "equal", "unique", "masked_scatter", "linalg_inv", "inverse"}
WAITS |= {"linalg_cholesky", "linalg_eigh", "linalg_eigvalsh", "linalg_svd", "linalg_solve"}
ANYWHERE = {"copy_", "view_as", "expand_as", "__set__", "_has_compatible_shallow_copy_type"}
FROM_HOST = {"tensor", "new_tensor", "as_tensor"}


def storage(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def named(device):
    device = torch.device(device)
    return torch.device("cuda", device.index or 0) if device.type == "cuda" else CPU


def tensors_in(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


class FakeGPUs(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.waits, self.launches, self.used = collections.Counter(), 0, set()
        self.backward = None  # during a backward pass: where the gradients that torch makes lie

    def place(self, tensor):
        return getattr(storage(tensor), "place", self.backward or CPU)

    def mark(self, result, place):
        self.used.add(place)
        for tensor in tensors_in(result):
            storage(tensor).place = place
        return result

    def wait(self, name):
        frame = sys._getframe(2)
        while frame.f_back and not OURS.match(frame.f_globals.get("__name__", "")):
            frame = frame.f_back
        self.waits[f"{name} in {frame.f_code.co_name}, line {frame.f_lineno}"] += 1

    def move(self, name, tensor, args, kwargs):
        source, blocking = self.place(tensor), not kwargs.get("non_blocking")
        like = next((a for a in args if isinstance(a, torch.Tensor)), None)
        devices = [a for a in (*args, kwargs.get("device")) if isinstance(a, str | torch.device)]
        dtypes = [a for a in (*args, kwargs.get("dtype")) if isinstance(a, torch.dtype)]
        target = self.place(like) if like is not None else source
        target = named(devices[0] if devices else name if name != "to" else target)
        if target != source and (target == CPU or (source == CPU and blocking)) and tensor.numel():
            self.wait("a copy")
        dtype = dtypes[0] if dtypes else (tensor if like is None else like).dtype
        return self.mark(
            tensor.to(dtype, copy=target != source or kwargs.get("copy", False)), target
        )

    def common_place(self, name, args, kwargs):
        given = tensors_in(args, kwargs)
        if name in ("__getitem__", "__setitem__") and self.place(args[0]) != CPU:
            keys = args[1] if isinstance(args[1], tuple) else (args[1],)
            indices = [key for key in keys if isinstance(key, torch.Tensor | list | tuple)]
            for key in indices:
                if not torch.is_tensor(key) or self.place(key) == CPU or key.dtype == torch.bool:
                    self.wait("an index")
            given = [args[0], *(tensors_in(args[2:]) if indices else ())]
        places = {self.place(t) for t in given if t.ndim or self.place(t) != CPU}
        if name in ANYWHERE or name.startswith("new_"):
            return self.place(given[0])
        if len(places) > 1:
            found = " and ".join(sorted(map(str, places), reverse=True))
            raise RuntimeError(f"Expected all tensors to be on the same device in {name}: {found}")
        return places.pop() if places else CPU

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, dict(kwargs or {})
        if name == "__get__":
            attribute, place = getattr(func.__self__, "__name__", ""), self.place(args[0])
            answers = {"device": place, "is_cpu": place == CPU, "is_cuda": place != CPU}
            return answers[attribute] if attribute in answers else self.mark(func(*args), place)
        if name in ("to", "cpu", "cuda"):
            return self.move(name, args[0], args[1:], kwargs)
        if name == "numpy" and kwargs.get("force"):
            return func(self.move("cpu", args[0], (), {}), **kwargs)
        if name in ("backward", "grad"):
            return self.differentiate(func, args, kwargs)
        if name in ("device", "_parse_to"):
            return func(*args, **kwargs)
        place = self.common_place(name, args, kwargs)
        if kwargs.get("device") is not None:
            source, place, kwargs["device"] = place, named(kwargs["device"]), CPU
            if name == "as_tensor" and source != place:
                return (
                    self.move("to", args[0], (place,), kwargs)
                    if torch.is_tensor(args[0])
                    else self.mark(func(*args, **kwargs), place)
                )
        if place != CPU:
            if name in ("numpy", "__array__"):
                raise TypeError(f"can't convert {place} device type tensor to numpy")
            if kwargs.get("generator") is not None:
                raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
            if name in WAITS or (name in FROM_HOST and not torch.is_tensor(args[-1])):
                self.wait(name)
        if name == "copy_" and self.place(args[1]) != place:
            self.wait("a copy")
        result = func(*args, **kwargs)
        return (
            result
            if name.startswith(("_foreach", "_fused")) and name.endswith("_")
            else self.mark(result, place)
        )

    def differentiate(self, func, args, kwargs):
        """The mode stays on in the backward pass. Gradients lie where their tensors do."""
        engine, before = torch.autograd._engine_run_backward, self.backward

        def within(*rest, **options):
            with self:
                return engine(*rest, **options)

        self.backward = max(map(self.place, tensors_in(args)), key=str)
        try:
            with mock.patch.object(torch.autograd, "_engine_run_backward", within):
                results = func(*args, **kwargs)
        finally:
            self.backward = before
        for result, tensor in zip(results or (), tensors_in(args[1:2]), strict=False):
            self.mark(result, self.place(tensor))
        return results

    def launch(self, call, device):
        assert {self.place(t) for t in tensors_in(call.inputs, call.outputs)} == {device}
        assert native.KERNELS[call.sizes[0]] not in ("loss", "moments") and not call.sizes[12], (
            "only a CPU has those"
        )
        self.launches += 1
        native.module().run_cpu(call.sizes, call.addresses(), native.simd_level(), 1)


@contextlib.contextmanager
def fake_gpus():
    mode = FakeGPUs()
    cuda = {
        "device_count": lambda: 2,
        "current_device": lambda: 0,
        "get_device_name": lambda device: "a fake GPU",
        "get_device_capability": lambda device: (8, 6),
        "synchronize": lambda device=None: mode.wait("synchronize"),
        "is_current_stream_capturing": lambda: False,
    }
    ours = {"run": mode.launch, "limits": lambda device: (108, 163 << 10, 2**31 - 1)}
    ours |= {"trouble": lambda device: None, "_checked": set(), "kept": _cuda.kept.__wrapped__}
    doctor = mock.patch("pyncontrol._cli.doctor.cuda_trouble", lambda gpu: _cuda.trouble(gpu))
    with mock.patch.multiple(torch.cuda, **cuda), mock.patch.multiple(_cuda, **ours), doctor, mode:
        yield mode
