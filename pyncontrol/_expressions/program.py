"""The bytecode of expressions, and its evaluation on tensors.

csrc/model/bytecode.hpp runs the same instructions, and their adjoint, in the kernels.
"""

import collections
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import graph
from .graph import Node

_MOST_WHOLE_POWER = 16


class Instruction(NamedTuple):
    """It makes one result from the earlier results `args`.

    `op` is one of the graph's, or "scale" (w·a), "add" (a + w·b), "add_product" (a + w·b·c) or
    "whole_power" (a^w), where w is `data`.
    """

    op: str
    args: tuple[int, ...] = ()
    data: Any = None


class _Compiler:
    """Gives each distinct instruction one place."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self.places: dict[Instruction, int] = {}
        self.of: dict[Node, int] = {}
        every = graph.nodes(roots)
        # A product that only one sum reads is made as it is added, which saves a pass.
        uses = collections.Counter([*roots, *(a for node in every for a in node.args)])
        branches = set(graph.nodes([a for n in every if n.op == "where" for a in n.args[1:]]))
        later_terms = (a for node in every if node.op == "sum" for a in node.args[1:])
        self._merged = {a for a in later_terms if _factors(a) and uses[a] == 1} - branches
        for node in every:
            if node not in self._merged and (node.op != "number" or node in roots):
                self._place(node)
        self.in_branches = {self.of[node] for node in branches if node in self.of}

    def _emit(self, op: str, *args: int, data: Any = None) -> int:
        return self.places.setdefault(Instruction(op, args, data), len(self.places))

    def _place(self, node: Node) -> int:
        if node not in self.of:
            self.of[node] = self._compile(node)
        return self.of[node]

    def _compile(self, node: Node) -> int:
        if node.op == "sum":
            total = self._place(node.args[0])
            total = total if node.data[0] == 1 else self._emit("scale", total, data=node.data[0])
            for weight, term in zip(node.data[1:], node.args[1:], strict=True):
                parts = _factors(term) if term in self._merged else (term,)
                op = "add" if len(parts) == 1 else "add_product"
                total = self._emit(op, total, *map(self._place, parts), data=weight)
            return total
        if factors := _factors(node):
            return self._emit("*", *map(self._place, factors))
        if node.op == "**" and any(map(node.args[1].equals, range(3, _MOST_WHOLE_POWER + 1))):
            return self._emit("whole_power", self._place(node.args[0]), data=node.args[1].data)
        return self._emit(node.op, *map(self._place, node.args), data=node.data)


def _factors(node: Node) -> tuple[Node, ...]:
    """Returns the two factors of a product or a square, and nothing for any other node."""
    if node.op == "**" and node.args[1].equals(2):
        return node.args[0], node.args[0]
    return node.args if node.op == "*" else ()


def _with_finite_slopes(op: str, operate: Callable[..., Tensor], *args: Tensor) -> Tensor:
    """Applies the operation so that no derivative passes through its kinks, nor through points
    where it is not finite. Autograd would multiply an infinite slope by 0 there, and get NaN."""
    if not any(a.requires_grad for a in args):
        return operate(*args)
    fixed = [a.detach() for a in args]
    value = operate(*fixed)
    held = ~value.isfinite()
    if op in _KINKS:
        held = held | _KINKS[op](*fixed)
    moving = (torch.where(held, b, a) for a, b in zip(args, fixed, strict=True))
    return torch.where(held, value, operate(*moving))


_KINKS: dict[str, Callable[..., Tensor]] = {  # where a finite value has no finite slope
    "sqrt": lambda a: a == 0,
    "**": lambda a, b: (a == 0) & (b < 1),
    "asin": lambda a: a.abs() == 1,
    "acos": lambda a: a.abs() == 1,
    "angle": lambda a, b: (a == 0) & (b == 0),
}


def _operation(instruction: Instruction, in_branch: bool) -> Callable[..., Tensor] | None:
    """Returns the instruction as a function of tensors, or None if it reads an input."""
    op, args, w = instruction
    if op in ("scale", "add", "add_product") or not args:
        sums: dict[str, Callable[..., Tensor]] = {
            "scale": lambda a: a * w,
            "add": functools.partial(torch.add, alpha=w),
            "add_product": functools.partial(torch.addcmul, value=w),
        }
        return sums.get(op)
    operate = (lambda a: a**w) if op == "whole_power" else graph.RULES[op]
    guarded = in_branch or op in _KINKS
    return functools.partial(_with_finite_slopes, op, operate) if guarded else operate


class Program:
    """Expressions, compiled. `outputs` has the place of each among the `instructions`."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self.roots = tuple(
            graph.substitute(roots, lambda n: graph.ZERO if n.op == "delta" else None)
        )
        compiled = _Compiler(self.roots)
        self.instructions = list(compiled.places)
        self.outputs = [compiled.of[root] for root in self.roots]
        self.largest = max(
            (abs(data) for *_, data in self.instructions if isinstance(data, float)), default=0.0
        )
        self._reads_x = bool(graph.leaves(self.roots, "x"))
        last_readers = {a: n for n, own in enumerate(self.instructions) for a in own.args}
        freed = collections.defaultdict(list)  # so that their memory serves the next results
        for place in last_readers.keys() - self.outputs:
            freed[last_readers[place]].append(place)
        self._steps = [
            (_operation(own, n in compiled.in_branches), own, freed[n])
            for n, own in enumerate(self.instructions)
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.roots,)

    def __call__(self, x: Tensor, t: Any = None, **given: Mapping[Any, Tensor]) -> list[Tensor]:
        """Returns the values, which broadcast to [B,N] but may be smaller.

        x is [N,d] or [B,N,d], and t is [B,1]. Each other kind of leaf, such as `field` or
        `coefficient`, has a mapping of its own.
        """
        if self.largest > torch.finfo(x.dtype).max:
            raise ValueError(f"the expression's number {self.largest:g} is too large for {x.dtype}")
        # All at once, and each contiguous: a gradient then takes one step, and not one for each.
        axes = x.movedim(-1, 0).contiguous().unbind() if self._reads_x else ()
        inputs: dict[str, Any] = {"x": axes, "t": {None: t}, **given}
        results: list[Any] = []
        for operate, (op, args, data), freed in self._steps:
            if operate:
                results.append(operate(*[results[a] for a in args]))
            else:
                results.append(x.new_full((), data) if op == "number" else inputs[data[0]][data[1]])
            for place in freed:
                results[place] = None
        return [results[place] for place in self.outputs]
