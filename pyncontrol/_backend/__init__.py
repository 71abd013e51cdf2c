"""The back end: every pass of a model, in the kernels or else on tensors.

The solvers use only the names here. Whether a pass is fused is decided behind them.
"""

from .any_order import AnyOrderBackend
from .autograd import differentiate
from .base import Backend, Target
from .cuda import trouble as cuda_trouble
from .encoded import Blend, Encoded, Probe, Rolled, SurveyKernel
from .library import build_facts, simd_level
from .mapped import backend_of
from .operators import backward_only, tracked, transformed
from .paths import Stepped, step_on_tensors
from .rollout import Weights, flow
from .sharing import sharing_cores
from .soap import soap_for

__all__ = [
    "AnyOrderBackend",
    "Backend",
    "Blend",
    "Encoded",
    "Probe",
    "Rolled",
    "Stepped",
    "SurveyKernel",
    "Target",
    "Weights",
    "backend_of",
    "backward_only",
    "build_facts",
    "cuda_trouble",
    "differentiate",
    "flow",
    "sharing_cores",
    "simd_level",
    "soap_for",
    "step_on_tensors",
    "tracked",
    "transformed",
]
