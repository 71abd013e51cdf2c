"""Problems in TOML. docs/formats.md lists the keys."""

import math
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from .. import _checks
from .._domains.ball import Ball
from .._domains.base import Domain
from .._domains.box import Box
from .._domains.region import Region
from .._domains.space import Space
from .._equations.pde import PDE, constants_of, is_complex
from .._expressions.build import check_constants, evaluate_number
from .._models.base import Model
from .._models.mixture import GaussianMixture
from .._models.resnet import ResNet
from .._offline.recipe import CHOICES, OPTIONS
from .._problem.family import Family
from .._problem.initial.data_files import read_samples
from .._problem.problem import Problem
from .._storage.text import read_text

_TOP = ("pde", "horizon", "growth_rate", "exact", "terminal", "obstacle", "exercise_times")
_TABLES: dict[str, Collection[str] | None] = {
    "constants": None,
    "parameters": None,
    "conditions": None,
    "domain": (
        "lower",
        "upper",
        "dim",
        "centre",
        "scale",
        "radius",
        "region",
        "boundary",
        "boundary_data",
    ),
    "model": ("width", "depth", "activation", "envelope", "components", "terms"),
    "initials": ("expression", "coefficients", "file"),
    "train": ("seed", "preset", "tol", "seconds", *OPTIONS),
}
_EXPRESSIONS = ("pde", "exact", "boundary_data", "region", "obstacle")
_WORDS = (
    "boundary",
    "activation",
    "envelope",
    "preset",
    "warm_start",
    "terminal",
    "terms",
    *CHOICES,
)


class ProblemFile(NamedTuple):
    problem: Problem
    training: dict[str, Any]  # arguments of `train`
    exact: str | None  # the first field's solution, for `pyncontrol evaluate` alone
    files: tuple[Path, ...] = ()  # that were read


def _known(table: Any, keys: Collection[str], where: str) -> dict[str, Any]:
    """The table with its keys in lower case, all of which must be known."""
    found = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_").replace(" ", "_").replace("center", "centre")
        if name not in keys:
            homes = [f"in [{t}]" for t, known in _TABLES.items() if name in (known or ())]
            homes += ["at the top, before any [table]"] * (name in _TOP)
            hint = f"It belongs {homes[0]}." if homes else _checks.suggestion(name, keys)
            raise ValueError(f"unknown key {key!r} {where}. {hint}")
        if name in found:
            raise ValueError(f"{name} is given twice {where}")
        found[name] = value
    return found


def _numbers(key: str, value: Any, constants: dict[str, Any]) -> Any:
    """A number may be written as text, and as an expression of pi and the constants."""
    if isinstance(value, list):
        return [_numbers(key, entry, constants) for entry in value]
    if isinstance(value, str) and key == "horizon" and value.strip().lower() in ("inf", "infinity"):
        return math.inf
    if isinstance(value, str):
        try:
            value = evaluate_number(value, constants)
        except ValueError as error:
            hint = "write a decimal point" if re.search(r"\d,\d", value) else error
            raise ValueError(f"{key} must be one real number, but is {value!r}: {hint}") from None
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _read_numbers(top: dict[str, Any]) -> None:
    constants: dict[str, Any] = {}
    for key, value in top["constants"].items():
        constants |= check_constants({key: _numbers(key, value, constants)})
    top["constants"], ranges = constants, top["initials"].get("coefficients", {})
    _checks.instance("coefficients", ranges, dict, "a table, such as { a = [-1, 1] }")
    for table in (top["parameters"], ranges):
        table |= {key: _numbers(key, value, constants) for key, value in table.items()}
    for table in (top, top["domain"], top["model"], top["train"]):
        for key, value in table.items():
            if key in _WORDS and isinstance(value, str):
                word = value.strip().lower()
                table[key] = {"true": True, "false": False}.get(word, word)
            elif key not in (*_EXPRESSIONS, *_TABLES):
                table[key] = _numbers(key, value, constants)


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
    for key in ("pde", "horizon"):
        if key not in top:
            raise ValueError(f"{key} is missing at the top")
    _read_numbers(top)
    return top


def _domain(table: dict[str, Any]) -> Domain:
    """A radius states a ball; and else a centre or a scale states all of space."""
    round_ = {key: table[key] for key in ("centre", "scale", "radius") if key in table}
    if round_ and ({"lower", "upper", "region"} & set(table) or {"scale", "radius"} <= set(round_)):
        raise ValueError(
            "[domain] takes lower and upper for a box, or centre and scale, not both; or centre "
            "and radius for a ball"
        )
    for key in ("dim",) if round_ else ("lower", "upper"):
        if key not in table:
            raise ValueError(f"{key} is missing in [domain]")
    if round_:
        return (Ball if "radius" in round_ else Space)(table["dim"], **round_)
    box = Box(table["lower"], table["upper"], table.get("dim"))
    return Region(box, table["region"]) if "region" in table else box


def _model(domain: Any, boundary: str | None, table: dict[str, Any]) -> Model:
    """A number of components states a Gaussian mixture, and `terms` leaves the model to
    training."""
    if "terms" in table:
        _checks.instance("terms", table["terms"], bool, "true or false")
        if table.pop("terms"):
            if table or boundary not in (None, "none") or domain.bounded:
                raise ValueError("[model] takes terms alone, for a problem on all of space")
            return domain
    if "components" not in table:
        return ResNet(domain, boundary=boundary, **table)
    if len(table) > 1 or boundary not in (None, "none"):
        raise ValueError("[model] takes components alone, for a density on all of space")
    return GaussianMixture(domain, table["components"])


def _data_file(table: dict[str, Any], folder: Path) -> Path:
    return folder / table["file"].replace("\\", "/")


def _family(table: dict[str, Any], folder: Path, pde: PDE, dim: int) -> Any:
    if not table:
        return None
    if "file" in table:
        if len(table) > 1 or len(pde.fields) > 1:
            raise ValueError("[initials] takes a file alone, and only for a PDE of one field")
        _checks.instance("file", table["file"], str, "a path in quotes")
        return read_samples(_data_file(table, folder), dim, pde.fields[0], (), is_complex(pde))
    if "expression" not in table:
        raise ValueError("[initials] needs an expression or a file")
    ranges, words = table.get("coefficients", {}), re.findall(r"\w+", str(table["expression"]))
    used = {name: c for name, c in constants_of(pde).items() if name in set(words) - set(ranges)}
    return Family(table["expression"], **{"constants": used} | ranges)


def read_problem(path: Path) -> ProblemFile:
    text = read_text(path)
    try:
        top = _parse(text)
        domain = top["domain"]
        box = _domain(domain)
        pde = PDE(top["pde"], constants=top["constants"], parameters=top["parameters"])
        problem = Problem(
            pde,
            _model(box, domain.get("boundary"), top["model"]),
            top["horizon"],
            _family(top["initials"], path.parent, pde, box.dim),
            boundary_data=domain.get("boundary_data"),
            growth_rate=top.get("growth_rate"),
            conditions=top["conditions"] or None,
            terminal=top.get("terminal", False),
            obstacle=top.get("obstacle"),
            exercise_times=top.get("exercise_times"),
        )
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    data = [_data_file(top["initials"], path.parent)] if "file" in top["initials"] else []
    return ProblemFile(problem, top["train"], top.get("exact"), (path, *data))
