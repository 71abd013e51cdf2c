"""Registers, spills and shared memory of each CUDA kernel: python bench/ptxas_report.py

It compiles as the build does, and needs nvcc but no GPU. It fails if a kernel that the paper's
three models use in float32 spills on sm_80 or sm_90.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from common import ROOT, publish, table

ARCHITECTURES = ("sm_80", "sm_90")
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", action="store_true", help="rewrite the table in docs/cuda.md")
    parser.add_argument("--log", type=Path, help="of a verbose build with CUDAFLAGS=-Xptxas=-v")
    arguments = parser.parse_args()
    log = arguments.log.read_text() if arguments.log else compile_log()
    kernels: dict[tuple[str, str, str], dict[str, re.Match[str]]] = {}
    for entry in ENTRY.finditer(log):
        variant = {"0": "any width", None: ""}.get(entry["width"], f"width {entry['width']}")
        variant += ", off chip" * (entry["on_chip"] == "0")
        key = (entry["name"], "float32" if entry["type"] == "f" else "float64", variant)
        kernels.setdefault(key, {})[entry["architecture"]] = entry

    rows, papers, faults = [], [], []
    for key, found in sorted(kernels.items()):
        entries = [found[architecture] for architecture in ARCHITECTURES]
        spills = [int(e["stores"]) + int(e["loads"]) for e in entries]
        static = [(re.findall(r"(\d+) bytes smem", e["rest"]) or ["0"])[0] for e in entries]
        columns = [[e["registers"] for e in entries], spills, [e["stack"] for e in entries], static]
        rows.append([*key, *(" / ".join(map(str, column)) for column in columns)])
        if key[1] == "float32" and key[2] in ("", "width 10", "width 12"):
            papers.append(rows[-1])
            faults += [key] * any(spills)
    header = ["Kernel", "Dtype", "Variant", "Registers", "Spilled bytes", "Stack", "Static shared"]
    print(f"{' / '.join(ARCHITECTURES)}\n{table(header, rows)}")
    if arguments.docs:
        publish("cuda.md", "ptxas", table(header, papers))
    if len(papers) != 10 or faults:
        sys.exit(f"expected 10 kernels with no spills; found {len(papers)}, and spills in {faults}")


if __name__ == "__main__":
    main()
