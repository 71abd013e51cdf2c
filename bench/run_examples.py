"""Runs the examples for their errors and pictures: python bench/run_examples.py [NAME ...]"""

import subprocess
import sys

from common import ROOT, publish, published_rows, table

rows = dict(published_rows("accuracy.md", "examples"))
for path in sorted(p for p in (ROOT / "examples").glob("*.py") if p.stem != "checking"):
    if path.stem in sys.argv[1:] or not sys.argv[1:]:
        picture = ROOT / "docs" / "gallery" / f"{path.stem}.png"
        output = subprocess.check_output([sys.executable, path, "--picture", picture], text=True)
        rows[f"[{path.name}](../examples/{path.name})"] = "<br>".join(
            line.partition(";")[0] for line in output.splitlines()
        )
        publish("accuracy.md", "examples", table(["Example", "Result"], sorted(rows.items())))
