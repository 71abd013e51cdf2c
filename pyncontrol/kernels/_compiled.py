"""The public kernels under torch.compile.

Dynamo cannot follow the parsing of an equation. So it sees one operator, which takes the model and
the PDE as text, and which later stages of the compiler open up into the kernels' own operators.
"""

import ast
import functools
import json
from collections.abc import Callable, Mapping
from typing import Any, get_args

import torch
from torch import Tensor

from .._backend.library import INTERFACE
from .._equations.jet import Jet
from .._equations.pde import PDE, bind, statement_of, text_of
from .._models.kinds import Native, rebuild_model
from .._runtime import untraced

_library = torch.library.Library("pyncontrol", "FRAGMENT")
_library.define(
    "call(str kernel, str model, str pde, str options, str[] names, Tensor[] tensors) -> Tensor[]"
)
_NATIVE = get_args(Native)  # Dynamo in torch 2.4 cannot test against a union
_PARAMETER, _TARGET = "parameter ", "target "
kernels: dict[str, Callable[..., Any]] = {}  # by name; the public module fills it


@functools.lru_cache(maxsize=64)
@untraced
def _rebuilt(model: str, pde: str) -> tuple[Native, PDE | None]:
    native, equation = rebuild_model(json.loads(model)), PDE(**json.loads(pde)) if pde else None
    if equation:
        bind(equation, native)
    return native, equation


def _call(
    kernel: str, model: str, pde: str, options: str, names: list[str], tensors: list[Tensor]
) -> list[Tensor]:
    native, equation = _rebuilt(model, pde)
    # The options end in the kernels' version, so that no cache serves another version's graph.
    arguments: dict[str, Any] = dict(ast.literal_eval(options))
    if arguments.pop("float64", False):
        arguments["accumulate"] = torch.float64
    for name, tensor in zip(names, tensors, strict=True):
        if name.startswith(_PARAMETER):
            arguments.setdefault("parameters", {})[name.removeprefix(_PARAMETER)] = tensor
        elif name.startswith(_TARGET):
            arguments.setdefault("pde", Targets()).append(tensor)
        else:
            arguments[name] = tensor
    results = kernels[kernel](native, **arguments, **({"pde": equation} if equation else {}))
    return [results] if isinstance(results, Tensor) else list(results)


_library.impl("call", _call, "CompositeImplicitAutograd")


class Targets(list[Tensor]):
    """The values of F for each field, in place of a PDE."""


def is_compiling(model: Any) -> bool:
    return torch.compiler.is_dynamo_compiling() and isinstance(model, _NATIVE)


def _tensor(value: Any) -> Tensor:
    return value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)


def traced(
    kernel: str,
    model: Any,
    options: tuple[tuple[str, Any], ...],
    given: Mapping[str, Any],
    pde: PDE | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> list[Tensor]:
    """`options` are the call's constants, and `given` its tensors, some of which may be None."""
    tensors = {name: _tensor(value) for name, value in given.items() if value is not None}
    for name, value in (parameters or {}).items():
        tensors[_PARAMETER + name] = _tensor(value)
    if pde is not None and not text_of(pde):
        for k, target in enumerate(_evaluate(model, pde, options[:1], tensors)):
            tensors[f"{_TARGET}{k}"] = target
    text = "" if pde is None else text_of(pde)
    return torch.ops.pyncontrol.call(
        kernel, model.text, text, f"{options} # {INTERFACE}", list(tensors), list(tensors.values())
    )


def _evaluate(model: Any, pde: PDE, backend: Any, tensors: Mapping[str, Tensor]) -> list[Tensor]:
    """A PDE that is a Python function is traced like any other, on a jet that calls the kernels."""
    theta, x = torch.atleast_2d(tensors["theta"]), tensors["x"]

    def time() -> Tensor:
        if "t" not in tensors:
            raise ValueError("this PDE depends on time, so the kernel needs t=")
        return tensors["t"].to(x).expand(theta.shape[0])[:, None]

    def jet(own: Tensor) -> Jet:
        def read(form: Any) -> Tensor:
            return traced("form", model, (*backend, ("form", form)), {"theta": own, "x": x})[0]

        return Jet(read, x, time)

    found = statement_of(pde)(*[jet(own) for own in theta.chunk(len(pde.fields), 1)])  # type: ignore[operator]
    return [_tensor(part) for part in (found if isinstance(found, (tuple, list)) else [found])]
