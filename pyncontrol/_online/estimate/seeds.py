"""A field of a system that grows by its own reaction, as an epidemic does from a few cases.

An error in it grows with it. The norm over all the fields hardly sees that error while it is made,
so the indicator counts each residual as large as it will become.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._forms import VALUE, Values


def sizes_and_reactions(fields: Tensor, rows: list[Values]) -> Tensor:
    """Returns, from the fields [B,K,N] and each equation's factors, [2,B,K]: each field's norm; and
    its own equation's ∂F/∂u, in the mean over its square."""
    squares = fields.square()
    own = torch.stack([row[k, VALUE] for k, row in enumerate(rows)], 1)
    means = squares.mean(2)
    return torch.stack([means.sqrt(), (own * squares).mean(2) / means])


def amplification(times: Sequence[float], sizes: np.ndarray, reactions: np.ndarray) -> np.ndarray:
    """Returns the factors [S,B,K] by which each field grows after each time, as far as its reaction
    explains it."""
    lengths = np.diff(times)[:, None, None]
    allowed = np.nan_to_num(lengths * (reactions[1:] + reactions[:-1]) / 2).clip(0)
    steps = np.fmin(np.nan_to_num(np.diff(np.log(sizes), axis=0)), allowed)
    logs = np.zeros_like(sizes)
    for n in reversed(range(len(steps))):
        logs[n] = (logs[n + 1] + steps[n]).clip(0)
    return np.exp(logs)
