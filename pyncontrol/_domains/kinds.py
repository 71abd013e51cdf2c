"""The domains that a file can name."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from .ball import Ball
from .base import Domain, Measure
from .box import Box
from .region import Region
from .space import GaussianMeasure, Space

_KINDS: dict[str, Callable[..., Domain]] = {
    "box": Box,
    "space": Space,
    "ball": Ball,
    "region": lambda box, expression: Region(Box(**box), expression),
}


def rebuild_domain(description: Mapping[str, Any]) -> Domain:
    """Rebuilds a domain from a mapping that includes what `Domain.describe` gave."""
    kind = next(name for name in _KINDS if name in description)
    return _KINDS[kind](**description[kind])


def stored_measure(tensors: Mapping[str, Tensor]) -> Measure | None:
    """Rebuilds a measure from what `Measure.pack` gave, or returns None if that is nothing."""
    return GaussianMeasure(**{name: t.cpu() for name, t in tensors.items()}) if tensors else None
