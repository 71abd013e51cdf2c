"""The examples and the code in the README and the tutorial, each at a tenth of the effort."""

import functools
import re
import runpy
import sys

import pytest
from helpers import ROOT

import pyncontrol as pc

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize(
    "name", sorted(p.name for p in EXAMPLES.glob("*.py") if p.stem != "checking")
)
def test_example(name, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(EXAMPLES / name))  # exits if its error is too large
    assert capsys.readouterr().out.startswith("error ")


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_manual_runs(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pc, "train", functools.partial(pc.train, effort=0.1))
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    (tmp_path / "page.py").write_text("\n".join(blocks), "utf-8")
    solution = runpy.run_path("page.py")["solution"]
    assert solution.error_estimate(solution.problem.horizon).max() < 0.1
