"""Heat on the 100-D unit box, under the sine envelope."""

import copy
import math
from typing import Any

from torch import Tensor

import pyncontrol as pc
from pyncontrol._cli.nonlinear_cases import Exact

DIM = 100


def problem() -> pc.Problem:
    modes = "a + 2*b*cos(pi*x7) + 2*c*cos(pi*x63) + 4*e*cos(pi*x7)*cos(pi*x63)"
    family = pc.Family(f"prod(sin(pi*x))*({modes})", **dict.fromkeys("abce", (-1, 1)))
    return pc.Problem(pc.PDE("lap(u)"), pc.ResNet(pc.Box(0, 1, DIM), envelope="sine"), 0.01, family)


def exact(g: Any, parameters: Any) -> Exact:
    def later(x: Tensor, t: float) -> Tensor:
        other, rates = copy.copy(g), {"a": DIM, "b": DIM + 3, "c": DIM + 3, "e": DIM + 6}
        decays = {name: math.exp(-(math.pi**2) * t * rate) for name, rate in rates.items()}
        other.coefficients = {name: c * decays[name] for name, c in g.coefficients.items()}
        return other(x)

    return later
