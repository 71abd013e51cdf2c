"""The growth rate of errors along a trajectory, for equations whose form gives none.

F is linearised at the computed solution. If each equation has derivatives of its own field alone,
up to the second, an error e obeys e_t = A:∇²e + b·∇e + Ce. Its energy then grows at most at the
largest eigenvalue of C's symmetric part, less what the diffusion takes from the slowest mode. A
drift b costs half of the diffusion, and adds |b|²/2λ. How A varies in x is left out, so this is no
bound.
"""

import math

import torch
from torch import Tensor

from ... import _forms
from ..._domains.modes import first_eigenvalue
from ..._forms import Values
from ..._numerics.least_squares import eigenvalues
from ..._problem.dynamics import Dynamics


def local_growth(dynamics: Dynamics, rows: list[Values]) -> tuple[Tensor, Tensor] | None:
    """Returns, from each equation's factors, the rate [B], which may be infinite, and each field's
    diffusion λ [B,K]. None if F has another form."""
    like, fields = rows[0][0, _forms.VALUE], dynamics.fields
    reaction = like.new_zeros(*like.shape, fields, fields)
    # By Gershgorin, each row's margin bounds A's eigenvalues from below.
    margins = like.new_zeros(*like.shape, fields, dynamics.model.domain.dim)
    drift = torch.zeros_like(reaction[..., 0])
    for row, factors in enumerate(rows):
        for (k, form), factor in factors.items():
            if (order := _forms.order(form)) == 0:
                reaction[..., row, k] += factor
            elif (k != row or order > 2) and factor.any():
                return None
            elif order == 1:
                drift[..., row] += factor.square()
            elif order == 2:
                for (i, j), weight in form:
                    part = weight * factor if i == j else -(weight * factor).abs()
                    margins[..., row, i] += part / 2
                    margins[..., row, j] += part / 2
    least = margins.amin((1, 3))
    diffusion = torch.where(drift.amax(1) > 0, least / 2, least).clamp_min(0)
    first = first_eigenvalue(dynamics.model.domain, dynamics.model.rates or ())
    own = torch.where(drift > 0, drift / (4 * diffusion[:, None]), 0) - first * diffusion[:, None]
    sound = own.isfinite().all(2).all(1) & (least >= 0).all(1)
    matrix = (reaction + reaction.mT) / 2 + own.nan_to_num(0, 0, 0).diag_embed()
    return eigenvalues(matrix).amax((1, 2)).where(sound, math.inf), diffusion
