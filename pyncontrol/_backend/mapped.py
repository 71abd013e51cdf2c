"""The kernels for u = E(x)·N(Ξ(x)): native passes of N, and the chain rule around them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._forms import Form
from .._models.base import Model
from .._models.resnet import ResNet
from .base import Backend, Target


def backend_of(model: Model, native: bool = True) -> Backend:
    if isinstance(model, ResNet) and model.mappings:
        return MappedBackend(model) if native else Backend(model, False)
    return Backend(model, native)


class MappedBackend(Backend):
    def __init__(self, model: ResNet) -> None:
        super().__init__(model, False)
        self._mapping, self._core = model.mappings[0], Backend(model.core)

    def of_field(self, k: int) -> Backend:
        return self if self.model.shared else backend_of(self.model.of_field(k))

    def _derivatives(
        self, theta: Tensor, x: Tensor, forms: Sequence[Form], v: Tensor | None
    ) -> tuple[list[Tensor], Tensor | None]:
        assert self.model.shared
        program, inner = self._mapping.chain(forms)
        parts, moved = self._core._derivatives(theta, self._mapping.at(x), inner, v)
        found = program(x, field={(0, form): p for form, p in zip(inner, parts, strict=True)})
        moved = None if moved is None else moved * self._mapping.envelope(x)
        return [part.expand_as(parts[0]) for part in found], moved

    def features(self, theta: Tensor, x: Tensor, forms: Sequence[Form]) -> list[Tensor]:
        program, inner = self._mapping.chain(forms)
        parts = self._core.features(theta, self._mapping.at(x), inner)
        found = program(x, field={(0, form): p for form, p in zip(inner, parts, strict=True)})
        return [part.expand_as(parts[0]) for part in found]

    def transpose(self, theta: Tensor, x: Tensor, r: Tensor) -> Tensor:
        return self._core.transpose(theta, self._mapping.at(x), r * self._mapping.envelope(x))

    def jacobian(self, theta: Tensor, x: Tensor) -> Tensor:
        return (
            self._core.jacobian(theta, self._mapping.at(x)) * self._mapping.envelope(x)[..., None]
        )

    def gram(
        self, theta: Tensor, x: Tensor, target: Target, weights: Tensor | None
    ) -> tuple[Tensor, ...]:
        assert isinstance(target, Tensor)
        if x.ndim == 3 and len(x):  # the kernel takes one set of weights
            rows = zip(theta.split(1), x, target.split(1), strict=True)
            return tuple(
                map(torch.cat, zip(*(self.gram(*row, weights) for row in rows), strict=True))
            )
        squares = self._mapping.envelope(x).square() * (1 if weights is None else weights)
        matrix = self._core.gram(
            theta, self._mapping.at(x), target, squares if x.ndim == 2 else None
        )[0]
        q, p = self.summed(theta, x, target, weights)
        return matrix, p, q

    def residual(
        self, theta: Tensor, v: Tensor, x: Tensor, target: Target, weights: Tensor | None
    ) -> tuple[Tensor, ...]:
        moved = self._derivatives(theta, x, (), v)[1]
        assert isinstance(target, Tensor) and moved is not None
        return self.summed(theta, x, moved - target, weights)
