"""Figures. They are made without pyplot, so they need no display and touch no global state."""

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..._domains.base import slice_points
from ..._equations.pde import components_of
from ..._numerics.gaussians import Gaussians
from ..._problem.initial.request import call_anyhow
from ..._storage.container import replacing
from .marginals import marginals
from .readable import Readable

_LINE, _SIDE = 400, 96  # points on a line, and along each side of a slice


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    with replacing(Path(path)) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower() or "png", dpi=110)


def plot_solution(
    solution: Readable,
    path: str | os.PathLike[str] | None,
    times: Sequence[float],
    index: int,
    field: str | None,
    exact: Any,
    bumps: Mapping[float, Gaussians] | None,
) -> Figure:
    """`bumps` are the components at those times, if it is a density."""
    figure = Figure(layout="constrained")
    if bumps:
        name = solution.problem.pde.fields[0]
        _draw(figure, *marginals(bumps, index, exact, (_LINE, _SIDE)), list(bumps), name)
    else:
        draw_solution(figure, solution, times, index, field, exact)
    if solution.problem.model.domain.dim > 1:
        figure.set_size_inches(2.2 * len(times) + 1.2, 2.1 * (3 if exact else 1) + 0.6)
    if path is not None:
        save_figure(figure, path)
    return figure


def draw_solution(
    figure: Any,
    solution: Readable,
    times: Sequence[float],
    index: int,
    field: str | None,
    exact: Any,
) -> None:
    box, name = solution.problem.model.domain, field or solution.problem.pde.fields[0]
    x = slice_points(box, _LINE if box.dim == 1 else _SIDE)

    inside = box.contains(x)
    if not inside.any():
        raise ValueError(f"the slice through the centre misses {box}; use solution(x, t) instead")

    def member(values: Tensor) -> np.ndarray:
        """Returns one member's values, which are NaN outside the domain. Of a complex field, its
        modulus."""
        own = (values if values.ndim == 1 else values[index]).cpu()
        full = torch.full_like(x[:, 0], torch.nan)
        return full.masked_scatter(inside, (own.abs() if own.is_complex() else own).to(x)).numpy()

    def true(at: Any, t: float) -> Any:
        values = exact(at, t)
        return abs(values) if torch.as_tensor(values).is_complex() else values

    name = name if name in components_of(solution.problem.pde) else f"|{name}|"
    rows = {"computed": np.stack([member(solution(x[inside], t, field=field)) for t in times])}
    if exact:
        truth = np.stack(
            [member(call_anyhow(functools.partial(true, t=t), x[inside])) for t in times]
        )
        rows["exact"] = truth
    _draw(figure, x[:, :2], rows, times, name)


def _draw(
    figure: Any, x: Tensor, rows: dict[str, np.ndarray], times: Sequence[float], name: str
) -> None:
    """Draws the values on a grid x in one or two axes. `rows` has the "computed" values, and any
    "exact" ones."""
    if exact := "exact" in rows:
        rows = {"exact": rows["exact"], **rows, "|error|": np.abs(rows["computed"] - rows["exact"])}
    if x.shape[1] == 1:
        _lines(figure.subplots(), x[:, 0].numpy(), rows, times, name)
        return
    extent = x[[0, -1]].T.flatten().tolist()
    grid = figure.subplots(len(rows), len(times), squeeze=False, sharex=True, sharey=True)
    shown = np.nan_to_num(rows.get("exact", rows["computed"]), posinf=0, neginf=0)
    for axes, (label, frames) in zip(grid, rows.items(), strict=True):
        style = {"cmap": "RdBu_r", "vmin": -np.abs(shown).max(), "vmax": np.abs(shown).max()}
        if label == "|error|":
            style = {"cmap": "magma", "vmin": 0, "vmax": np.nan_to_num(frames).max()}
        for axis, frame in zip(axes, frames, strict=True):
            image = axis.imshow(
                frame.reshape(_SIDE, _SIDE).T, origin="lower", extent=extent, aspect="auto", **style
            )
        axes[0].set_ylabel(f"{label if exact else name}\n$x_2$")
        figure.colorbar(image, ax=list(axes), pad=0.01)
    for top, bottom, t in zip(grid[0], grid[-1], times, strict=True):
        top.set_title(f"t = {t:g}")
        bottom.set_xlabel("$x_1$")


def _lines(
    axis: Any, x: np.ndarray, rows: dict[str, np.ndarray], times: Sequence[float], name: str
) -> None:
    for t, line in zip(times, rows["computed"], strict=True):
        axis.plot(x, line, label=f"t = {t:g}")
    for n, line in enumerate(rows.get("exact", ())):
        axis.plot(x, line, "k:", linewidth=1, label=None if n else "exact")
    axis.set(xlabel="x", ylabel=name)
    axis.legend()


def draw_errors(
    axis: Any, times: Sequence[float], errors: Tensor, estimates: Tensor, kind: str
) -> None:
    """Draws the mean and spread of relative errors [times,B], and the median of their estimates."""
    low, high = (100 * errors.cpu()).quantile(torch.tensor([0.1, 0.9]).to(errors.dtype), 1).numpy()
    axis.fill_between(times, low, high, alpha=0.25, label="10th to 90th percentile")
    axis.plot(times, 100 * errors.mean(1).cpu().numpy(), label=f"mean of {errors.shape[1]}")
    axis.plot(
        times, 100 * estimates.median(1)[0].cpu().numpy(), "k--", label=f"median estimate ({kind})"
    )
    axis.set(xlabel="t", ylabel="relative L2 error, %", xlim=(times[0], times[-1]))
    axis.set_ylim(bottom=0)
    axis.legend(loc="upper left")
