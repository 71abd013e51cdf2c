"""Reads any form of initial value, once, into a `Request`."""

import dataclasses
import numbers
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._devices import adapted
from ..._equations.pde import constants_of, is_complex
from ..._equations.ranges import Stated, common_count
from ..._models.base import refuse_sites
from ..._storage.data import names_a_file
from ..family import is_member, member
from ..members import Expression, Members, ModelFunction, complex_part
from ..problem import Problem, dynamics_of, in_field_order
from ..samples import Samples, as_rows
from .data_files import read_samples

Source = Callable[[Any], Any] | Samples
_PIECE = 4096  # members


@dataclasses.dataclass(eq=False)
class Request:
    """The initial values that a caller wants solved. It holds copies of all but functions."""

    problem: Problem
    given: list[Source] | None  # one for each field; None if there are coefficients alone
    stated: Stated  # the coefficients and parameters that are known
    batch: int | None  # that those imply
    is_theta: bool  # whether the sources are the model at some θ, with no boundary data in them
    is_member: bool  # whether they are the family's members, with the stated coefficients
    is_piece: bool = False  # whether it is only some of a caller's members

    @property
    def by_coefficients(self) -> bool:
        return self.given is None

    @property
    def differentiable(self) -> bool:
        return self.stated.matrix.requires_grad

    @property
    def sources(self) -> list[Source]:
        """There is one for each field."""
        if self.given is not None:
            return self.given
        family, stated = dynamics_of(self.problem).family, self.stated
        own = family.by_name(stated.matrix[:, stated.place(family.labels)])
        return _components(
            self.problem, _by_field(self.problem, member(self.problem.initials, own))
        )

    @property
    def pieces(self) -> Iterator["Request"]:
        """Yields runs of its members, so that their values at the points fit in memory. Any other
        function gives all its members at once, so it is not divided."""
        count, given = self.stated.matrix.shape[0], self.given or ()
        members = [source for source in given if isinstance(source, Members)]
        sizes = {len(c) for source in members for c in source.values.values()}
        if count <= _PIECE or len(members) < len(given) or not sizes <= {1, count}:
            yield self
            return
        for first in range(0, count, _PIECE):
            rows = slice(first, first + _PIECE)
            stated = Stated(self.stated.labels, self.stated.matrix[rows])
            own: list[Source] | None = [source.copy(rows) for source in members] or None
            size = len(stated.matrix)
            yield dataclasses.replace(self, given=own, stated=stated, batch=size, is_piece=True)


class Remembered:
    """Keeps a function's last values for a later gradient. By then it may have changed."""

    def __init__(self, g: Any) -> None:
        self.function, self._last = g, tuple[Tensor, ...]()

    def __call__(self, x: Tensor) -> Tensor:
        if not (self._last and torch.equal(self._last[0], x)):
            self._last = x, call_anyhow(self.function, x).clone()
        return self._last[1]


def read_request(
    problem: Problem, g: Any, theta: Any = None, coefficients: Any = None, parameters: Any = None
) -> Request:
    """Gradients that are wanted in the coefficients and parameters pass to the request."""
    dynamics, family = dynamics_of(problem), problem.initials
    named_member = coefficients or dynamics.family.has_one_member
    if (g is not None and theta is not None) or (g is None and theta is None and not named_member):
        raise TypeError("give either an initial value g, its theta=, or the family's coefficients=")
    if parameters and not dynamics.parameters:
        raise ValueError("parameters were given, but the PDE has none; see PDE(parameters=...)")
    values, count = dynamics.parameters.read(parameters)
    if g is None and theta is None:
        if not dynamics.family:
            raise ValueError("coefficients alone need a problem whose initials are a pc.Family")
        own, given = dynamics.family.read(coefficients)
        count = common_count({"coefficients": given, "parameters": count})
        return Request(problem, None, _finite(own, values), count, False, True)
    named = _by_field(problem, g) if theta is None else {}
    sources = _components(problem, named) if theta is None else _own(problem, theta)
    own = {}
    for source in sources:
        found = source.values if isinstance(source, Members) else {}
        own |= {name: c.detach() for name, c in found.items() if name in dynamics.family.shapes}
    belongs = bool(named) and not coefficients and is_member(family, named)
    if coefficients and not dynamics.first_parameter:
        raise ValueError(
            "coefficients were given beside g, but the boundary data has none; give only one"
        )
    stated = _finite(own | dynamics.family.read(coefficients, every=False)[0], values)
    as_theta = not dynamics.boundary and all(_is_model(problem, source) for source in sources)
    if stated.matrix.requires_grad:
        copies = Samples, Members, ModelFunction
        sources = [s if isinstance(s, copies) else Remembered(s) for s in sources]
    return Request(problem, sources, stated, count, as_theta or theta is not None, belongs)


def _finite(coefficients: dict[str, Tensor], parameters: dict[str, Tensor]) -> Stated:
    stated = Stated.of(coefficients, parameters)
    if not np.isfinite(stated.on_host).all():
        for name, values in (parameters | coefficients).items():
            _checks.finite(name, values.detach().squeeze(0))
    return stated


def _is_model(problem: Problem, source: Source) -> bool:
    return isinstance(source, ModelFunction) and source.model == dynamics_of(problem).model


def _by_field(problem: Problem, g: Any) -> dict[str, Source]:
    given = dict(zip(problem.pde.fields, in_field_order(problem.pde, g), strict=True))
    return {name: _source(problem, name, given) for name in given}


def _part(g: Source, n: int) -> Source:
    """Returns the real part for 0, and the imaginary one for 1."""
    if isinstance(g, Samples):
        return Samples(g.x, complex_part(g.values, n))
    if isinstance(g, Members):
        return g.part(n)
    return lambda x: complex_part(torch.as_tensor(g(x)), n)


def _components(problem: Problem, named: Mapping[str, Source]) -> list[Source]:
    if is_complex(problem.pde):
        return [_part(g, n) for g in named.values() for n in (0, 1)]
    if any(isinstance(g, Expression) and g.is_complex for g in named.values()):
        raise ValueError("g has the imaginary unit i, but the PDE has none, so its fields are real")
    if any(isinstance(g, Samples) and g.values.is_complex() for g in named.values()):
        raise ValueError("g's values are complex, but the PDE has no imaginary unit i")
    return list(named.values())


def _source(problem: Problem, name: str, given: Mapping[str, Any]) -> Source:
    g = given[name]
    if isinstance(g, os.PathLike) or (isinstance(g, str) and names_a_file(g)):
        others = [n for n, other in given.items() if n != name and str(other) == str(g)]
        return read_samples(
            Path(g), problem.model.domain.dim, name, others, is_complex(problem.pde)
        )
    if isinstance(g, numbers.Real):
        g = repr(_checks.real("g", g))
    if isinstance(g, str):
        return Expression(g, constants_of(problem.pde))
    if isinstance(g, Samples):
        return Samples(g.x, g.values)
    if isinstance(g, Members):
        return g.copy()
    if isinstance(g, ModelFunction):
        return ModelFunction(g.model, g.theta.clone())
    if not callable(g):
        raise TypeError(
            "g must be a function of x, an expression, a data file or pc.Samples, but is a "
            f"{type(g).__name__}; parameters go in theta="
        )
    return g


def _own(problem: Problem, theta: Any) -> list[Source]:
    model, fields = dynamics_of(problem).model, dynamics_of(problem).fields
    refuse_sites(model, "theta=")
    values, size = _checks.tensor("theta", theta).detach(), fields * model.num_parameters
    if values.ndim not in (1, 2) or values.shape[-1] != size or not values.numel():
        raise ValueError(
            f"theta must have shape [{size}] or [B, {size}] for this {model}, but has "
            f"{list(values.shape)}"
        )
    parts = values.to(torch.float64, copy=True).chunk(fields, -1)
    return [ModelFunction(model.of_field(k), part) for k, part in enumerate(parts)]


def call_anyhow(g: Callable[[Any], Any], x: Tensor) -> Tensor:
    """Returns g(x) as [N] or [B,N] in float64. g may be written for either precision, any device,
    or for NumPy."""
    if isinstance(g, Remembered):
        return g(x)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*__array_wrap__", DeprecationWarning)
        try:
            result = adapted(lambda device, dtype: g(x.to(device, dtype, copy=True)), x)
        except (RuntimeError, TypeError, AttributeError) as error:
            try:
                result = g(x.cpu().numpy().copy())
            except (RuntimeError, TypeError, AttributeError):
                raise error from None
    return as_rows("g(x)", result, len(x)).to(x.device)


def draw_members(problem: Problem, count: int, generator: torch.Generator) -> Any:
    """Returns a g of `count` members of the problem's family."""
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
        angle = torch.rand(count, 1, generator=generator, dtype=torch.float64) * torch.pi / 2
        return Samples(family.x, torch.lerp(first, second, (angle.sin() ** 2).to(rows)))
    return family(count, generator)


def draw_request(problem: Problem, count: int, generator: torch.Generator) -> Request:
    """Returns members of the family, each with its own random parameters."""
    g = draw_members(problem, count, generator)
    return read_request(
        problem, g, parameters=dynamics_of(problem).parameters.draw(count, generator)
    )
