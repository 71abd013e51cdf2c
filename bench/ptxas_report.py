"""Registers, spills and resident warps of the CUDA kernels: python bench/ptxas_report.py

It compiles as the build does, and needs nvcc but no GPU. It fails if a kernel spills in float32 on
sm_80 or sm_90, or if a default model leaves fewer than eight warps on a multiprocessor there.
"""

import argparse
import collections
import math
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from common import ROOT, publish, table

import pyncontrol as pc
from pyncontrol._backend import cuda, native
from pyncontrol._devices import CPU
from pyncontrol._forms import derivative, laplacian

Registers = dict[
    tuple[str, int, bool], dict[str, int]
]  # by kernel, fixed width, and whether on chip
ARCHITECTURES = {"sm_80": (108, 163 << 10, 2**31 - 1), "sm_90": (132, 227 << 10, 2**31 - 1)}
KERNELS = ("jet", "jacobian", "residual", "pullback", "taylor")
MODELS = {
    "1-D, 48 × 1": pc.ResNet(pc.Box(0, 1)),
    "2-D, 256 × 1": pc.ResNet(pc.Box(0, 1, 2)),
    "6-D, 384 × 1": pc.ResNet(pc.Box(0, 1, 6)),
    "10-D, 16 × 2": pc.ResNet(pc.Box(0, 1, 10)),
    "100-D sine, 32 × 1": pc.ResNet(pc.Box(0, 1, 100), envelope="sine"),
    "10-D space, 8 × 1": pc.ResNet(pc.Space(10), 8),
    "100-D space, 8 × 1": pc.ResNet(pc.Space(100)),
    "8-D mixture of 8": pc.GaussianMixture(pc.Space(8)),
    "heat, 12 × 5": pc.problems.heat().model,
    "transport, 12 × 4": pc.problems.transport().model,
    "Allen–Cahn, 512 × 1": pc.problems.allen_cahn().model,
}
ENTRY = re.compile(
    r"Compiling entry function '\w*?\d+(?P<name>[a-z_]+)_kernelI(?P<type>[fd])"
    r"(?:Li(?P<width>\d+)E)?(?:Lb(?P<on_chip>[01])E)?\w+' for '(?P<architecture>\w+)'.*?"
    r"(?P<stack>\d+) bytes stack frame, (?P<stores>\d+) bytes spill stores, (?P<loads>\d+) bytes "
    r"spill loads.*?Used (?P<registers>\d+) registers(?P<rest>[^\n]*)",
    re.DOTALL,
)


def compile_log() -> str:
    with tempfile.TemporaryDirectory() as folder:
        target = f"--generate-code=arch=compute_75,code=[{','.join(ARCHITECTURES)}]"
        flags = ["-std=c++17", "-O3", f"-I{ROOT / 'csrc'}", target, "-Xptxas=-v", "-fatbin"]
        command = ["nvcc", *flags, ROOT / "csrc/cuda/launch.cu", "-o", Path(folder, "kernels")]
        return subprocess.run(command, capture_output=True, text=True, check=True).stderr


def warps(model: pc.ResNet, kernel: str, registers: Registers, architecture: str) -> str:
    """Those resident in float32, marked "p" if the model goes by parts, and "o" if it is off
    chip."""
    sums = (laplacian(model.box.dim),) * (kernel in ("jet", "pullback"))
    sums = (derivative(0, 0, 0, 0),) if kernel == "taylor" else sums
    points = torch.Size((4096, model.box.dim))
    spec, layout = native.Spec(model, sums), native._Layout()
    sizes = native._plan(kernel, spec, 64, points, layout, torch.float32, CPU)[0]
    plan = cuda.plan(sizes, limits := ARCHITECTURES[architecture])
    name = "jacobian" if kernel in ("gram", "tangent") else kernel
    if isinstance(model, pc.GaussianMixture):
        name = "mixture_pullback" if kernel == "pullback" else "mixture"
    used = registers[name, plan.width, plan.on_chip][architecture]
    by_registers = 4 * (16384 // (256 * math.ceil(used / 8)))  # in each quarter of it
    blocks = min(
        (limits[1] + 1024) // (plan.shared_bytes + 1024), by_registers * 32 // plan.threads, 16
    )
    return f"{blocks * plan.threads // 32}{'p' * (plan.part < sizes[3])}{'o' * (not plan.on_chip)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", action="store_true", help="rewrite the tables in docs/cuda.md")
    parser.add_argument("--log", type=Path, help="of a verbose build with CUDAFLAGS=-Xptxas=-v")
    arguments = parser.parse_args()
    registers: Registers = collections.defaultdict(dict)
    faults = []
    for entry in ENTRY.finditer(arguments.log.read_text() if arguments.log else compile_log()):
        if entry["type"] == "f" and entry["architecture"] in ARCHITECTURES:
            key = entry["name"], int(entry["width"] or 0), entry["on_chip"] != "0"
            registers[key][entry["architecture"]] = int(entry["registers"])
            faults += [f"{key} spills"] * bool(int(entry["stores"]) + int(entry["loads"]))
    rows, built = [], sorted(set().union(*registers.values()))
    if not built:
        sys.exit("ptxas reported no kernel")
    for name, model in MODELS.items():
        served = [
            k for k in KERNELS if isinstance(model, pc.ResNet) or k not in ("residual", "taylor")
        ]
        found = {k: [warps(model, k, registers, a) for a in built] for k in served}
        rows.append([name, *(" / ".join(found.get(k, "–")) for k in KERNELS)])
        few = (k for k, pair in found.items() if min(int(n.rstrip("po")) for n in pair) < 8)
        faults += [f"{kernel} has under eight warps on {name}" for kernel in few]
    most = {
        name: max(max(used.values()) for key, used in registers.items() if key[0] == name)
        for name, *_ in sorted(registers)
    }
    text = f"{table(['Model', *KERNELS], rows)}\n\nThe most registers of any variant: "
    text += ", ".join(f"`{name}` {count}" for name, count in most.items()) + "."
    publish("cuda.md", "ptxas" if arguments.docs else "none", text)
    if faults:
        sys.exit("; ".join(faults))


if __name__ == "__main__":
    main()
