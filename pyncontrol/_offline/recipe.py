"""The options of `train`, and the paper's Table 1 as presets."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from .. import _checks
from .._numerics.integrators import INTEGRATORS, MOST_STEPS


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
        for name, known in CHOICES.items():
            _checks.choice(name, getattr(self, name), known)
        for field in dataclasses.fields(self):
            name, value = field.name, getattr(self, field.name)
            if name in CHOICES or (value is None and field.default is None):
                continue
            if name == "warm_start":
                _checks.instance(name, value, bool, "True or False")
            elif name in ("learning_rate", "radius", "zeta", "effort"):
                object.__setattr__(self, name, _checks.positive(name, value))
            else:
                object.__setattr__(
                    self, name, _checks.integer(name, value, int(name != "steps"), _MOST[name])
                )
        if self.chart == "head" and self.paper:
            raise ValueError(
                f"sampler={self.sampler!r} with loss={self.loss!r} works on all of θ; leave out "
                "chart='head'"
            )
        if self.chart == "encoder" and not self.suits_encoder:
            raise ValueError(
                "chart='encoder' takes no sampler, loss, stop, warm_start or integrator"
            )

    def steps_for(self, usual: int) -> int:
        return max(1, round(self.effort * usual)) if self.steps is None else self.steps

    @property
    def suits_encoder(self) -> bool:
        """Gives whether no option is one for a linear chart alone."""
        return not self.paper and (self.warm_start, self.integrator, self.stop) == (
            None,
            "rk4",
            "budget",
        )

    @property
    def paper(self) -> bool:
        """Gives whether it is the paper's kind of training, on θ itself."""
        return self.sampler != "rollouts" or self.loss != "residual"


CHOICES = {
    "chart": ("auto", "head", "full", "encoder"),
    "sampler": ("rollouts", "cube", "balls", "family"),
    "loss": ("residual", "l1", "l1+l2"),
    "stop": ("budget", "paper"),
    "integrator": INTEGRATORS,
}
# Beyond these, no machine has the memory or the time.
_MOST = {
    "steps": 10**9,
    "count": 10**15,
    "width": 1 << 15,
    "depth": 1 << 10,
    "rollout_steps": MOST_STEPS,
}
_MOST |= dict.fromkeys(("batch", "points", "centres", "trajectories"), 1 << 24)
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
