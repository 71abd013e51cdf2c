"""A problem as JSON. Python functions and modules cannot be stored, so the user brings those."""

import functools
import json
import math
from collections.abc import Mapping
from typing import Any, NoReturn

import torch

from .._equations.pde import PDE, describe_pde, statement_of
from .._models.kinds import KINDS, rebuild_model
from .._runtime import generator
from .family import Family, describe_family, rebuild_family
from .initial.collocation import FEW_POINTS, Collocation
from .problem import Problem, dynamics_of

_OF_OBSTACLE = "obstacle", "exercise_times"
_SAME_FINGERPRINT = 1e-4  # far above rounding on another processor


def describe(problem: Problem) -> dict[str, Any]:
    family, data = problem.initials, problem.boundary_data
    description = {
        **problem.model.domain.describe(),
        "model": problem.model.describe(),
        "pde": describe_pde(problem.pde),
        "horizon": problem.horizon if problem.horizon < math.inf else None,
        "boundary_data": dict(data) if isinstance(data, Mapping) else data,
        "growth_rate": problem.growth_rate,
        "family": describe_family(family) if isinstance(family, Family) else None,
    }
    description |= {
        name: value for name in ("conditions", "terminal") if (value := getattr(problem, name))
    }
    description |= {n: value for n in _OF_OBSTACLE if (value := getattr(problem, n)) is not None}
    return json.loads(json.dumps(description, default=float))


def rebuild(description: Mapping[str, Any], source: object) -> Problem:
    pde, family = description["pde"], description["family"]
    if description["model"]["kind"] not in KINDS:
        raise ValueError(
            f"{source} cannot hold its model, which is a torch.nn.Module; open it with "
            "pc.load(path, problem=problem)"
        )
    if pde["equation"] is None:
        equation = PDE(_Absent(str(source)), fields=pde["fields"])
    else:
        equation = PDE(
            pde["equation"], constants=pde["constants"], parameters=pde.get("parameters")
        )
    problem = Problem(
        equation,
        rebuild_model(description),
        description["horizon"] or math.inf,
        family and rebuild_family(family, functools.partial(_absent_family, str(source))),
        boundary_data=description["boundary_data"],
        growth_rate=description["growth_rate"],
        conditions=description.get("conditions"),
        terminal=description.get("terminal", False),
        **{name: description.get(name) for name in _OF_OBSTACLE},
    )
    if isinstance(absent := statement_of(equation), _Absent):
        absent.probed = True
    return problem


def has_equations(problem: Problem) -> bool:
    """Returns False if the PDE is a function that a file could not hold."""
    return not isinstance(statement_of(problem.pde), _Absent)


class _Absent:
    """Stands for a PDE's function after loading. A rollout needs no F; all else must say so."""

    def __init__(self, source: str) -> None:
        self._source, self.probed = source, False

    def __call__(self, *jets: Any) -> Any:
        if not self.probed:  # making the problem asks what the function reads
            return [jet.value for jet in jets]
        raise ValueError(
            f"this needs the PDE, a Python function that {self._source} cannot hold; open it with "
            "pc.load(path, problem=problem)"
        )


def _absent_family(source: str, /, *x: Any, **coefficients: Any) -> NoReturn:
    raise ValueError(
        f"this needs the family, a Python function that {source} cannot hold; open it with "
        "pc.load(path, problem=problem)"
    )


def check_same(
    stored: Mapping[str, Any], given: Mapping[str, Any], source: object, advice: str
) -> None:
    """Names the first setting in which a file and a call differ."""
    for key in {**stored, **given}:
        old, new = stored.get(key), given.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            check_same(old, new, source, advice)
        elif key == "fingerprint" and old and new and len(old) == len(new):
            if any(abs(a - b) > _SAME_FINGERPRINT for a, b in zip(old, new, strict=True)):
                raise ValueError(f"{source} was made with another PDE or family; {advice}")
        elif old != new:
            raise ValueError(f"{source} was made with {key} = {old!r}, not {new!r}; {advice}")


def fingerprint(problem: Problem, family: bool = True) -> list[float]:
    """Returns a few values of F, and then of the family, which tell Python functions apart."""
    dynamics = dynamics_of(problem, measure=dynamics_of(problem).model.measure)
    collocation = Collocation(problem, 0, torch.device("cpu"), FEW_POINTS, dynamics)
    points, rng = collocation.points, generator(0, "fingerprint")
    size = (1, dynamics.fields, dynamics.model.num_parameters)
    theta = 0.1 * torch.rand(size, generator=rng, dtype=torch.float64)
    mu, t = theta.new_ones(1, dynamics.mu_size), theta.new_full((1,), dynamics.horizon / 3)
    parts = [dynamics.at(theta, points.x, t, mu)[1]]
    if family and problem.initials is not None:
        parts += [data.values for data in collocation.draw(4, rng).fields]
    # Each part's size and balance, on scales where a fixed tolerance suits any problem.
    parts = [part.nan_to_num(0, 0, 0) for part in parts]
    sizes = [part.norm() + 1e-300 for part in parts]
    return [float(v) for p, n in zip(parts, sizes, strict=True) for v in (n.log(), p.sum() / n)]
