"""Initial values that the library can read: an expression or a function with its coefficients, and
the model itself."""

import abc
import contextlib
import copy
import functools
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import torch
from torch import Tensor

from .. import _checks
from .._backend import backend_of
from .._devices import adapted
from .._equations.ranges import PLACEHOLDER, columns, leaves
from .._expressions import complex_parts
from .._expressions.build import build
from .._expressions.graph import Node
from .._expressions.program import Program
from .._expressions.syntax import Syntax, check_length
from .._models.base import Model

_BLOCK = 1 << 18  # values of an expression that are found together, so that they stay cached


def complex_part(values: Tensor, n: int) -> Tensor:
    """Returns the real part for 0, and the imaginary one for 1, also of real values."""
    return torch.view_as_real(values.to(torch.complex128))[..., n]


class Members(abc.ABC):
    """g(x). With the `values` of coefficients, each [B,*shape], it is B functions."""

    source: Any  # equal for members of one family
    is_complex = False  # whether it is known to be
    _part: int | None = None

    def __init__(self, values: Mapping[str, Tensor] | None) -> None:
        self._hold(values or {})

    def _hold(self, values: Mapping[str, Tensor]) -> None:
        self.coefficients = {name: c for name, c in values.items() if name != PLACEHOLDER}
        self._placeholder = {name: c for name, c in values.items() if name == PLACEHOLDER}

    @property
    def values(self) -> dict[str, Tensor]:
        return self.coefficients | self._placeholder

    def copy(self, members: slice = slice(None)) -> Self:
        """Returns those members, with their own copy of the coefficients."""
        other, given = copy.copy(self), self.values.items()
        other._hold({name: (c if len(c) == 1 else c[members]).clone() for name, c in given})
        return other

    def part(self, n: int) -> Self:
        """Returns the real part for 0, and the imaginary one for 1."""
        other = copy.copy(self)
        other._part, other.is_complex = n, False
        return other

    @abc.abstractmethod
    def __call__(self, x: Any, t: float = 0.0) -> Tensor: ...

    @abc.abstractmethod
    def at(self, x: Tensor, values: Mapping[str, Tensor], t: float = 0.0) -> Tensor:
        """Returns g at x [N,d] or [B,N,d], for those coefficients in place of its own. It
        broadcasts to [B,N]."""


class _Text:
    """An expression, parsed once and built once for each dimension. `names` is the JSON of its
    constants and of its coefficients' shapes."""

    def __init__(self, text: str, names: str) -> None:
        constants, shapes = json.loads(names)
        self._names = constants | leaves({name: tuple(shape) for name, shape in shapes.items()})
        self.syntax, self._programs = Syntax(text, (), self._names), dict[Any, Program]()

    def program(self, dim: int, part: int | None) -> Program:
        """Returns the program of the real or the imaginary part, or of the whole, which must then
        be real."""
        if (dim, part) not in self._programs:
            root = build(self.syntax, dim, (), self._names, real=part is None)
            root = root if part is None else complex_parts.parts([root])[part]
            self._programs[dim, part] = Program([root])
        return self._programs[dim, part]

    def outline(self, dim: int) -> Node:
        """Returns the graph with its maxima and minima whole, to read its structure from."""
        return build(self.syntax, dim, (), self._names, real=False, whole_extremes=True)


_parsed = functools.lru_cache(maxsize=64)(_Text)


class Expression(Members):
    """g(x) from text."""

    def __init__(
        self, text: str, constants: Mapping[str, Any], values: Mapping[str, Tensor] | None = None
    ) -> None:
        check_length(text)
        super().__init__(values)
        shapes = {name: c.shape[1:] for name, c in self.coefficients.items()}
        self.source = text, json.dumps([constants, shapes], sort_keys=True)
        self.is_complex = _parsed(*self.source).syntax.is_complex

    def __call__(self, x: Any, t: float = 0.0) -> Tensor:
        if self.is_complex:
            return torch.complex(self.part(0)(x, t), self.part(1)(x, t))
        points = _checks.tensor("x", x)
        points = points.reshape(len(points), -1)
        given = columns({name: value.to(points) for name, value in self.values.items()})
        batch = [max(c.shape[0] for c in self.values.values())] if given else []
        program, now = program_of(self, points.shape[1]), points.new_full((), t)
        count, size = max(batch, default=1), max(1, _BLOCK // max(len(points), 1))
        if count <= size:
            return program(points, now, coefficient=given)[0].expand(*batch, len(points))
        parts = []
        for n in range(0, count, size):
            some = {label: c if len(c) == 1 else c[n : n + size] for label, c in given.items()}
            parts.append(
                program(points, now, coefficient=some)[0].expand(min(size, count - n), len(points))
            )
        return torch.cat(parts)

    def at(self, x: Tensor, values: Mapping[str, Tensor], t: float = 0.0) -> Tensor:
        return program_of(self, x.shape[-1])(x, x.new_full((), t), coefficient=columns(values))[0]


def program_of(g: Expression, dim: int) -> Program:
    return _parsed(*g.source).program(dim, g._part)


def outline_of(g: Expression, dim: int) -> Node:
    return _parsed(*g.source).outline(dim)


@contextlib.contextmanager
def torch_only() -> Iterator[None]:
    """Explains the failure of a family's function under one of torch's transforms."""
    try:
        yield
    except RuntimeError as error:
        raise ValueError(
            "a family's function must use torch operations that work under torch.vmap; any other "
            f"can be given as the problem's initials(count, generator). It raised: {error}"
        ) from error


class FunctionMembers(Members):
    """g(x) from a user's function of x [N,d] and of the coefficients by name."""

    def __init__(self, function: Callable[..., Tensor], values: Mapping[str, Tensor]) -> None:
        super().__init__(values)
        self.source = function

    def __call__(self, x: Any, t: float = 0.0) -> Tensor:
        points = _checks.tensor("x", x)
        return self.at(points.reshape(len(points), -1), self.values)

    def at(self, x: Tensor, values: Mapping[str, Tensor], t: float = 0.0) -> Tensor:
        if x.ndim == 2:
            return self._at_shared(x, values)
        each = {
            name: c.to(x.device).expand(len(x), *c.shape[1:])[:, None] for name, c in values.items()
        }
        with torch_only():
            return torch.vmap(self._at_shared)(x, each)[:, 0]

    def _at_shared(self, x: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        shape = max(len(c) for c in values.values()), len(x)
        named = {n: c.expand(shape[0], *c.shape[1:]) for n, c in values.items() if n != PLACEHOLDER}

        def call(device: torch.device, dtype: torch.dtype) -> Tensor:
            # The copies are the function's to change.
            own = {name: c.to(device, dtype, copy=True) for name, c in named.items()}
            return self.source(x.to(device, dtype, copy=True), **own)

        found = adapted(call, x if x.is_floating_point() else x.double())
        _checks.instance("the result of a family's function", found, Tensor, "a tensor")
        if found.shape not in ([shape] if named else [shape[1:], (1, len(x))]):
            raise ValueError(
                f"for {shape[0]} member(s) and {shape[1]} points, a family's function must give "
                f"the shape {list(shape if named else shape[1:])}, but gave {list(found.shape)}; "
                "a coefficient a is [B], so write a[:, None]"
            )
        if self._part is not None:
            found = complex_part(found, self._part)
        found = found.to(x.device)
        return (found if found.is_complex() else found.to(torch.result_type(x, 1.0))).expand(shape)


class ModelFunction:
    """g = u_θ for θ [B,m]: the model's own functions, which need no fit."""

    def __init__(self, model: Model, theta: Tensor) -> None:
        self.model, self.theta = model, theta

    def __call__(self, x: Any) -> Tensor:
        points = _checks.tensor("x", x)
        return backend_of(self.model).value(self.theta.to(points), points.reshape(len(points), -1))
