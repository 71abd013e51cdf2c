"""Models of the form u = E(x)·N(Ξ(x)), for a plain network N and expressions E and Ξ.

Where E vanishes u does, and where Ξ has no slope N has none. So E and Ξ can impose a domain or
boundary conditions, while the kernels need only know N.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _forms
from .._domains.ball import Ball
from .._domains.base import Domain
from .._domains.box import Box
from .._domains.modes import Rates
from .._domains.space import FRAME, Space
from .._expressions import graph
from .._expressions.graph import Node
from .._expressions.program import Program
from .._forms import Form


class Mapping:
    """`frame` is N's own domain, and `inputs` are Ξ. `axes` has the axis of x on which each of N's
    inputs depends, or d for all. `rates` are as for `Model.rates`."""

    def __init__(
        self,
        frame: Domain,
        inputs: Sequence[Node],
        factor: Node,
        axes: Sequence[int],
        rates: Sequence[Rates] | None = None,
    ) -> None:
        self.frame, self.factor, self.axes, self.rates = frame, factor, tuple(axes), rates
        self.inputs = tuple(inputs)
        self._inputs, self._factor = Program(inputs), Program([factor])
        self._plain = [n.data for n in inputs] == [("x", k) for k in range(len(inputs))]
        self._chains: dict[tuple[Form, ...], tuple[Program, list[Form]]] = {}

    def at(self, x: Tensor) -> Tensor:
        """Returns the network's input Ξ."""
        return (
            x if self._plain else torch.stack([a.expand(x.shape[:-1]) for a in self._inputs(x)], -1)
        )

    def envelope(self, x: Tensor) -> Tensor:
        """Returns the envelope E."""
        return self._factor(x)[0].expand(x.shape[:-1])

    def _inner(self, axes: Sequence[int]) -> Node:
        """Returns a derivative of N(Ξ(x))."""
        node = graph.leaf("field", (0, _forms.VALUE))
        for axis in axes:
            pairs = zip(self._inputs.roots, self.axes, strict=False)
            slopes = {n: graph.along(root, axis) for n, (root, k) in enumerate(pairs) if k == axis}
            node = graph.along(node, axis, slopes)
        return node

    def _leibniz(self, form: Form) -> Node:
        """The terms with E itself stay together, so that a Laplacian of N remains one form."""
        terms = [
            (1.0, graph.multiply(self.factor, graph.combine((w, self._inner(a)) for a, w in form)))
        ]
        for axes, weight in form:
            for picks in list(itertools.product((False, True), repeat=len(axes)))[1:]:
                own = graph.form_of(
                    self.factor, _forms.derivative(*itertools.compress(axes, picks))
                )
                rest = [k for k, picked in zip(axes, picks, strict=True) if not picked]
                terms.append((weight, graph.multiply(own, self._inner(rest))))
        return graph.combine(terms)

    def chain(self, forms: Sequence[Form]) -> tuple[Program, list[Form]]:
        """Returns a program that gives those forms of u, and the forms of N that it reads as field
        0."""
        if (key := tuple(forms)) not in self._chains:
            program = Program([self._leibniz(form) for form in forms])
            inner = [form for _, form in graph.leaves(program.roots, "field")]
            self._chains[key] = program, inner or [_forms.VALUE]
        return self._chains[key]


def domain_mapping(domain: Domain, envelope: str | None) -> Mapping | None:
    """Returns the domain's mapping, or None for a domain that the kernels know. On a ball, the
    squared radius is one more input."""
    if isinstance(domain, Box | Space):
        return None
    frame: Domain = Box(domain.lower, domain.upper)
    if isinstance(domain, Ball):
        frame = Space(domain.dim, domain.centre, domain.radius / (FRAME * domain.dim**0.5))
    inputs = [graph.leaf("x", k) for k in range(domain.dim)]
    factor = domain.factor() if envelope else graph.ONE
    return Mapping(frame, inputs, factor, range(domain.dim + (not frame.bounded)))
