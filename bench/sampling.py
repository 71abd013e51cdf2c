"""Samples per second: python bench/sampling.py [--bulk] [--folder SCRATCH]

Rates are of whole jobs, with their files, but without the one fit of the balls' centres: each
job's shards are removed and made again. --bulk instead runs 200,000 heat samples from nothing.
"""

import argparse
import dataclasses
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import peers
from common import figure, hardware, peak_megabytes, publish, race, remembered, seconds, table
from kernels import CASES

import pyncontrol as pc

_CAHN = pc.problems.allen_cahn()
PROBLEMS = {
    "transport": pc.problems.transport(),
    "heat": pc.problems.heat(),
    "Allen–Cahn": dataclasses.replace(_CAHN, model=pc.ResNet(_CAHN.model.box, 10, 3)),
}
ROWS = {
    f"{name}, {word} G": (name, word == "with") for name in PROBLEMS for word in ("without", "with")
}


def remake(problem: pc.Problem, folder: Path, count: int, gram: bool) -> float:
    for shard in folder.glob("shard-*"):
        shard.unlink()
    return seconds(lambda: pc.sample(problem, folder, count=count, gram=gram, progress=False))


def rates(name: str, gram: bool, scratch: Path) -> dict[str, float]:
    problem, case, count = PROBLEMS[name], CASES[name], 512 if gram else 4096
    folder = scratch / f"{name}-{gram}"
    pc.sample(problem, folder, count=count, gram=gram, progress=False)
    theta, v, x = case.inputs("cpu")
    model, pde = case.model(), problem.pde

    def bare() -> None:
        """As many θ as the job: a shorter run would meet the machine's quiet spells more often."""
        for _ in range(count // len(theta)):
            if gram:
                pc.kernels.gram(model, pde, theta, x)
            else:
                pc.kernels.residual(model, pde, theta, v, x)

    turns = [(remake(problem, folder, count, gram), seconds(bare)) for _ in range(5)]
    job, kernel = (count / min(times) for times in zip(*turns, strict=True))
    # With v = 0, the residual's slope is -p and its loss is q. The peer writes no files.
    theirs = peers.autograd("gram" if gram else "residual", model, case.equation)
    work = {name: functools.partial(peer, theta[:4], 0 * v[:4], x) for name, peer in theirs.items()}
    return {"job": job, "kernel": kernel, "autograd": 4 / min(race(work, 3).values())}


def rank_rate(ranks: int, folder: Path) -> float:
    """From the times at which shards were written, which leaves out the start of Python."""
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    job = ["-m", "pyncontrol", "sample", "heat", "--count", "8192", "--out", str(folder), "--quiet"]
    for shard in folder.glob("shard-*"):
        shard.unlink()
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    subprocess.run(
        [*launcher, "--master-addr=127.0.0.1", *job],
        env=environment,
        check=True,
        capture_output=True,
    )
    times = sorted(path.stat().st_mtime for path in folder.glob("shard-*"))
    return 128 * (len(times) - ranks) / (times[-1] - times[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bulk", action="store_true")
    parser.add_argument("--only", default="", help="rows whose name has this; or ranks")
    parser.add_argument("--folder", help="where to write; by default the temporary folder")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        scratch = Path(name)
        if arguments.bulk:
            before = peak_megabytes()
            taken = seconds(lambda: pc.sample(PROBLEMS["heat"], scratch, count=200_000))
            size = sum(path.stat().st_size for path in scratch.iterdir()) / 1e9
            text = f"200,000 heat samples without G took {taken:.0f} s and wrote {size:.2f} GB. "
            text += f"Peak memory was {peak_megabytes():.0f} MB, of which "
            text += f"{before:.0f} MB was there before the job."
            publish("benchmarks.md", "bulk", remembered("sampling", {"bulk": text})["bulk"])
            return
        for label, (problem, gram) in ROWS.items():
            if arguments.only in label:
                job, kernel, peer = rates(problem, gram, scratch).values()
                shares = [f"{job / peer:.1f} ×", f"{100 * job / kernel:.0f} %"]
                remembered("sampling", {label: [figure(job), figure(peer), *shares]})
        if arguments.only in "ranks":
            remembered("sampling", {"ranks": [rank_rate(n, scratch / "ranks") for n in (1, 2)]})
    results = remembered("sampling", {"hardware": hardware()})
    header = ["Samples per second", "pyncontrol", "torch autograd", "Ratio", "Of the bare kernel"]
    text = table(header, [[label, *results[label]] for label in ROWS if label in results])
    if "ranks" in results:
        one, two = results["ranks"]
        text += f"\n\nOne-thread ranks on heat: one makes {one:.0f} samples a second "
        text += f"and two make {two:.0f}, which is {two / one:.2f} ×."
    publish("benchmarks.md", "sampling", f"{results['hardware']}.\n\n{text}")


if __name__ == "__main__":
    main()
