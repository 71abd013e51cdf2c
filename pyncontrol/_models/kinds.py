"""The models that the native kernels serve, and that a file can hold."""

from collections.abc import Callable, Mapping
from typing import Any

from .mixture import GaussianMixture, rebuild_mixture
from .resnet import ResNet, rebuild_resnet
from .terms import Terms, rebuild_terms

Native = ResNet | GaussianMixture | Terms
KINDS: dict[str, Callable[[Mapping[str, Any]], Native]] = {
    "resnet": rebuild_resnet,
    "mixture": rebuild_mixture,
    "terms": rebuild_terms,
}


def rebuild_model(description: Mapping[str, Any]) -> Native:
    """Rebuilds a model from a mapping with its domain's description, and its own under "model"."""
    return KINDS[description["model"]["kind"]](description)
