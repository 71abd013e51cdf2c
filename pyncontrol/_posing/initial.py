"""Reads any form of initial value into checked numbers at points."""

import numbers
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._box import ends, points_inside
from .._files.point_data import SUFFIXES, read_samples
from .._points import Quadrature, enough_points, sobol
from .._runtime import derive_seed, warn
from .family import Expression, ModelFunction, columns
from .problem import Problem
from .samples import Samples, as_rows
from .walls import check_boundary, wall_points


class Data(NamedTuple):
    """One field of B initial values, less the boundary data. Samples have no separate check."""

    points: Quadrature
    values: Tensor  # [B,N]
    check_points: Quadrature | None
    check_values: Tensor | None

    def members(self, chosen: Tensor) -> "Data":
        check = None if self.check_values is None else self.check_values[chosen]
        return self._replace(values=self.values[chosen], check_values=check)


class Initial(NamedTuple):
    fields: list[Data]
    single: bool  # whether the user gave no batch axis
    norm: Tensor  # [B], of g itself
    coefficients: Tensor  # [B,C]
    theta: Tensor | None  # [B,K,m], if g is the model's own

    def members(self, chosen: Tensor) -> "Initial":
        fields = [data.members(chosen) for data in self.fields]
        theta = None if self.theta is None else self.theta[chosen]
        return Initial(fields, False, self.norm[chosen], self.coefficients[chosen], theta)


class Reader:
    """Holds the points at which a problem's initial values are read: to fit, to check the fit, and
    in pairs on opposite walls."""

    def __init__(self, problem: Problem, seed: int, device: torch.device, count: int = 0) -> None:
        self.problem, self.device = problem, device
        model = problem.model
        count = count or enough_points(model)
        self.points = sobol(model, count, derive_seed(seed, "fit")).to(device)
        self.check_points = sobol(model, count, derive_seed(seed, "check")).to(device)
        self._walls = wall_points(model, self.points.x)
        self._all = torch.cat([self.points.x, self.check_points.x, self._walls])

    def read(self, g: Any, theta: Any = None, coefficients: Any = None) -> Initial:
        if (g is None) == (theta is None):
            raise TypeError("give either an initial value g or its parameters theta=, not both")
        problem = self.problem
        sources = self._sources(g) if theta is None else self._own(theta)
        parts = [self._read_field(source) for source in sources]
        batches = {len(data.values) for data, _, single in parts if not single}
        if len(batches) > 1:
            raise ValueError(f"the fields hold different numbers of initial values: {batches}")
        count = max(batches, default=1)
        every = torch.arange(count, device=self.device)
        fields = [data.members(0 * every) if single else data for data, _, single in parts]
        walls = [(x, values.expand(count, -1)) for _, (x, values), _ in parts]
        squares = torch.stack([data.points.mean_square(data.values) for data in fields]).sum(0)
        if not squares.isfinite().any():
            data = next(d for d in fields if not d.points.mean_square(d.values).isfinite().any())
            point = data.points.x[data.values[0].nan_to_num(torch.inf).abs().argmax()].tolist()
            raise ValueError(f"{'g' if theta is None else 'theta'} gives NaN or inf at x = {point}")

        known = self._coefficients(sources, coefficients, walls, count).to(self.device)
        largest = [data.values.abs().amax(1) for data in fields]
        if (boundary := problem._dynamics.boundary) and theta is None:

            def less(k: int, x: Tensor, values: Tensor) -> Tensor:
                data = boundary.value(x, squares.new_zeros(count), known)[:, k]
                _checks.finite("boundary_data", data)
                return values - data

            for k, (points, values, check, check_values) in enumerate(fields):
                if check is not None and check_values is not None:
                    check_values = less(k, check.x, check_values)
                fields[k] = Data(points, less(k, points.x, values), check, check_values)
                walls[k] = (walls[k][0], less(k, *walls[k]))
        for source, (x, values), size in zip(sources, walls, largest, strict=True):
            if not self._is_model(source):
                check_boundary(problem.model, x, values, size, isinstance(source, Samples))
        exact = None
        if theta is not None or all(map(self.is_theta, sources)):
            exact = torch.stack([s.theta.to(squares).expand(count, -1) for s in sources], 1)
        return Initial(fields, not batches, squares.sqrt(), known, exact)

    def _is_model(self, source: Any) -> bool:
        return isinstance(source, ModelFunction) and source.model == self.problem.model

    def is_theta(self, source: Any) -> bool:
        """Whether a g is the model at some θ, with no boundary data to take away from it."""
        return self._is_model(source) and not self.problem._dynamics.boundary

    def _sources(self, g: Any) -> list[Any]:
        names = self.problem.pde.fields
        given = g if isinstance(g, Mapping) else {names[0]: g}
        for name in given:
            _checks.choice("a field of g", name, names)
        if missing := [name for name in names if name not in given]:
            example = ", ".join(f"{n!r}: {'g' if n in given else 0}" for n in names)
            raise ValueError(f"there is no initial value for {missing[0]}; give {{{example}}}")
        sources = []
        for name in names:
            source = given[name]
            if isinstance(source, os.PathLike) or (
                isinstance(source, str) and source.lower().endswith(SUFFIXES)
            ):
                source = read_samples(
                    Path(source),
                    self.problem.model.box.dim,
                    name,
                    list(given.values()).count(source) == 1,
                )
            if isinstance(source, numbers.Real):
                source = repr(_checks.real("g", source))
            if isinstance(source, str):
                source = Expression(source, self.problem.pde._constants)
            if not callable(source) and not isinstance(source, Samples):
                raise TypeError(
                    "g must be a function of x, an expression, a data file or pc.Samples, but is a "
                    f"{type(source).__name__}; parameters go in theta="
                )
            sources.append(source)
        return sources

    def _own(self, theta: Any) -> list[ModelFunction]:
        model, fields = self.problem.model, len(self.problem.pde.fields)
        values, size = _checks.tensor("theta", theta).detach(), fields * model.num_parameters
        if values.ndim not in (1, 2) or values.shape[-1] != size or not values.numel():
            raise ValueError(
                f"theta must have shape [{size}] or [B, {size}] for this {model}, but has "
                f"{list(values.shape)}"
            )
        return [ModelFunction(model, part) for part in values.double().chunk(fields, -1)]

    def _read_field(self, source: Any) -> tuple[Data, tuple[Tensor, Tensor], bool]:
        """The data, its points and values on the walls, and whether it has no batch axis."""
        if isinstance(source, Samples):
            box = self.problem.model.box
            x = points_inside(box, "the samples' x", source.x).to(self._all)
            values = torch.atleast_2d(source.values).to(x)
            lower, upper = ends(box, x)
            _warn_of_gaps((x - lower) / (upper - lower))
            on_wall = (torch.minimum(x - lower, upper - x) <= 1e-7 * (upper - lower)).any(1)
            data = Data(Quadrature(x, torch.ones_like(x[:, 0])), values, None, None)
            return data, (x[on_wall], values[:, on_wall]), source.values.ndim == 1
        values = call_anyhow(source, self._all)
        count = len(self.points.x)
        fit, check, walls = torch.atleast_2d(values).split([count, count, len(self._walls)], 1)
        return (
            Data(self.points, fit, self.check_points, check),
            (self._walls, walls),
            values.ndim == 1,
        )

    def _coefficients(
        self, sources: list[Any], given: Any, walls: list[tuple[Tensor, Tensor]], count: int
    ) -> Tensor:
        boundary = self.problem._dynamics.boundary
        if not boundary or not boundary.labels:
            if given:
                raise ValueError("coefficients were given, but the boundary data has none")
            return torch.zeros(count, 0, dtype=torch.float64)
        known: dict[str, Tensor] = {}
        for source in sources:
            if isinstance(source, Expression):
                known |= columns(source.coefficients)
        if any(isinstance(source, ModelFunction) for source in sources):
            walls = [(x[:0], values[:, :0]) for x, values in walls]  # θ says nothing about them
        return boundary.infer(known | boundary.stated(given or {}), walls, count)


def _warn_of_gaps(y: Tensor) -> None:
    """No estimate can see what samples, here in the unit box, leave out."""
    gaps = torch.cat([0 * y[:1], y.sort(0)[0], 0 * y[:1] + 1]).diff(dim=0).amax(0)
    if gaps.max() > 1 / 3:
        warn(
            f"the samples leave a gap of {gaps.max():.0%} of the box along x{gaps.argmax() + 1}, "
            "where g is a guess that the error estimate cannot check. Add samples, or check the box"
        )


def call_anyhow(g: Callable[[Any], Any], x: Tensor) -> Tensor:
    """g(x) as [N] or [B,N] in float64. g may be written for either precision, or for NumPy."""
    first: Exception | None = None
    forms: list[Callable[[], Any]] = [x.clone, x.float]
    if not x.is_cpu:
        forms += [x.cpu, lambda: x.float().cpu()]
    for form in [*forms, lambda: x.cpu().numpy().copy()]:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*__array_wrap__", DeprecationWarning)
                result = g(form())
        except (RuntimeError, TypeError, AttributeError) as error:
            first = first or error
        else:
            return as_rows("g(x)", result, len(x)).to(x.device)
    assert first
    raise first


def members(problem: Problem, count: int, generator: torch.Generator) -> Any:
    """A g of `count` members of the problem's family."""
    family = problem.initials
    if family is None:
        raise ValueError(
            "this needs a family of initial values: give the Problem initials=pc.Family(...), or "
            "solve one initial value with pc.march"
        )
    if isinstance(family, Samples):
        # Blends of two rows, mostly close to one of them, fill the gaps between the rows.
        rows = torch.atleast_2d(family.values).cpu()
        first, second = rows[torch.randint(len(rows), (2, count), generator=generator)]
        angle = torch.rand(count, 1, generator=generator, dtype=rows.dtype) * torch.pi / 2
        return Samples(family.x, torch.lerp(first, second, angle.sin() ** 2))
    return family(count, generator)


def draw(reader: Reader, count: int, generator: torch.Generator) -> Initial:
    initial = reader.read(members(reader.problem, count, generator))
    if len(initial.norm) != count:
        raise ValueError(
            f"initials({count}, generator) must return a g of {count} initial values, with shape "
            f"[{count}, N], but it has {len(initial.norm)}"
        )
    _checks.finite("the norm of the family's members", initial.norm)
    return initial
