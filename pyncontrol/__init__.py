"""Solution operators of evolution PDEs, learned as control fields on a small network's parameters.

The method is from Gaby, Ye and Zhou, "Neural Control of Parametric Solutions for High-Dimensional
Evolution PDEs".
"""

from . import kernels, problems
from ._box import Box
from ._build_info import VERSION as __version__
from ._build_info import build_info
from ._equations.pde import PDE
from ._files.operators import load
from ._models.module import ModuleModel
from ._models.resnet import ResNet
from ._posing.family import Family
from ._posing.problem import Problem
from ._posing.samples import Samples
from ._runtime import AccuracyWarning
from ._sampling.dataset import load_samples
from ._sampling.job import sample
from ._solving.marching import march
from ._solving.operator import Operator
from ._solving.solution import Solution
from ._training.train import train

__all__ = [
    "PDE",
    "AccuracyWarning",
    "Box",
    "Family",
    "ModuleModel",
    "Operator",
    "Problem",
    "ResNet",
    "Samples",
    "Solution",
    "__version__",
    "build_info",
    "kernels",
    "load",
    "load_samples",
    "march",
    "problems",
    "sample",
    "train",
]
