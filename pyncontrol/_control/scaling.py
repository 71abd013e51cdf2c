"""A network's inputs, scaled from their ranges."""

import torch
from torch import Tensor


class Scaling(torch.nn.Module):
    """Maps each column from its (low, high) to [-1,1]; to 0, if the two are equal."""

    centre: Tensor
    radius: Tensor
    factor: Tensor

    def __init__(self, ranges: list[tuple[float, float]]) -> None:
        super().__init__()
        low, high = torch.tensor(ranges, dtype=torch.float64, device="cpu").reshape(-1, 2).T
        self.register_buffer("centre", (low + high) / 2, persistent=False)
        self.register_buffer("radius", (high - low) / 2, persistent=False)
        self.register_buffer(
            "factor", torch.where(low < high, 2 / (high - low), 0), persistent=False
        )

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.centre.to(values)) * self.factor.to(values)

    def inverse(self, unit: Tensor) -> Tensor:
        return torch.addcmul(self.centre.to(unit), unit, self.radius.to(unit))
