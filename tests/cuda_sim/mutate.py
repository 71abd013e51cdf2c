"""Shows that the simulator can fail: plants a fault in a copy of the source, and runs its tests.

python tests/cuda_sim/mutate.py [WORD ...]
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
BARRIER = "__syncthreads();  // and "
# The file under csrc/cuda, what is right, what replaces it, and the tests that must notice.
FAULTS = {
    "gram, a barrier": ("gram.cuh", f"{BARRIER}used up", "", "test_kernels"),
    "the point kernels, a bound": (
        "pointwise.cuh",
        "(n < call.points) body",
        "(n <= call.points) body",
        "test_kernels",
    ),
    "pullback, a barrier": ("pullback.cuh", f"{BARRIER}may be overwritten", "", "test_gradients"),
    "parts, a bound": ("thread.cuh", "neuron < whole_width", "neuron <= whole_width", "53"),
    "residual by parts, the loss": ("residual.cuh", "if (!part.first) loss", "loss", "53"),
    "taylor, a bound": ("pointwise.cuh", "shape.width && part.has(i)", "shape.width", "taylor"),
    "mixture, a stride": (
        "mixture.cuh",
        "(b * rows + row)",
        "(b + row)",
        "test_kernels and mixture",
    ),
    "mixture's pullback, a slot": ("mixture.cuh", "s[at.one] = 1;", "", "gradients and mixture"),
    "terms, a stride": ("terms.cuh", "right + n * columns", "right + n * rows", "test_terms"),
}

for name, (file, good, bad, tests) in FAULTS.items():
    if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
        continue
    with tempfile.TemporaryDirectory() as folder:
        source = Path(shutil.copytree(ROOT / "csrc", Path(folder, "csrc")))
        text = (source / "cuda" / file).read_text()
        assert text.count(good) == 1, f"{file} no longer has {good!r}"
        (source / "cuda" / file).write_text(text.replace(good, bad))
        arguments = ["tests/kernels/test_cuda_sim.py", "-x", "-q", "-k", tests, "--tb=short"]
        done = subprocess.run(
            [sys.executable, "-m", "pytest", *arguments],
            cwd=ROOT,
            env={**os.environ, "PYNCONTROL_SIM_SOURCE": str(source)},
            capture_output=True,
            text=True,
        )
    reasons = [line[1:].strip() for line in done.stdout.splitlines() if line.startswith("E ")]
    if "1 failed" not in done.stdout:
        sys.exit(f"{name}: NOT caught")
    reason = next((r for r in reasons if "ERROR" in r), reasons[0])
    print(f"{name}: caught, with {reason[:120]}", flush=True)
