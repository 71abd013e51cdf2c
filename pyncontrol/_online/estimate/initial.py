"""A request's initial values at the ends of paths, long after it was solved."""

from typing import Any

import torch
from torch import Tensor

from ..._backend import backend_of
from ..._forms import VALUE
from ..._problem.initial.request import Remembered, Request, call_anyhow
from ..._problem.members import Members, ModelFunction
from ..._problem.samples import Samples

_PROBES = 8  # points, by which a function is known to be still the same
_MOST_MEMBERS, _BLOCK = 256, 1 << 22  # of a function, which gives all of them at every point


class InitialReader:
    """For one field. Data has no values between its points, so it cannot be read; nor can a
    function that has changed, or that was lost in pickling."""

    def __init__(self, request: Request, x: Tensor) -> None:
        """The points x [N,d] lie in the domain."""
        self._request: Request | None = request
        self._probe: tuple[Tensor, Tensor] | None = None
        g = request.given and request.given[0]
        if isinstance(g, Samples):
            self._request = None
        elif g and not isinstance(g, Members | ModelFunction):
            self._function = g.function if isinstance(g, Remembered) else g
            self._probe = (
                x[:_PROBES],
                torch.atleast_2d(call_anyhow(self._function, x[:_PROBES])).clone(),
            )

    def __getstate__(self) -> dict[str, Any]:
        return {"_request": None if self._probe else self._request, "_probe": None}

    @property
    def is_known(self) -> bool:
        if not self._probe:
            return self._request is not None
        x, before = self._probe
        now = torch.atleast_2d(call_anyhow(self._function, x))
        return len(before) <= _MOST_MEMBERS and now.nan_to_num().equal(before.nan_to_num())

    def __call__(self, members: Tensor, x: Tensor, t: float) -> Tensor:
        """Returns g [B,N] of those members of the request, each at its own points [B,N,d]."""
        assert self._request
        if self._probe:
            count, points = len(self._probe[1]), x.flatten(0, 1).double()
            rows = (members % count).repeat_interleave(x.shape[1])
            size = _BLOCK // count
            pairs = zip(points.split(size), rows.split(size), strict=True)
            found = [
                torch.atleast_2d(call_anyhow(self._function, y)).gather(0, own[None])[0]
                for y, own in pairs
            ]
            return torch.cat(found).view(x.shape[:2]).to(x)
        g = self._request.sources[0]
        if isinstance(g, ModelFunction):
            theta = torch.atleast_2d(g.theta).to(x)
            return backend_of(g.model).derivatives(theta[members % len(theta)], x, [VALUE])[0]
        assert isinstance(g, Members)
        values = {name: c.detach().to(x)[members % len(c)] for name, c in g.values.items()}
        return g.at(x, values, t).expand(x.shape[:2])
