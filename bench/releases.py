"""Whole jobs against an earlier release: python bench/releases.py FOLDER [JOB ...]

Install the release first, from a checkout of its commit: pip install --no-deps --target FOLDER .
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from common import ROOT, figure, hardware, publish, remembered, table
from jobs import JOBS

TURNS = {"burgers": 2, "heat": 4, "kernels": 10}  # each release's best time counts


def run(job: str, folder: Path) -> dict[str, list[float]]:
    command = [sys.executable, ROOT / "bench" / "jobs.py", job]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return json.loads(subprocess.check_output(command, env=environment))


for job in sys.argv[2:] or JOBS:
    turns = [[run(job, f) for f in (Path(sys.argv[1]), ROOT)] for _ in range(TURNS.get(job, 1))]
    remembered(
        "releases",
        {
            name: [n for side in zip(*turns, strict=True) for n in min(r[name] for r in side)]
            for name in turns[0][0]
        },
    )
rows = [
    [
        name,
        figure(before),
        figure(now),
        f"**{before / now:.1f} ×**",
        *("–" if error is None else figure(100 * error, 2) for error in (old_error, new_error)),
    ]
    for name, (before, old_error, now, new_error) in remembered("releases", {}).items()
]
header = ["Job", "Release, s", "Now, s", "Ratio", "Release's error, %", "Error now, %"]
publish("benchmarks.md", "releases", f"{hardware()}.\n\n{table(header, rows)}")
