"""Where a step of an encoder's training spends its time: python bench/step_shares.py [NAME ...]

The native calls are timed in plain rounds. torch's matrix products are timed by its profiler in
other rounds, whose own overhead thus stays out of the step's time. The two kinds take turns, so
that a change in the machine's speed reaches both.
"""

import collections
import functools
import gc
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from common import figure, hardware, publish, remembered, table, timed

import pyncontrol as pc
from pyncontrol._backend import native
from pyncontrol._cli import references
from pyncontrol._offline.loop import ROUND, Loop

NAMES = ("fronts", "basket", "hjb")
NATIVE = {"run_cpu": "Residual", "run_flow": "Rollout", "run_soap": "Optimiser"}
PRODUCTS = (
    "aten::mm",
    "aten::bmm",
    "aten::addmm",
    "aten::addmm_",
    "aten::baddbmm",
    "aten::baddbmm_",
)
ROUNDS = 12  # of each kind


def measure(name: str) -> dict[str, float]:
    """Seconds for one step: all of it, and each part."""
    spent: dict[str, float] = collections.defaultdict(float)
    take_round = Loop._round

    def counted(part: str, work: Callable[..., Any], *arguments: Any) -> None:
        start = time.perf_counter()
        work(*arguments)
        spent[part] += (time.perf_counter() - start) / (ROUNDS * ROUND)

    def watched(loop: Loop, first: int, *rest: Any) -> float:
        if first == 0:  # it warms the caches
            return take_round(loop, first, *rest)
        if first // ROUND % 2 == 0:
            with torch.profiler.profile() as profile:
                loss = take_round(loop, first, *rest)
            events = (event for event in profile.key_averages() if event.key in PRODUCTS)
            seconds = sum(event.self_cpu_time_total for event in events) / 1e6
            spent["Matrix products"] += seconds / (ROUNDS * ROUND)
            return loss
        gc.collect()  # the last profile, which would else be freed during a timed step
        module = native.module()
        calls = {n: functools.partial(counted, p, getattr(module, n)) for n, p in NATIVE.items()}
        with mock.patch.multiple(module, **calls):
            loss, seconds = timed(lambda: take_round(loop, first, *rest))
        spent["Step"] += seconds / (ROUNDS * ROUND)
        return loss

    with mock.patch.object(Loop, "_round", watched):
        problem = references.CASES[name].problem()
        pc.train(problem, chart="encoder", steps=(2 * ROUNDS + 1) * ROUND, progress=False)
    return spent


for name in sys.argv[1:] or NAMES:
    results = remembered("step_shares", {name: measure(name)})
parts, rows = [*NATIVE.values(), "Matrix products"], []
for name, spent in results.items():
    shares = [spent[part] / spent["Step"] for part in parts]
    rows.append(
        [
            name,
            figure(1e3 * spent["Step"], 2),
            *(f"{100 * s:.0f} %" for s in shares),
            f"**{100 * sum(shares):.0f} %**",
        ]
    )
header = ["Problem", "Step, ms", *parts, "Together"]
publish("benchmarks.md", "step-shares", f"{hardware()}.\n\n{table(header, rows)}")
