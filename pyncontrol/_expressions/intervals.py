"""Interval arithmetic: bounds of an expression on boxes. Rounding is not accounted for."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .graph import Node, nodes

Interval = tuple[Tensor, Tensor]
_DOMAINS = {"log": (0, None), "sqrt": (0, None), "asin": (-1, 1), "acos": (-1, 1)}


def _hull(*values: Tensor) -> Interval:
    """Returns the interval that holds these products, where 0·∞ counts as 0."""
    return (
        torch.stack(torch.broadcast_tensors(*values))
        .nan_to_num(0, math.inf, -math.inf)
        .aminmax(dim=0)
    )


def _times(a: Interval, b: Interval) -> Interval:
    return _hull(*(p * q for p in a for q in b))


def _size(a: Interval) -> Interval:
    return torch.maximum(a[0], -a[1]).clamp_min(0), torch.maximum(-a[0], a[1])


def _unless(pole: Tensor, a: Interval) -> Interval:
    return torch.where(pole, -math.inf, a[0]), torch.where(pole, math.inf, a[1])


def _inverse(a: Interval) -> Interval:
    return _unless((a[0] <= 0) & (a[1] >= 0), (1 / a[1], 1 / a[0]))


def _meets(a: Interval, point: float, period: float) -> Tensor:
    return ((a[1] - point) / period).floor() >= ((a[0] - point) / period).ceil()


def _power(a: Interval, n: float) -> Interval:
    if n < 0:
        return _inverse(_power(a, -n))
    low, high = _size(a) if n % 2 == 0 else a if n.is_integer() else (e.clamp_min(0) for e in a)
    return low**n, high**n


def _function(op: str, a: Interval) -> Interval:
    if op in ("abs", "cosh"):
        a = _size(a)
    if op in _DOMAINS:
        a = a[0].clamp(*_DOMAINS[op]), a[1].clamp(*_DOMAINS[op])
    if op == "step":
        return (a[0] > 0).to(a[0]), (a[1] > 0).to(a[1])
    low, high = _hull(*map(getattr(torch, op), a))
    if op in ("sin", "cos"):
        top = math.pi / 2 * (op == "sin")
        low = torch.where(_meets(a, top + math.pi, 2 * math.pi), -1, low)
        return low, torch.where(_meets(a, top, 2 * math.pi), 1, high)
    return _unless(_meets(a, math.pi / 2, math.pi), (low, high)) if op == "tan" else (low, high)


def _bound(node: Node, args: list[Interval], like: Tensor) -> Interval:
    if node.op in ("number", "imag", "angle"):
        low, high = {"imag": (0, 0), "angle": (0, math.pi / 2)}.get(node.op, (node.data,) * 2)
        return like.new_full((), low), like.new_full((), high)
    if node.op == "sum":
        low = high = like.new_zeros(())
        for weight, term in zip(node.data, args, strict=True):
            low = torch.add(low, term[weight < 0], alpha=weight)
            high = torch.add(high, term[weight > 0], alpha=weight)
        return low, high
    if node.op == "*":
        return _power(args[0], 2.0) if args[0] is args[1] else _times(*args)
    if node.op == "/":
        return _times(args[0], _inverse(args[1]))
    if node.op == "**":
        if node.args[1].op == "number":
            return _power(args[0], node.args[1].data)
        return _function("exp", _times(_function("log", args[0]), args[1]))
    if node.op == "where":
        (surely, perhaps), a, b = args
        taken = (torch.where(perhaps > 0, *ends) for ends in zip(a, b, strict=True))
        return _hull(*taken, *(torch.where(surely > 0, *ends) for ends in zip(a, b, strict=True)))
    return args[0] if node.op in ("real", "conj") else _function(node.op, args[0])


class Bounds:
    """For a root with no "delta". Equal parts of it count as one, so that a·a is a square."""

    def __init__(self, root: Node) -> None:
        first: dict[Any, Node] = {}
        self._same: dict[Node, Node] = {}
        for node in nodes([root]):
            key = node.op, node.data, *(self._same[a] for a in node.args)
            self._same[node] = first.setdefault(key, node)
        self.steps, self._root = list(first.values()), self._same[root]

    def every(self, of_leaf: Callable[[str, Any], Interval], like: Tensor) -> dict[Node, Interval]:
        known: dict[Node, Interval] = {}
        for node in self.steps:
            args = [known[self._same[a]] for a in node.args]
            known[node] = of_leaf(*node.data) if node.op == "leaf" else _bound(node, args, like)
        return {node: known[same] for node, same in self._same.items()}

    def __call__(self, of_leaf: Callable[[str, Any], Interval], like: Tensor) -> Interval:
        return self.every(of_leaf, like)[self._root]
