"""How the kernels scale with threads, points, batch and dimension: python bench/scaling.py"""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

import torch
from common import figure, hardware, peak_megabytes, publish, race, remembered, table
from kernels import WORKS, Case, ours

USUAL = Case(batch=8)
SIZES = {
    "N = 4096, 8 θ, d = 10": USUAL,
    "N × 10": USUAL._replace(points=40960),
    "batch × 10": USUAL._replace(batch=80),
    "d × 10": USUAL._replace(dim=100),
}


def bound(work: str, case: Case, threads: int) -> Callable[[], object]:
    function, inputs = ours(work, case), case.inputs("cpu")

    def run() -> object:
        torch.set_num_threads(threads)
        return function(*inputs)

    return run


def speedup(one: Callable[[], object], two: Callable[[], object]) -> float:
    """The median ratio over short turns. Best times would favour one thread on a shared machine,
    since one core is undisturbed more often than two."""
    ratios, end = [], time.perf_counter() + 9
    while time.perf_counter() < end:
        times = race({"one": one, "two": two}, 1, 0.1)
        ratios.append(times["one"] / times["two"])
    return statistics.median(ratios)


def memory(work: str, size: str) -> float:
    """In a process of its own, as a peak never comes down."""
    done = subprocess.run([sys.executable, __file__, work, size], capture_output=True, check=True)
    return json.loads(done.stdout)


def main() -> None:
    speedups, sizes = [], [[size] for size in SIZES]
    for work in WORKS:
        row = [work]
        for case in (Case(), Case(batch=1), Case(batch=1, points=40960)):
            row.append(f"{speedup(bound(work, case, 1), bound(work, case, 2)):.2f} ×")
        speedups.append(row)
        times = race({size: bound(work, case, 2) for size, case in SIZES.items()}, 3, 1.0)
        for line, (size, taken) in zip(sizes, times.items(), strict=True):
            ratio = taken / next(iter(times.values()))
            line.append(f"{figure(1e3 * taken)} ms ({ratio:.1f} ×), {memory(work, size):,.0f} MB")
    remembered("scaling", {"hardware": hardware(), "threads": speedups, "sizes": sizes})
    header = ["Two threads against one", "16 θ", "one θ", "one θ, N × 10"]
    publish(
        "benchmarks.md", "scaling", f"{table(header, speedups)}\n\n{table(['Size', *WORKS], sizes)}"
    )


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        run, before = bound(sys.argv[1], SIZES[sys.argv[2]], 2), peak_megabytes()
        run()
        print(peak_megabytes() - before)
