"""Writes a solution's values to .npz or CSV."""

import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._domains.base import points_inside
from ..._equations.pde import components_of
from ..._storage.container import check_writable, replacing
from .readable import Readable


def check_result_path(path: Path) -> None:
    if path.suffix.lower() not in (".npz", ".csv"):
        raise ValueError(f"results go to a .npz or a .csv file, not to {path}")
    check_writable(path)


def write_results(solution: Readable, path: Path, points: Any, times: Sequence[float]) -> None:
    check_result_path(path)
    x = points_inside(solution.problem.model.domain, "x", points).detach().double().cpu()
    archive, pde = path.suffix.lower() == ".npz", solution.problem.pde
    fields = {
        field: np.stack([solution(x, t, field=field).numpy() for t in times], -2)
        for field in (pde.fields if archive else components_of(pde))
    }
    if (taken := "error_estimate" if archive else "initial") in fields:
        other = taken + "_field"
        while other in fields:
            other += "_"
        warnings.warn(
            f"{path} has an entry {taken} of its own, so that field is saved as {other}",
            stacklevel=2,
        )
        fields = {other if name == taken else name: values for name, values in fields.items()}
    with replacing(path) as temporary, temporary.open("wb") as file:
        if archive:
            estimates = np.stack([solution.error_estimate(t).cpu().numpy() for t in times], -1)
            arrays: dict[str, Any] = {"x": x.numpy(), "t": np.array(times), **fields}
            # Not np.savez, whose own arguments' names a field may bear.
            with zipfile.ZipFile(file, "w") as entries:
                for name, array in (arrays | {"error_estimate": estimates}).items():
                    with entries.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        np.lib.format.write_array(entry, array)
            return
        count = next(iter(fields.values())).size // (len(times) * len(x))
        member, time, point = np.indices((count, len(times), len(x))).reshape(3, -1)
        columns = [
            member,
            np.array(times)[time],
            *x.numpy()[point].T,
            *map(np.ravel, fields.values()),
        ]
        header = ["initial", "t", *(f"x{k + 1}" for k in range(x.shape[1])), *fields]
        np.savetxt(
            file,
            np.stack(columns, 1),
            "%.12g",
            ",",
            header=",".join(header),
            comments="",
            encoding="utf-8",
        )
