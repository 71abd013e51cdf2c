"""What training needs of an optimiser, and Adam.

Making one of torch's own imports its compiler, which takes seconds.
"""

import abc
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam


class Optimiser(abc.ABC):
    """Moves the weights that have a gradient."""

    def __init__(self, weights: Iterable[Tensor]) -> None:
        self.weights = list(weights)
        self.states: list[dict[str, Any]] = [{} for _ in self.weights]

    @abc.abstractmethod
    def step(self, rate: float) -> None: ...

    def pack(self) -> dict[str, Tensor]:
        """Returns the optimiser's state by "index.name"."""
        return {
            f"{index}.{name}": value if isinstance(value, Tensor) else torch.tensor(value)
            for index, state in enumerate(self.states)
            for name, value in state.items()
        }

    def unpack(self, tensors: Mapping[str, Tensor]) -> None:
        for key, value in tensors.items():
            index, name = key.split(".")
            self.states[int(index)][name] = value.to(self.weights[int(index)].device, copy=True)


class Adam(Optimiser):
    """torch's fused step, with its usual constants."""

    @torch.no_grad()
    def step(self, rate: float) -> None:
        rows = []
        for weights, state in zip(self.weights, self.states, strict=True):
            if weights.grad is not None:
                if not state:
                    state["step"] = weights.new_zeros((), dtype=torch.float32)
                    state["exp_avg"], state["exp_avg_sq"] = map(
                        torch.zeros_like, (weights, weights)
                    )
                rows.append(
                    (weights, weights.grad, state["exp_avg"], state["exp_avg_sq"], state["step"])
                )
        moved, gradients, means, squares, steps = map(list, zip(*rows, strict=True))
        adam(
            moved,
            gradients,
            means,
            squares,
            [],
            steps,
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )
