"""Finds the equations in a PDE's text, and the time derivative that each one defines."""

import re
from collections.abc import Collection
from typing import NamedTuple

from .._expressions.syntax import check_length, check_name, located

Span = tuple[int, int]
EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
_RATE = re.compile(r"\b([^\W\d]\w*?)_(tt?)\b")


class Statement(NamedTuple):
    right: Span
    left: Span | None = None  # if it is more than the rate alone
    rate: str = ""  # such as u_t; none for an equation of a steady state


def _rate(text: str, start: int, end: int, known: Collection[str]) -> re.Match[str]:
    found = [m for m in _RATE.finditer(text, start, end) if m[0] not in known]
    if len({m[1] for m in found}) != 1:
        reason = "the left side must have one field's time derivative, like u_t or u_tt"
        raise located(text, text.index("=", end), reason)
    return max(found, key=lambda m: len(m[2]))


def split(text: str, known: Collection[str]) -> dict[str, Statement | None]:
    """Splits the statements by field. None marks u, where the text has u_tt. `known` are the
    constants' names."""
    check_length(text)
    signs = list(EQUALS.finditer(text))
    if len(signs) == 1 and all(rate[0] in known for rate in _RATE.finditer(text)):
        end = len(text.rstrip("; \t\r\n"))
        return {"u": Statement((signs[0].end(), max(end, signs[0].end())), (0, signs[0].start()))}
    lefts = []
    for equals in signs:
        end = len(text[: equals.start()].rstrip())
        start = max(text.rfind(mark, 0, end) for mark in ";\n") + 1
        if "=" in text[start:end].replace("<=", "").replace(">=", ""):
            raise located(text, equals.start(), "part equations by semicolons or new lines")
        lefts.append((start, end, equals.end(), _rate(text, start, end, known)))
    if not lefts:
        return {"u": Statement((0, len(text)))}
    if text[: lefts[0][0]].strip():
        raise located(text, 0, "in a system, each equation starts like 'u_t ='")
    found: dict[str, Statement | None] = {}
    stops = [*(left[0] for left in lefts[1:]), len(text)]
    for (start, end, after, rate), stop in zip(lefts, stops, strict=True):
        name = check_name("field", rate[1])
        names = [name, name + "_t"][: len(rate[2])]
        if any(n in found for n in names):
            raise located(text, rate.start(), f"{name} has two equations")
        right = after, max(after, len(text[:stop].rstrip("; \t\r\n")))
        found[name] = None
        alone = text[start:end].strip() == rate[0]
        found[names[-1]] = Statement(right, None if alone else (start, end), rate[0])
    return found
