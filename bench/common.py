"""Timing, and writing results to JSON and into the docs' tables."""

import json
import platform
import re
import resource
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

import pyncontrol as pc

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "bench" / "results"


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def race(
    contenders: Mapping[str, Callable[[], object]], rounds: int = 5, turn: float = 0.25
) -> dict[str, float]:
    """Each one's best time. They take turns of `turn` seconds, so that all see the same machine."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, work in contenders.items():
            time.sleep(0.03)  # the last one's threads stop spinning
            spent = 0.0
            while spent < turn:
                spent += (taken := seconds(work))
                best[name] = min(best[name], taken)
    return best


def slopes(u: Callable[[torch.Tensor], torch.Tensor], x: torch.Tensor) -> torch.Tensor:
    """Returns u's derivative at each point along a random direction of its own, by differences.
    Their mean square estimates that of the gradient."""
    rng, step = torch.Generator().manual_seed(0), 1e-3 * x.std(-2, keepdim=True).mean()
    moves = step * torch.randn(x.shape, generator=rng, dtype=x.dtype) / x.shape[-1] ** 0.5
    return (u(x + moves) - u(x - moves)) * x.shape[-1] ** 0.5 / (2 * step)


def peak_megabytes() -> float:
    status = Path("/proc/self/status")  # Linux's getrusage would include the parent process's peak
    if status.exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def hardware(device: str = "cpu") -> str:
    cpus = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    info, name = pc.build_info(), found[1] if found else platform.machine()
    name = name if device == "cpu" else f"{torch.cuda.get_device_name(device)} with {name}"
    return f"{name}, {info['threads']} threads, {info['simd']}, torch {info['torch']}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def figure(value: float, digits: int = 3) -> str:
    """Rounded, and without an exponent where that reads well."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 1000 else f"{rounded:g}"


def remembered(name: str, fresh: Mapping[str, Any]) -> dict[str, Any]:
    """Adds results to bench/results/NAME.json, and returns all that it holds."""
    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / f"{name}.json"
    results = (json.loads(path.read_text()) if path.exists() else {}) | dict(fresh)
    path.write_text(json.dumps(results, indent=1) + "\n")
    return results


def publish(page: str, name: str, text: str) -> None:
    """Prints the text, and puts it between the page's markers <!-- NAME --> and <!-- end -->."""
    print(text, flush=True)
    path = ROOT / "docs" / page
    before, marker, rest = path.read_text("utf-8").partition(f"<!-- {name} -->\n")
    if marker:
        path.write_text(f"{before}{marker}{text}\n{rest[rest.index('<!-- end -->') :]}", "utf-8")


def published_rows(page: str, name: str) -> list[list[str]]:
    """The rows of a table in the docs, so that a run of some cases can keep the others'."""
    text = (ROOT / "docs" / page).read_text("utf-8").partition(f"<!-- {name} -->\n")[2]
    lines = text.partition("<!-- end -->")[0].splitlines()
    return [[cell.strip() for cell in line[1:-1].split("|")] for line in lines if "|" in line][2:]
