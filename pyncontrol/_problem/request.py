"""Reads any form of initial value, once, into a `Request`."""

import numbers
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._equations.pde import constants_of
from .data_files import SUFFIXES, read_samples
from .family import Expression, ModelFunction, columns
from .problem import Problem, dynamics_of
from .samples import Samples, as_rows

Source = Callable[[Any], Any] | Samples


class Request(NamedTuple):
    """The initial values that a caller wants solved."""

    sources: list[Source]  # one for each field
    stated: dict[str, Tensor]  # the coefficients that are known, as columns [B,1] or [1,1] by label
    is_theta: bool  # whether the sources are the model at some θ, with no boundary data in them


def read_request(problem: Problem, g: Any, theta: Any = None, coefficients: Any = None) -> Request:
    if (g is None) == (theta is None):
        raise TypeError("give either an initial value g or its parameters theta=, not both")
    sources = _sources(problem, g) if theta is None else _own(problem, theta)
    boundary, stated = dynamics_of(problem).boundary, dict[str, Tensor]()
    for source in sources:
        stated |= columns(source.coefficients) if isinstance(source, Expression) else {}
    if coefficients:
        if not boundary or not boundary.labels:
            raise ValueError("coefficients were given, but the boundary data has none")
        stated |= boundary.stated(coefficients)
    own = not boundary and all(is_model(problem, source) for source in sources)
    return Request(sources, stated, own or theta is not None)


def is_model(problem: Problem, source: Source) -> bool:
    return isinstance(source, ModelFunction) and source.model == problem.model


def _sources(problem: Problem, g: Any) -> list[Source]:
    names = problem.pde.fields
    given = g if isinstance(g, Mapping) else {names[0]: g}
    for name in given:
        _checks.choice("a field of g", name, names)
    if missing := [name for name in names if name not in given]:
        example = ", ".join(f"{n!r}: {'g' if n in given else 0}" for n in names)
        raise ValueError(f"there is no initial value for {missing[0]}; give {{{example}}}")
    every = list(given.values())
    return [_source(problem, name, given[name], every) for name in names]


def _source(problem: Problem, name: str, g: Any, every: list[Any]) -> Source:
    if isinstance(g, os.PathLike) or (isinstance(g, str) and g.lower().endswith(SUFFIXES)):
        return read_samples(Path(g), problem.model.domain.dim, name, every.count(g) == 1)
    if isinstance(g, numbers.Real):
        g = repr(_checks.real("g", g))
    if isinstance(g, str):
        return Expression(g, constants_of(problem.pde))
    if not callable(g) and not isinstance(g, Samples):
        raise TypeError(
            "g must be a function of x, an expression, a data file or pc.Samples, but is a "
            f"{type(g).__name__}; parameters go in theta="
        )
    return g


def _own(problem: Problem, theta: Any) -> list[Source]:
    model, fields = problem.model, len(problem.pde.fields)
    values, size = _checks.tensor("theta", theta).detach(), fields * model.num_parameters
    if values.ndim not in (1, 2) or values.shape[-1] != size or not values.numel():
        raise ValueError(
            f"theta must have shape [{size}] or [B, {size}] for this {model}, but has "
            f"{list(values.shape)}"
        )
    return [ModelFunction(model, part) for part in values.double().chunk(fields, -1)]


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


def draw_members(problem: Problem, count: int, generator: torch.Generator) -> Any:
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
