"""Solution operators of evolution PDEs, learned as control fields on a small network's parameters.

The method is from Gaby, Ye and Zhou, "Neural Control of Parametric Solutions for High-Dimensional
Evolution PDEs".
"""

from . import kernels, problems
from ._build_info import VERSION as __version__
from ._build_info import build_info
from ._domains.ball import Ball
from ._domains.box import Box
from ._domains.region import Region
from ._domains.space import Space
from ._equations.pde import PDE
from ._models.mixture import GaussianMixture
from ._models.module import ModuleModel
from ._models.resnet import ResNet
from ._offline.sampling.dataset import load_samples
from ._offline.sampling.job import sample
from ._offline.train import train
from ._online.marching.march import march
from ._online.operator import Operator, load
from ._online.solution import Solution
from ._problem.family import Family
from ._problem.problem import Problem
from ._problem.samples import Samples
from ._runtime import AccuracyWarning

__all__ = [
    "PDE",
    "AccuracyWarning",
    "Ball",
    "Box",
    "Family",
    "GaussianMixture",
    "ModuleModel",
    "Operator",
    "Problem",
    "Region",
    "ResNet",
    "Samples",
    "Solution",
    "Space",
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
