"""Runs each example in full, for the table in docs/accuracy.md: python bench/run_examples.py"""

import subprocess
import sys

from common import ROOT, publish, table

rows = []
for path in sorted(p for p in (ROOT / "examples").glob("*.py") if p.stem != "checking"):
    output = subprocess.run([sys.executable, path], stdout=subprocess.PIPE, text=True, check=True)
    link = f"[{path.name}](../examples/{path.name})"
    rows.append([link, "<br>".join(output.stdout.splitlines())])
publish("accuracy.md", "examples", table(["Example", "Result"], rows))
