"""Saving and loading operators."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._posing.problem import Problem, check_problem
from .._runtime import entry_point
from .._solving.chart import Chart
from .._solving.field import ControlField, Layout
from .._solving.local import LocalNetwork
from .._solving.operator import Operator
from .._solving.region import Region
from . import container
from .descriptions import check_same, describe, fingerprint, rebuild


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}


def pack(operator: Operator) -> tuple[dict[str, Tensor], dict[str, Any]]:
    chart, region = operator._chart, operator._region
    tensors = {f"field.{name}": value for name, value in operator._field.state_dict().items()}
    tensors |= {"chart.anchor": chart.anchor, "chart.basis": chart.basis}
    tensors |= {"region.centre": region.centre, "region.spread": region.spread}
    content = {
        "problem": describe(operator.problem),
        "fingerprint": operator._fingerprint or fingerprint(operator.problem, family=False),
        "layout": operator._field.layout._asdict(),
        "local": operator._field.local and operator._field.local.spec,
        "trunk_scale": chart.trunk_scale,
        "leading": chart.leading,
        "steps": operator._steps,
        "integrator": operator._integrator,
        "seed": operator._seed,
        "history": operator.history,
    }
    return {name: value.detach().cpu() for name, value in tensors.items()}, content


def unpack(
    tensors: Mapping[str, Tensor],
    content: Mapping[str, Any],
    problem: Problem,
    device: torch.device,
) -> Operator:
    here = {name: value.to(device, copy=True) for name, value in tensors.items()}
    layout = Layout(**content["layout"])
    chart = Chart(
        problem.model,
        layout.fields,
        here["chart.anchor"],
        here["chart.basis"],
        content["trunk_scale"],
        content["leading"],
    )
    local = content["local"] and LocalNetwork(
        problem._dynamics, content["local"], under("field.local.", here)
    )
    field = ControlField(layout, torch.Generator(), local).to(device)
    field.load_state_dict(under("field.", here))
    region = Region(**under("region.", here))
    operator = Operator(
        problem, chart, field, region, content["steps"], content["integrator"], content["seed"]
    )
    operator.history, operator._fingerprint = list(content["history"]), content["fingerprint"]
    return operator


def save(operator: Operator, path: str | os.PathLike[str]) -> None:
    container.write(Path(path), "operator", *pack(operator))


@entry_point
def load(
    path: str | os.PathLike[str], *, problem: Problem | None = None, device: Any = "cpu"
) -> Operator:
    """Opens a file from `Operator.save`. No code is read from it.

    So give the `problem` again if its model is a module; and also if its PDE is a Python function
    and you want error estimates or marching.
    """
    target = _checks.device(device)
    tensors, content, _ = container.read(Path(path), "operator")
    if problem is None:
        problem = rebuild(content["problem"], path)
    else:
        check_problem(problem)
        free = {"growth_rate": None} | ({} if problem._dynamics.coefficients else {"family": None})
        advice = "pass the problem that it was trained on"
        check_same(content["problem"] | free, describe(problem) | free, path, advice)
        stored, ours = content["fingerprint"], fingerprint(problem, family=False)
        check_same({"fingerprint": stored}, {"fingerprint": ours}, path, advice)
    return unpack(tensors, content, problem, target)
