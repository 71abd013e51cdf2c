"""Shows that the simulator can fail: plants a fault in a copy of the source, and runs its tests.

python tests/cuda_sim/mutate.py
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
FAULTS = {
    "a barrier removed": ("gram.cuh", "__syncthreads();  // and used up", ""),
    "a barrier removed from the pullback": (
        "pullback.cuh",
        "__syncthreads();  // and may be overwritten",
        "",
    ),
    "a bounds check broken": (
        "pointwise.cuh",
        "if (n < call.points) body",
        "if (n <= call.points) body",
    ),
}

for name, (file, good, bad) in FAULTS.items():
    with tempfile.TemporaryDirectory() as folder:
        source = Path(shutil.copytree(ROOT / "csrc", Path(folder, "csrc")))
        text = (source / "cuda" / file).read_text()
        assert text.count(good) == 1, f"{file} no longer has {good!r}"
        (source / "cuda" / file).write_text(text.replace(good, bad))
        done = subprocess.run(
            [sys.executable, "-m", "pytest", "-x", "-q", "-m", "cuda_sim", "--tb=short"],
            cwd=ROOT,
            env={**os.environ, "PYNCONTROL_SIM_SOURCE": str(source)},
            capture_output=True,
            text=True,
        )
    reasons = [line[1:].strip() for line in done.stdout.splitlines() if line.startswith("E ")]
    if "1 failed" not in done.stdout:
        sys.exit(f"{name}: NOT caught")
    print(f"{name}: caught, with {next((r for r in reasons if 'ERROR' in r), reasons[0])[:120]}")
