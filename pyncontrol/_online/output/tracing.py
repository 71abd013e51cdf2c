"""Turns a function into a graph of plain torch operations, for any number of rows.

torch's own symbolic tracing takes a hundred times as long, and fixes that number under
`torch.vmap`. So the function is traced with two numbers of rows, and the sizes that differ are made
to follow.
"""

import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Node
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

aten = torch.ops.aten
_ROWS = 2, 3
_VIEWS = aten.view.default, aten._unsafe_view.default
_SINGLE = {  # which ONNX Runtime has only in float32
    getattr(aten, name).default
    for name in ("gelu", "erf", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh")
}
_PLACED = "dtype", "device", "layout", "pin_memory"


def _solve_triangular(
    matrix: Tensor, right: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    """ONNX has no such operation. The matrix is D(I - N), and N's powers soon vanish."""
    unit, matrix = (
        torch.eye(matrix.shape[-1], dtype=matrix.dtype),
        matrix.triu() if upper else matrix.tril(),
    )
    diagonal = (matrix * unit).sum(-1, True)
    inverse, power = unit / diagonal, unit - matrix / diagonal
    for _ in range((len(unit) - 1).bit_length()):
        inverse, power = inverse + power @ inverse, power @ power
    return inverse @ right if left else right @ inverse


_DECOMPOSED: Any = {aten.linalg_solve_triangular.default: _solve_triangular}


def _explicit(module: GraphModule) -> GraphModule:
    """Writes out every shape, and computes no empty tensor, as ONNX Runtime needs."""
    for node in module.graph.nodes:
        value = node.meta.get("val")
        if node.op == "call_function" and isinstance(value, Tensor) and not value.numel():
            node.target, node.args, node.kwargs = (
                aten.zeros.default,
                ([*value.shape],),
                {"dtype": value.dtype},
            )
        elif node.target in _VIEWS:
            node.target, node.args = aten.reshape.default, (node.args[0], [*node.meta["val"].shape])
        elif node.target is aten.cat.default:
            parts = [own for own in node.args[0] if own.meta["val"].numel()]
            node.update_arg(0, parts or node.args[0][:1])
    return module


def _fold_constants(module: GraphModule) -> None:
    """Replaces what does not depend on the inputs by buffers, which follow `module.to`."""
    values: dict[Node, Any] = {}
    for node in module.graph.nodes:
        if node.op == "get_attr":
            values[node] = getattr(module, node.target)
        elif node.op == "call_function" and all(a in values for a in node.all_input_nodes):
            args, kwargs = torch.fx.map_arg((node.args, node.kwargs), values.__getitem__)
            values[node] = node.target(*args, **kwargs)
    for n, (node, value) in enumerate(values.items()):
        if isinstance(value, Tensor) and any(user not in values for user in node.users):
            value = value.detach().to(torch.float64 if value.is_floating_point() else value.dtype)
            module.register_buffer(name := f"constant_{n}", value.contiguous().clone())
            with module.graph.inserting_before(node):
                node.replace_all_uses_with(module.graph.get_attr(name))


def _unplace(module: GraphModule) -> None:
    """Frees the graph from the precision and the device that it was traced with."""
    nodes = list(module.graph.nodes)
    like = next(node for node in nodes if node.op == "placeholder")
    for node in (node for node in nodes if node.op == "call_function"):
        dtype = node.kwargs.get("dtype")
        kept = {"dtype": dtype} if dtype is not None and not dtype.is_floating_point else {}
        if node.target is aten._to_copy.default and not kept:
            node.target, node.args, node.kwargs = aten.type_as.default, (node.args[0], like), {}
        elif node.target is aten.fill.Scalar:
            node.target = aten.full_like.default
        elif node.target is aten.fill.Tensor:
            node.target, node.args = aten.expand_as.default, node.args[::-1]
        elif node.target in _SINGLE:
            with module.graph.inserting_before(node):
                args = tuple(module.graph.call_method("float", (a,)) for a in node.args)
                single = module.graph.call_function(node.target, args, node.kwargs)
            node.target, node.args, node.kwargs = aten.type_as.default, (single, like), {}
        elif node.target is aten.zeros.default:
            node.target, node.args, node.kwargs = aten.new_zeros.default, (like, *node.args), kept
        elif node.target is aten.slice_scatter.default and node.args[3:] == (0, sys.maxsize):
            node.replace_all_uses_with(node.args[1])  # which older torch cannot vmap
        elif node.target is aten.alias.default:
            node.replace_all_uses_with(node.args[0])
        else:
            node.kwargs = {k: v for k, v in node.kwargs.items() if k not in _PLACED} | kept


def _generalise(module: GraphModule, other: GraphModule, counted: int) -> None:
    """Makes each size that differs between the two traces follow the rows of that input."""
    graph, nodes = module.graph, list(module.graph.nodes)
    if [n.target for n in nodes] != [n.target for n in other.graph.nodes]:
        raise ValueError(
            "this model has an operation that cannot be written for any number of points"
        )
    with graph.inserting_before(next(node for node in nodes if node.op != "placeholder")):
        rows = graph.call_method("size", (nodes[counted], 0))

    def size(a: Any, b: Any) -> Any:
        if type(a) is not int or a == b:
            return a
        found = rows if b - a == 1 else graph.call_function(operator.mul, (rows, b - a))
        rest = a - (b - a) * _ROWS[0]
        return graph.call_function(operator.add, (found, rest)) if rest else found

    for node, twin in zip(nodes, other.graph.nodes, strict=True):
        leaves, layout = tree_flatten(node.args)
        with graph.inserting_before(node):
            node.args = tree_unflatten([*map(size, leaves, tree_leaves(twin.args))], layout)


def traced(
    function: Callable[..., Any], example: Sequence[Tensor], has_rows: Sequence[bool]
) -> GraphModule:
    """Returns the function's graph, which gives a list. The inputs that have rows get a first axis
    of them, before the example's shape."""

    def flat(*inputs: Tensor) -> list[Tensor]:
        return tree_leaves(function(*inputs))

    traces = []
    for count in _ROWS:
        pairs = zip(example, has_rows, strict=True)
        inputs = [(a.expand(count, *a.shape) if own else a).clone() for a, own in pairs]
        flat(*inputs)  # so that caches get real tensors
        traces.append(_explicit(make_fx(torch.func.functionalize(flat), _DECOMPOSED)(*inputs)))
    _generalise(module := traces[0], traces[1], has_rows.index(True))
    _fold_constants(module)
    _unplace(module)
    module.graph.eliminate_dead_code()
    for node in module.graph.nodes:
        node.meta.clear()
    return GraphModule(module, module.graph)  # which keeps only the buffers that are used
