"""Builds the CUDA source for the CPU under AddressSanitizer, and sends it the library's calls."""

import os
import subprocess
from pathlib import Path

import numpy as np
import torch

from pyncontrol._backend import cuda, native

HERE = Path(__file__).parent
# Multiprocessors, bytes of shared memory, and the largest grid. The last is no real device: its
# grid makes every block take many tasks.
DEVICES = {
    "sm_75": (40, 64 << 10, 2**31 - 1),
    "sm_80": (108, 163 << 10, 2**31 - 1),
    "sm_90": (132, 227 << 10, 2**31 - 1),
    "tiny": (1, 163 << 10, 2),
}


def build(folder):
    source = Path(os.environ.get("PYNCONTROL_SIM_SOURCE", HERE.parents[1] / "csrc"))
    program = folder / "simulator"
    flags = ["-std=c++17", "-Og", "-w", "-fsanitize=address", f"-I{HERE}", f"-I{source}"]
    flags.append("-Dalways_inline=")  # forced inlining would triple the time to build
    files = [source / "cuda/launch.cu", HERE / "fibres.cpp", HERE / "main.cpp"]
    subprocess.run(
        [os.environ.get("CXX", "c++"), *flags, "-x", "c++", *files, "-o", program], check=True
    )
    return program


class Simulator:
    """Has the `limits` and `run` of pyncontrol._backend.cuda."""

    def __init__(self, program, device, reverse):
        self.program, self.device, self.reverse = program, DEVICES[device], reverse
        self.variants = set()

    def limits(self, device):
        return self.device

    def run(self, call, device):
        assert native.KERNELS[call.sizes[0]] not in ("loss", "moments", "step"), (
            "only a CPU has those"
        )
        assert call.outputs[3] is None, "and that result"
        plan, tensors = cuda.plan(call.sizes, self.device), [*call.inputs, *call.outputs]
        self.variants.add((plan.width, plan.on_chip, plan.part < call.sizes[3]))
        head = [*self.device, self.reverse, *call.sizes]
        head += [0 if t is None else t.nbytes for t in tensors]
        data = [
            np.array(head, np.int64),
            *(t.detach().numpy() for t in call.inputs if t is not None),
        ]
        done = subprocess.run(
            [self.program],
            input=b"".join(part.tobytes() for part in data),
            capture_output=True,
            env={**os.environ, "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0"},
        )
        assert done.returncode == 0, done.stderr.decode()[:3000]
        results = bytearray(done.stdout)
        for out in (t for t in call.outputs if t is not None):
            out.copy_(torch.frombuffer(results[: out.nbytes], dtype=out.dtype).view_as(out))
            results = results[out.nbytes :]
