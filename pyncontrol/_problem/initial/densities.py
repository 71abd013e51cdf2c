"""Initial densities: checks them, and finds where their mass lies.

A narrow density is nearly 0 at any fixed points. So a Gaussian is moved onto it by importance
sampling, with the weights tempered while few points carry them. The search is repeated on what that
Gaussian leaves, since a second bump may lie far from the first.
"""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ... import _checks, _forms
from ..._backend import Backend
from ..._domains.space import Space
from ..._equations.ranges import columns
from ..._numerics.gaussians import LOG_ROOT, Gaussians, diagonal, whitener
from ..._numerics.least_squares import TINY
from ..._numerics.quadrature import Quadrature
from ..._runtime import derive_seed
from ..members import Expression, FunctionMembers, ModelFunction, program_of
from ..samples import Samples
from .clouds import cloud, normal_points, summed
from .request import Source, call_anyhow

Values = Callable[[Tensor, Tensor], Tensor]  # of points [B,N,d], and the members [B] they are for
_POINTS_PER_AXIS, _LEAST_POINTS, _GROUP = 64, 256, 256  # the last is of members
_ITERATIONS, _SETTLED = 60, 1e-5  # the second is a step, in the Gaussian's own units
_LEAST_SHARE, _POWERS = 0.2, 16  # of the points, that must carry weight; powers of 1/2 to try
_SCALES = (1, 4, 16, 1 / 4)  # of the space's own, at which to look for any mass at all
_UNBOUNDED = 1e5  # times the space's scale, a spread that shows no finite mass
_MODES, _LEFT_OVER, _NEGLIGIBLE = 4, 2.0, 1e-4  # a factor over the bumps found, and a share of mass
_ROUNDING = 1e-9  # of g's largest value, that it may be negative by


def _values_of(source: Source, dim: int, t: float) -> Values:
    def of_expression(x: Tensor, members: Tensor) -> Tensor:
        assert isinstance(source, Expression)
        given = {label: c.detach().to(x) for label, c in columns(source.values).items()}
        given = {label: c if len(c) == 1 else c[members] for label, c in given.items()}
        return program_of(source, dim)(x, x.new_full((), t), coefficient=given)[0]

    def of_family(x: Tensor, members: Tensor) -> Tensor:
        assert isinstance(source, FunctionMembers)
        given = {name: c.detach().to(x)[members % len(c)] for name, c in source.values.items()}
        return _checks.tensor("g(x)", source.at(x, given))

    def of_theta(x: Tensor, members: Tensor) -> Tensor:
        assert isinstance(source, ModelFunction)
        theta = torch.atleast_2d(source.theta).to(x)
        return Backend(source.model).derivatives(theta[members % len(theta)], x, [_forms.VALUE])[0]

    def of_function(x: Tensor, members: Tensor) -> Tensor:
        rows = (torch.atleast_2d(call_anyhow(source, own)) for own in x)  # type: ignore[arg-type]
        return torch.stack(
            [row[n % len(row)] for row, n in zip(rows, members.tolist(), strict=True)]
        )

    kinds = {Expression: of_expression, FunctionMembers: of_family, ModelFunction: of_theta}
    return lambda x, members: _checked(x, kinds.get(type(source), of_function)(x, members))


def _checked(x: Tensor, values: Tensor) -> Tensor:
    values = values.expand(x.shape[:2])
    placed = x.isfinite().all(2).all(1, True)  # a member far outside its family may have no points
    largest = values.abs().nan_to_num(0, 0, 0).amax(1, True)
    if (bad := placed & (~(values >= -_ROUNDING * largest) | values.isinf())).any():
        b, n = bad.nonzero()[0].tolist()
        value, point = float(values[b, n]), [float(f"{e:.4g}") for e in x[b, n].tolist()]
        reason = "is negative" if value < 0 else "has no finite mass" if value > 0 else "is NaN"
        raise ValueError(
            f"g {reason}: it is {value:.3g} at x = {point}. A GaussianMixture holds only "
            "densities; for other functions use a pc.ResNet"
        )
    return values.clamp_min(0)


def _weighted_moments(x: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the moments of points [...,N,d] with shares [...,N] that sum to 1."""
    mean = shares[..., None, :] @ x
    return mean[..., 0, :], (shares[..., None] * (x - mean)).mT @ (x - mean)


def matched(x: Tensor, masses: Tensor) -> Gaussians:
    """Returns the Gaussians with the moments of those point masses."""
    total = masses.sum(-1)
    mean, covariance = _weighted_moments(x, masses / total[..., None])
    return Gaussians.with_masses(total.log(), mean, whitener(covariance))


def _tempered(logs: Tensor) -> Tensor:
    """Returns shares [B,N] from logarithms of weights, times the largest factor that leaves
    enough."""
    shares = logs.softmax(1)
    for power in range(1, _POWERS):
        if not (few := shares.square().sum(1) * _LEAST_SHARE * logs.shape[1] > 1).any():
            break
        shares[few] = (logs[few] / 2**power).softmax(1)
    return shares


def _search(values: Values, members: Tensor, space: Space, z: Tensor) -> Gaussians:
    """Returns bumps [B] on the values. One that finds no mass has the height -inf. z has the
    moments of a standard normal exactly, so a Gaussian is found exactly."""
    centre, scale = z.new_tensor([space.centre, space.scale])
    mean, factor = centre.repeat(len(members), 1), scale.diag_embed().repeat(len(members), 1, 1)
    unit, own = torch.eye(len(scale)).to(z), z.square().sum(1) / 2
    log_mass = torch.full_like(mean[:, 0], -math.inf)
    active = torch.arange(len(members)).to(members)
    for step in range(_ITERATIONS):
        x = mean[active, None] + z @ factor[active].mT
        logs = values(x, members[active]).log() + own
        volume = diagonal(factor[active]).log().sum(1) + len(scale) * LOG_ROOT
        log_mass[active] = logs.logsumexp(1) - math.log(len(z)) + volume
        empty, shares = logs.amax(1).isinf(), _tempered(logs).nan_to_num(1 / len(z))
        shift, covariance = _weighted_moments(z, shares)
        # With few points that count, the old covariance keeps the new one from collapsing.
        kept = (len(scale) * shares.square().sum(1)).clamp_max(0.5)[:, None, None]
        change = torch.linalg.cholesky(torch.lerp(covariance, unit, kept))
        if step + 1 < len(_SCALES):
            change[empty] = unit * (_SCALES[step + 1] / _SCALES[step])
        mean[active] += (factor[active] @ shift[..., None])[..., 0]
        factor[active] = factor[active] @ change
        moved = shift.norm(dim=1) + (change - unit).norm(dim=(1, 2)) > _SETTLED
        active = active[moved & (factor[active] / scale[:, None]).abs().amax((1, 2)).lt(_UNBOUNDED)]
        if not len(active):
            break
    root = torch.linalg.solve_triangular(factor, unit, upper=False)
    return Gaussians.with_masses(log_mass, mean, root)


def _modes(values: Values, members: Tensor, space: Space, z: Tensor) -> Gaussians:
    """Returns the modes of each member, as [B,_MODES]. Those that are not needed repeat the first,
    with no mass."""
    first = _search(values, members, space, z)
    if first.height.isinf().any():
        raise ValueError(
            f"g is 0 at every point tried around {space}, so it has no mass or lies far off. Give "
            "the Space a centre and a scale that are near g's own"
        )
    spread = diagonal(first.covariance).sqrt() / z.new_tensor(space.scale)
    if not (spread < _UNBOUNDED).all():
        raise ValueError(
            "g has no finite mass, or tails too heavy for a variance: its spread keeps growing "
            f"along x{int(spread.nan_to_num(math.inf).amax(0).argmax()) + 1}. A GaussianMixture "
            "holds only densities; for other functions use a pc.ResNet"
        )
    modes = Gaussians(*(part[:, None].repeat_interleave(_MODES, 1) for part in first))
    modes.height[:, 1:], rows = -math.inf, torch.arange(len(members)).to(members)

    def left_over(x: Tensor, own: Tensor) -> Tensor:
        return (values(x, members[own]) - _LEFT_OVER * summed(modes.take(own), x)).clamp_min(0)

    for k in range(1, _MODES):
        more = _search(left_over, rows, space, z)
        found = more.log_mass > first.log_mass[rows] + math.log(_NEGLIGIBLE)
        rows = rows[found]
        for part, new in zip(modes, more.take(found), strict=True):
            part[rows, k] = new
        if not len(rows):
            break
    return modes


@dataclasses.dataclass(frozen=True)
class Densities:
    """B initial densities."""

    source: Values | Samples
    indices: Tensor  # [B], among the source's own
    modes: Gaussians  # [B,M]: together they cover the mass
    frame: Gaussians  # [B]: with the mass, the mean and the covariance

    def members(self, chosen: Tensor | slice) -> "Densities":
        parts = self.indices[chosen], self.modes.take(chosen), self.frame.take(chosen)
        return Densities(self.source, *parts)

    def at(self, points: Quadrature) -> tuple[Quadrature, Tensor]:
        """Returns the cloud's points and the values [B,N] there; or for samples, their own."""
        if isinstance(self.source, Samples):
            return _sampled(self.source, self.indices)
        return points, self.source(points.x, self.indices)


def _sampled(samples: Samples, members: Tensor) -> tuple[Quadrature, Tensor]:
    """They are taken to be spread evenly over the box that holds them."""
    x, rows = samples.x.to(members.device, torch.float64), torch.atleast_2d(samples.values)
    x, values = x.expand(len(members), -1, -1), rows.to(x)[members % len(rows)]
    volume = (x[0].amax(0) - x[0].amin(0)).prod().clamp_min(TINY)
    return Quadrature(x, volume.expand_as(values)), _checked(x, values)


def around(source: Source, frame: Gaussians, t: float) -> Densities:
    """Returns the clouds around members whose place is known."""
    members = torch.arange(len(frame.height), device=frame.height.device)
    return Densities(
        _values_of(source, frame.dim, t), members, frame.take((slice(None), None)), frame
    )


def locate(
    source: Source, count: int, space: Space, t: float, seed: int, device: torch.device
) -> Densities:
    """Finds the place of the `count` members of g, which holds at the time t."""
    members = torch.arange(count, device=device)
    if isinstance(source, Samples):
        (x, weights), known = _sampled(source, members)
        frame = matched(x, weights * known / x.shape[1])
        if not frame.height.isfinite().all():
            raise ValueError("g has no mass, or too few of its samples are positive to place it")
        return Densities(source, members, frame.take((slice(None), None)), frame)
    values = _values_of(source, space.dim, t)
    size = max(_LEAST_POINTS, _POINTS_PER_AXIS * space.dim)
    z = normal_points(space.dim, size, derive_seed(seed, "locate"), device)
    z = matched(z, torch.ones_like(z[:, 0])).standardised(z)
    groups = (_modes(values, some, space, z) for some in members.split(_GROUP))
    modes = Gaussians(*map(torch.cat, zip(*groups, strict=True)))
    frame = Gaussians(*(part[:, 0].clone() for part in modes))
    if len(several := members[modes.height[:, 1].isfinite()]):
        x, weights = cloud(modes.take(several), z.repeat(_MODES, 1), 1.0)
        for part, new in zip(
            frame, matched(x, weights * values(x, several) / x.shape[1]), strict=True
        ):
            part[several] = new
    return Densities(values, members, modes, frame)
