"""Reading a CSV of a million rows, beside np.loadtxt: python bench/reading.py"""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from common import figure, hardware, publish, race, table

from pyncontrol._problem.initial.data_files import read_samples

ROWS = 1_000_000

with tempfile.TemporaryDirectory() as folder:
    plain, local = Path(folder, "plain.csv"), Path(folder, "local.csv")
    np.savetxt(plain, np.random.default_rng(0).random((ROWS, 3)), "%.9g", ",", header="x,y,u")
    local.write_text(plain.read_text().replace(",", ";").replace(".", ","))
    readers = {
        "`np.loadtxt`": lambda: np.loadtxt(plain, delimiter=","),
        "pyncontrol": lambda: read_samples(plain, 2, "u"),
        "pyncontrol, with semicolons and decimal commas": lambda: read_samples(local, 2, "u"),
    }
    times, rows = race(readers), []
    for name, read in readers.items():
        tracemalloc.start()
        read()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        ratio = times[name] / times["`np.loadtxt`"]
        rows.append([name, figure(times[name], 2), f"{ratio:.1f} ×", figure(peak, 2)])
header = ["Reader", "Seconds", "Ratio", "Peak memory, MB"]
publish("benchmarks.md", "reading", f"{hardware()}.\n\n{table(header, rows)}")
