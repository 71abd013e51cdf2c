"""The options of `train`, and the paper's Table 1 as presets."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from .. import _checks
from .._numerics.integrators import INTEGRATORS


@dataclasses.dataclass(frozen=True)
class Recipe:
    """docs/api.md explains each. None leaves the choice to training."""

    chart: str = "auto"
    sampler: str = "rollouts"
    loss: str = "residual"
    stop: str = "budget"
    integrator: str = "rk4"
    warm_start: bool | None = None
    steps: int | None = None
    rollout_steps: int | None = None
    width: int | None = None
    depth: int | None = None
    batch: int | None = None
    learning_rate: float | None = None
    points: int = 256
    count: int | None = None
    centres: int = 600
    radius: float = 3.0
    trajectories: int = 16
    zeta: float = 0.1
    effort: float = 1.0

    def __post_init__(self) -> None:
        for name, known in _CHOICES.items():
            _checks.choice(name, getattr(self, name), known)
        for field in dataclasses.fields(self):
            name, value = field.name, getattr(self, field.name)
            if name in _CHOICES or (value is None and field.default is None):
                continue
            if name == "warm_start":
                _checks.instance(name, value, bool, "True or False")
            elif name in ("learning_rate", "radius", "zeta", "effort"):
                object.__setattr__(self, name, _checks.positive(name, value))
            else:
                object.__setattr__(self, name, _checks.integer(name, value, int(name != "steps")))
        if self.chart == "head" and self.paper:
            raise ValueError(
                f"sampler={self.sampler!r} with loss={self.loss!r} works on all of θ; leave out "
                "chart='head'"
            )

    @property
    def paper(self) -> bool:
        """Whether it is the paper's kind of training, on θ itself."""
        return self.sampler != "rollouts" or self.loss != "residual"


_CHOICES = {
    "chart": ("auto", "head", "full"),
    "sampler": ("rollouts", "cube", "balls"),
    "loss": ("residual", "l1", "l1+l2"),
    "stop": ("budget", "paper"),
    "integrator": INTEGRATORS,
}
OPTIONS = tuple(field.name for field in dataclasses.fields(Recipe))

_PAPER = {"stop": "paper", "learning_rate": 1e-3, "rollout_steps": 200, "count": 200_000}
_BALLS = {**_PAPER, "sampler": "balls", "loss": "l1+l2", "width": 2000}
PRESETS: dict[str, dict[str, Any]] = {
    "paper-transport": {**_PAPER, "sampler": "cube", "width": 1500, "depth": 4, "count": 160_000},
    "paper-heat": {**_BALLS, "depth": 10, "centres": 600, "trajectories": 600},
    "paper-allen-cahn": {**_BALLS, "depth": 5, "centres": 200, "trajectories": 200},
}


def make_recipe(preset: str | None, options: Mapping[str, Any]) -> Recipe:
    for name in options:
        if name not in OPTIONS:
            raise TypeError(f"train has no option {name!r}. {_checks.suggestion(name, OPTIONS)}")
    base = {} if preset is None else PRESETS[_checks.choice("preset", preset, PRESETS)]
    return Recipe(**{**base, **options})
