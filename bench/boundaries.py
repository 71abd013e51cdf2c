"""Textbook boundary problems: python bench/boundaries.py [NAME ...] [--marching]

Each is solved by marching and by an operator. With --marching, the docs keep the operators' cells.
"""

import argparse
import statistics
import sys
import warnings

from common import ROOT, figure, publish, published_rows, remembered, table

import pyncontrol as pc
from pyncontrol._cli.references import unseen

sys.path.append(str(ROOT / "tests"))
import boundary_cases as cases

MEMBERS = 20


def measure(name: str, kept: list[str]) -> list[str]:
    case = cases.case(name)
    marched = pc.march(case.problem, coefficients=case.member, progress=False)
    row = [figure(100 * cases.error(case, marched, case.member), 2)]
    if kept:
        return row + kept
    g = unseen(case.problem, MEMBERS, 0)
    g, operator = g["u"] if isinstance(g, dict) else g, pc.train(case.problem, progress=False)
    solution = operator.solve(coefficients=g.coefficients)
    members = [{n: float(c[k]) for n, c in g.coefficients.items()} for k in range(MEMBERS)]
    errors = [cases.error(case, solution, member, k) for k, member in enumerate(members)]
    still = [cases.error(case, lambda x, t: g(x), member, k) for k, member in enumerate(members)]
    return [*row, operator.chart, *(figure(100 * statistics.mean(e), 2) for e in (errors, still))]


warnings.simplefilter("ignore", pc.AccuracyWarning)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", default=list(cases.MAKERS))
parser.add_argument("--marching", action="store_true")
arguments = parser.parse_args()
found = {name: row for name, *row in published_rows("accuracy.md", "boundaries")}
for name in arguments.names:
    found[name] = measure(name, found[name][1:] if arguments.marching else [])
    print(name, remembered("boundaries", {name: found[name]})[name], flush=True)
header = ["Problem", "Marching: error, %", "Chart", "Operator: error, %", "Returning g, %"]
rows = [[name, *found[name]] for name in cases.MAKERS if name in found]
publish("accuracy.md", "boundaries", table(header, rows))
