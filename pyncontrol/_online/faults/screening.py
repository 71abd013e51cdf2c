"""Looks for what no error estimate can show."""

import torch

from ..._numerics.quadrature import Quadrature
from ..._problem.features.singularities import fault_of, faults_of_g
from ..._problem.initial.request import Request
from ..batch import Batch
from ..estimate.settling import MOST_TO_COME, UNSETTLED
from . import posedness


def screen(batch: Batch, request: Request, points: Quadrature, thorough: bool) -> None:
    """Adds the batch's faults. Unless `thorough`, it leaves out what training has checked."""
    dynamics, count = batch.dynamics, len(batch.mu)
    if reason := fault_of(dynamics):
        batch.add_fault(reason, torch.ones(count, dtype=torch.bool))
    if dynamics.steady:
        batch.add_fault(UNSETTLED, torch.from_numpy(batch.still_to_come > MOST_TO_COME))
    if (thorough or not request.is_member) and not dynamics.model.is_density:
        for reason, holds in faults_of_g(dynamics, request, points, count).items():
            batch.add_fault(reason, holds)
    for members, trajectory, *_ in batch.parts if posedness.is_open(dynamics, thorough) else ():
        for reason, holds in posedness.faults(dynamics, trajectory, batch.mu[members]):
            batch.add_fault(reason, holds, members)
