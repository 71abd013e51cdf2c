"""What figures and files read of a solution."""

from typing import Any, Protocol

from torch import Tensor

from ..._problem.problem import Problem


class Readable(Protocol):
    problem: Problem

    def __call__(self, x: Any, t: Any, *, field: str | None = None) -> Tensor: ...

    def error_estimate(self, t: Any) -> Tensor: ...
