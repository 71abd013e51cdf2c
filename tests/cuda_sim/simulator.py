"""Builds the CUDA source for the CPU under AddressSanitizer, and sends it the library's calls."""

import os
import subprocess
from pathlib import Path

import numpy as np
import torch

HERE = Path(__file__).parent
# Multiprocessors, bytes of shared memory, and the largest grid. The last is no real device: its
# grid makes every block take many tasks.
DEVICES = {
    "sm_75": (40, 64 << 10, 2**31 - 1),
    "sm_90": (132, 227 << 10, 2**31 - 1),
    "tiny": (1, 64 << 10, 2),
}


def build(folder):
    source = Path(os.environ.get("PYNCONTROL_SIM_SOURCE", HERE.parents[1] / "csrc"))
    program = folder / "simulator"
    flags = ["-std=c++17", "-O1", "-fsanitize=address", f"-I{HERE}", f"-I{source}"]
    flags.append("-Dalways_inline=")  # forced inlining would triple the time to build
    files = [source / "cuda/launch.cu", HERE / "fibres.cpp", HERE / "main.cpp"]
    subprocess.run(
        [os.environ.get("CXX", "c++"), *flags, "-x", "c++", *files, "-o", program], check=True
    )
    return program


class Simulator:
    """Has the `plan` and `run` of pyncontrol.kernels._cuda."""

    def __init__(self, program, device, reverse):
        self.program, self.head = program, [*DEVICES[device], int(reverse)]
        self.variants = set()

    def _exchange(self, call):
        tensors = [*call.inputs, *call.outputs] or [None] * 15
        head = [*self.head, *call.sizes, *(0 if t is None else t.nbytes for t in tensors)]
        data = [np.array(head, np.int64), *(t.numpy() for t in call.inputs if t is not None)]
        done = subprocess.run(
            [self.program],
            input=b"".join(part.tobytes() for part in data),
            capture_output=True,
            env={**os.environ, "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0"},
        )
        assert done.returncode == 0, done.stderr.decode()[:3000]
        size, width, on_chip = np.frombuffer(done.stdout[:24], np.int64).tolist()
        return (size, width, bool(on_chip)), bytearray(done.stdout[24:])

    def plan(self, call, device):
        return self._exchange(call._replace(inputs=[], outputs=[]))[0]

    def run(self, call, device, workspace_bytes=0):
        plan, data = self._exchange(call)
        self.variants.add(plan[1:])
        for out in (t for t in call.outputs if t is not None):
            out.copy_(torch.frombuffer(data[: out.nbytes], dtype=out.dtype).view_as(out))
            data = data[out.nbytes :]
