"""Problems in TOML. docs/formats.md lists the keys."""

import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from .. import _checks
from .._domains.box import Box
from .._equations.pde import PDE
from .._models.resnet import ResNet
from .._offline.recipe import OPTIONS
from .._problem.data_files import read_samples
from .._problem.family import Family
from .._problem.problem import Problem
from .._storage.text import read_text

_TOP = ("pde", "horizon", "growth_rate", "exact")
_TABLES: dict[str, Collection[str] | None] = {
    "constants": None,
    "domain": ("lower", "upper", "dim", "boundary", "boundary_data"),
    "model": ("width", "depth", "activation"),
    "initials": ("expression", "coefficients", "file"),
    "train": ("seed", "preset", *OPTIONS),
}


class ProblemFile(NamedTuple):
    problem: Problem
    training: dict[str, Any]  # arguments of `train`
    exact: str | None  # the first field's solution, for `pyncontrol evaluate` alone


def _known(table: Any, keys: Collection[str], where: str) -> dict[str, Any]:
    """The table with its keys in lower case, all of which must be known."""
    found = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_").replace(" ", "_")
        if name not in keys:
            homes = [f"in [{t}]" for t, known in _TABLES.items() if name in (known or ())]
            homes += ["at the top, before any [table]"] * (name in _TOP)
            hint = f"It belongs {homes[0]}." if homes else _checks.suggestion(name, keys)
            raise ValueError(f"unknown key {key!r} {where}. {hint}")
        if name in found:
            raise ValueError(f"{name} is given twice {where}")
        found[name] = value
    return found


def _parse(text: str) -> dict[str, Any]:
    try:
        document = tomllib.loads(text.replace("\xa0", " "))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{error}. TOML needs decimal points, and text in straight quotes (single ones if it "
            "has a backslash)"
        ) from None
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    if "\ufffd" in repr(document):
        raise ValueError("it has characters of an unknown code page; save it as UTF-8")
    top = _known(document, (*_TOP, *_TABLES), "at the top")
    for name, keys in _TABLES.items():
        _checks.instance(name, top.setdefault(name, {}), dict, f"a table, [{name}]")
        if keys:
            top[name] = _known(top[name], keys, f"in [{name}]")
    for table, key in (
        (top, "pde"),
        (top, "horizon"),
        (top["domain"], "lower"),
        (top["domain"], "upper"),
    ):
        if key not in table:
            raise ValueError(f"{key} is missing {'at the top' if table is top else 'in [domain]'}")
    return top


def _family(table: dict[str, Any], folder: Path, pde: PDE, dim: int) -> Any:
    if not table:
        return None
    if "file" in table:
        if len(table) > 1 or len(pde.fields) > 1:
            raise ValueError("[initials] takes a file alone, and only for a PDE of one field")
        _checks.instance("file", table["file"], str, "a path in quotes")
        return read_samples(folder / table["file"].replace("\\", "/"), dim, pde.fields[0], True)
    if "expression" not in table:
        raise ValueError("[initials] needs an expression or a file")
    ranges = table.get("coefficients", {})
    _checks.instance("coefficients", ranges, dict, "a table, such as { a = [-1, 1] }")
    return Family(table["expression"], **ranges)


def read_problem(path: Path) -> ProblemFile:
    text = read_text(path)
    try:
        top = _parse(text)
        domain, shape = (
            top["domain"],
            top["model"] | {"boundary": top["domain"].get("boundary", "dirichlet")},
        )
        shape = {
            key: value.lower() if isinstance(value, str) else value for key, value in shape.items()
        }
        box = Box(domain["lower"], domain["upper"], domain.get("dim"))
        pde = PDE(top["pde"], constants=top["constants"])
        problem = Problem(
            pde,
            ResNet(box, **shape),
            top["horizon"],
            _family(top["initials"], path.parent, pde, box.dim),
            boundary_data=domain.get("boundary_data"),
            growth_rate=top.get("growth_rate"),
        )
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    return ProblemFile(problem, top["train"], top.get("exact"))
