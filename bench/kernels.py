"""The kernels against their peers: python bench/kernels.py [--table defaults] [--device cuda]

Needs the `bench` extra. Writes bench/results/kernels-DEVICE.json, the table in
docs/benchmarks.md and the plot docs/kernels-DEVICE.png.
"""

import argparse
import os
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import peers
import torch
from common import ROOT, figure, hardware, publish, race, remembered, table
from matplotlib.figure import Figure

import pyncontrol as pc
from pyncontrol._backend import native

WORKS = ("residual", "jet+jacobian", "gram")


class Case(NamedTuple):
    dim: int = 10
    width: int = 12
    depth: int = 5
    equation: peers.Equation = peers.HEAT
    points: int = 4096
    batch: int = 16
    dtype: torch.dtype = torch.float32

    def model(self) -> pc.ResNet:
        kind = ("tanh", "dirichlet") if self.equation.second_order else ("relu", "periodic")
        return pc.ResNet(pc.Box(0, 1, self.dim), self.width, self.depth, *kind)

    def inputs(self, device: str) -> list[torch.Tensor]:
        rng, m = torch.Generator().manual_seed(0), self.model().num_parameters
        theta, v = torch.randn(2, self.batch, m, generator=rng) / max(self.width, self.dim) ** 0.5
        spread = 0.98 if self.dim < 50 else 0.4  # else α underflows, and denormals are timed
        x = 0.5 + spread * (torch.rand(self.points, self.dim, generator=rng) - 0.5)
        return [part.to(device, self.dtype, copy=True) for part in (theta, v, x)]

    def flops(self, work: str) -> float:
        """Per θ: the multiply-adds of the kernels' sweeps, and of one whole triangle for G."""
        m, hidden = self.model().num_parameters, (self.depth - 1) * self.width**2
        tangents = self.equation.second_order * min(self.dim, self.width)
        zeros = (tangents > 2 and hidden > 0) * self.width * tangents * (tangents - 1) / 2
        jet = 2 * m + tangents * hidden - zeros
        rest = {
            "residual": 2 * m,
            "jet+jacobian": m + hidden + m / 2,
            "gram": m * (m + 1) / 2 + m,
        }[work]
        return 2 * self.points * (jet + rest)


CASES = {
    "heat": Case(),
    "transport": Case(depth=4, equation=peers.TRANSPORT),
    "Allen–Cahn": Case(2, 10, 3, peers.ALLEN_CAHN),
    "width 19": Case(width=19, batch=4),
    "width 64": Case(width=64, depth=2, batch=2),
    "dimension 100": Case(dim=100, batch=2),
    "float64": Case(dtype=torch.float64, batch=8),
    "256 points": Case(points=256, batch=64),
}
DEFAULTS = {
    "1-D, 48 × 1": Case(1, 48, 1),
    "2-D, 256 × 1": Case(2, 256, 1, batch=4),
    "6-D, 384 × 1": Case(6, 384, 1, batch=2),
    "10-D, 16 × 2": Case(10, 16, 2),
    "Allen–Cahn, 512 × 1": Case(2, 512, 1, peers.ALLEN_CAHN, batch=2),
    "10-D, 64 × 2": CASES["width 64"],
}
TABLES = {"kernels": CASES, "defaults": DEFAULTS}


def ours(work: str, case: Case) -> Callable[..., tuple[Any, ...]]:
    model, pde, k = case.model(), pc.PDE(case.equation.text), pc.kernels

    def both(theta: Any, v: Any, x: Any) -> tuple[Any, ...]:
        value, gradient, laplacian = k.jet(model, theta, x)
        return value, gradient, k.jacobian(model, theta, x), laplacian

    return {
        "residual": lambda theta, v, x: k.residual(model, pde, theta, v, x),
        "jet+jacobian": both,
        "gram": lambda theta, v, x: k.gram(model, pde, theta, x),
    }[work]


def check(name: str, found: tuple[Any, ...], expected: tuple[Any, ...]) -> None:
    """The first and the last θ of each result."""
    for theirs, mine in zip(found, expected, strict=False):
        for b in (0, -1):
            other = theirs[b] if torch.is_tensor(theirs[b]) else torch.tensor(np.array(theirs[b]))
            gap = (other.cpu() - mine[b].cpu()).norm() / mine[b].cpu().norm()
            if not gap < (2e-3 if mine.dtype == torch.float32 else 1e-9):
                raise SystemExit(f"{name} disagrees with pyncontrol by {gap:.1e}")


def peak_work(case: Case, device: str) -> tuple[Callable[[], object], float]:
    """Work at the peak rate, and its flops. On a GPU, a large matrix product stands in."""
    if device != "cpu":
        matrix = torch.ones(8192, 8192, device=device, dtype=case.dtype)
        return lambda: matrix @ matrix, 2 * 8192**3
    options = native.simd_level(), case.dtype == torch.float64, 5_000_000, torch.get_num_threads()
    return lambda: native.module().burn(*options), native.module().burn(*options)


def on_avx2(work: Callable[[], object]) -> Callable[[], object]:
    return mock.patch.dict(os.environ, PYNCONTROL_SIMD="avx2")(work)


def measure(name: str, work: str, device: str) -> dict[str, Any]:
    case = (CASES | DEFAULTS)[name]
    inputs, mine = case.inputs(device), ours(work, case)
    arrays = peers.jax_arrays(inputs, device)
    expected, (burn, burnt) = mine(*inputs), peak_work(case, device)
    contenders = {"pyncontrol": lambda: mine(*inputs), "peak": burn}
    for peer, candidates in peers.PEERS.items():
        given, runs = arrays if "JAX" in peer else inputs, {}
        for label, function in candidates(work, case.model(), case.equation).items():
            check(f"{peer}, {label}", function(*given), expected)
            runs[label] = lambda function=function, given=given: function(*given)
        heat = race(runs, 1) if len(runs) > 1 else dict.fromkeys(runs, 0.0)
        contenders[peer] = runs[min(heat, key=heat.__getitem__)]
    del expected
    if name == "heat" and device == "cpu" and pc.build_info()["simd"] == "avx512":
        contenders["avx2"] = on_avx2(contenders["pyncontrol"])
    if (name, work) == ("heat", "gram"):  # what a tuned library gets out of the machine just now
        square = torch.ones(2048, 2048, device=device)
        contenders["matmul"] = lambda: [square @ square for _ in range(2)]
    times = race(contenders, rounds := 12 if name == "heat" or work == "residual" else 2)
    peak = burnt / times.pop("peak")
    extra = {"matmul": 4 * 2048**3 / times.pop("matmul") / peak} if "matmul" in times else {}
    # The clock changes from second to second, so the share has a race of its own, in short turns.
    own = race({who: contenders[who] for who in ("pyncontrol", "peak")}, 8 * rounds, 0.03)
    share = case.flops(work) * case.batch / own["pyncontrol"] / (burnt / own["peak"])
    milliseconds = {who: 1e3 * time / case.batch for who, time in times.items()}
    print(name, work, milliseconds, flush=True)
    return {"ms": milliseconds, "peak": peak, "share": share} | extra


def report(results: dict[str, Any], title: str, device: str) -> None:
    rows, ratios = [], {work: {} for work in WORKS}
    for name in TABLES[title]:
        for who, label in (("pyncontrol", name), ("avx2", f"{name}, ours on AVX2")):
            for work in WORKS:
                entry = results.get(f"{name}: {work}", {"ms": {}})
                if who in (ms := entry["ms"]):
                    ratios[work][label] = min(ms[peer] for peer in peers.PEERS) / ms[who]
                    share = f"{100 * entry['share'] * ms['pyncontrol'] / ms[who]:.0f} %"
                    times = [figure(ms[key]) for key in (who, *peers.PEERS)]
                    automatic = min(ms["torch autograd"], ms["JAX + folx"]) / ms[who]
                    both = [f"**{ratios[work][label]:.1f} ×**", f"{automatic:.1f} ×"]
                    rows.append([label, work, *times, *both, share])
    header = ["Case", "Work", "pyncontrol", *peers.PEERS, "Ratio", "Automatic", "Of peak"]
    note = f"{results['hardware']}."
    if heat := results.get("heat: gram"):
        note += f" Measured peak: {heat['peak'] / 1e9:.0f} GFLOP/s in float32. In turns with heat's"
        note += " `gram`, torch's own product of 2048 × 2048 matrices reached "
        note += f"{100 * heat['matmul']:.0f} % of it."
    publish("benchmarks.md", f"{title}-{device}", f"{note}\n\n{table(header, rows)}")
    if title != "kernels":
        return

    plot = Figure((11, 3.4), layout="constrained")
    for axis, work in zip(plot.subplots(1, 3, sharey=True), WORKS, strict=True):
        axis.bar_label(axis.barh(list(ratios[work]), list(ratios[work].values())), fmt=" %.1f")
        axis.set(title=work, xlabel="times faster than the fastest peer", xmargin=0.15)
    axis.invert_yaxis()
    plot.savefig(ROOT / "docs" / f"kernels-{device}.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--table", default="kernels", choices=TABLES)
    parser.add_argument("--only", nargs="+", choices=[*CASES, *DEFAULTS])
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    if hasattr(os, "sched_setaffinity"):  # JAX takes as many threads as it has cores
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: arguments.threads])
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    device, results = arguments.device, {}
    for name in arguments.only or TABLES[arguments.table]:
        fresh = {f"{name}: {work}": measure(name, work, device) for work in WORKS}
        results = remembered(f"{arguments.table}-{device}", fresh | {"hardware": hardware(device)})
    report(results, arguments.table, device)


if __name__ == "__main__":
    main()
