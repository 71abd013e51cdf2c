"""Marching against two published solutions: python bench/data_sets.py FOLDER

FOLDER holds burgers_shock.mat and AC.mat, from Maziar Raissi's repository maziarraissi/PINNs (MIT
licence). Marching gets the equation and its initial value; the files serve only to judge it.
"""

import argparse
from pathlib import Path

import numpy as np
from common import figure, hardware, publish, remembered, table
from scipy import io

import pyncontrol as pc

SETS = {
    "burgers_shock.mat": ("-u*u_x + 0.01/pi*u_xx", "-sin(pi*x)", "dirichlet", "t", "usol"),
    "AC.mat": ("1e-4*u_xx + 5*u - 5*u^3", "x^2*cos(pi*x)", "periodic", "tt", "uu"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, rows = parser.parse_args().folder, []
    for name, (equation, g, boundary, time_key, value_key) in SETS.items():
        data = io.loadmat(folder / name)
        x, times, truth = data["x"].ravel(), data[time_key].ravel(), data[value_key].real.T
        problem = pc.Problem(
            pc.PDE(equation), pc.ResNet(pc.Box(-1, 1), boundary=boundary), times[-1]
        )
        solutions = [pc.march(problem, g, seed=seed, progress=False) for seed in range(3)]
        gaps = np.array([[solution(x, t) for t in times] for solution in solutions]) - truth
        sizes, missed = np.linalg.norm(truth, axis=1), np.linalg.norm(gaps, axis=2)
        worst = (missed / sizes).max(1)
        whole = np.linalg.norm(missed, axis=1) / np.linalg.norm(sizes)
        still = np.linalg.norm(truth[:1] - truth[-1:], axis=1) / sizes[-1]
        cells = [", ".join(figure(100 * e, 2) for e in errors) for errors in (worst, whole, still)]
        rows.append([f"`{name}`", f"`{equation}`", *cells])
    remembered("data-sets", {"hardware": hardware(), "rows": rows})
    header = ["File", "F", "Error at the worst time, %", "Over all times, %", "Returning g, %"]
    publish("accuracy.md", "data-sets", table(header, rows))


if __name__ == "__main__":
    main()
