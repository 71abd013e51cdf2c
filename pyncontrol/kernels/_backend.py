"""The kernels for checked, batched tensors and given values of F: what the library itself calls."""

from collections.abc import Iterator, Sequence

from torch import Tensor
from torch.autograd import forward_ad

from .. import _forms
from .._equations.pde import Equations
from .._forms import Form, Need, Values
from .._models.base import Model
from .._models.resnet import ResNet
from . import _autograd, _native
from ._features import feature_forms
from ._formula import Formula, formula
from ._gradients import Residual
from ._memory import check_memory, new_result
from ._native import Target

_LEAST_POINTS, _MOST_POINTS = 1024, 1 << 16  # in a block of work
_CPU_BLOCK, _GPU_BLOCK = 1 << 22, 1 << 25  # numbers in a block's temporaries


class Backend:
    """θ and v are [B,m], x is [N,d] or [B,N,d], targets are [B,N] and weights [N] or None."""

    def __init__(self, model: Model, native: bool = True) -> None:
        self.model = model
        self.resnet = model if native and isinstance(model, ResNet) else None

    def derivatives(self, theta: Tensor, x: Tensor, forms: Sequence[Form]) -> list[Tensor]:
        found: dict[Form, Tensor] = {}
        if self.resnet:
            low = [form for form in forms if _forms.order(form) <= 2]
            found.update(zip(low, _native.derivatives(self.resnet, theta, x, low), strict=True))
        if rest := [form for form in forms if form not in found]:
            found.update(zip(rest, _autograd.derivatives(self.model, theta, x, rest), strict=True))
        return [found[form] for form in forms]

    def value(self, theta: Tensor, x: Tensor) -> Tensor:
        """[..., N] for θ [..., m] and shared points."""
        flat = self.derivatives(theta.reshape(-1, theta.shape[-1]), x, [_forms.VALUE])[0]
        return flat.view(*theta.shape[:-1], len(x))

    def values(self, theta: Tensor, x: Tensor, needs: Sequence[Need]) -> Values:
        """What equations need of the fields θ [B,K,m]."""
        found: Values = {}
        for k in range(theta.shape[1]):
            mine = [need for need in needs if need[0] == k]
            results = self.derivatives(theta[:, k], x, [form for _, form in mine])
            found.update(zip(mine, results, strict=True))
        return found

    def features(self, theta: Tensor, x: Tensor, forms: Sequence[Form]) -> list[Tensor]:
        """Forms [w,N] of the functions that the head of θ [m] combines."""
        model, size = self.model, self.model.head_size
        if self.resnet and 0 < max(map(_forms.order, forms)) <= 2:
            return feature_forms(self.resnet, theta, x, forms)
        return _autograd.differentiate(
            lambda at: model.features(theta, at), x, forms, size * len(x)
        )

    def formula(self, equations: Equations, theta: Tensor) -> Formula | None:
        """A target that stands for the values of F, if the kernels can find them on the way."""
        return formula(equations.roots) if self.resnet and theta.is_cpu else None

    def jacobian(self, theta: Tensor, x: Tensor) -> Tensor:
        check_memory("J", theta, len(theta), x.shape[-2], theta.shape[1])
        if self.resnet:
            return _native.jacobian(self.resnet, theta, x)
        return _autograd.jacobian(self.model, theta, x)

    def gram(
        self,
        theta: Tensor,
        x: Tensor,
        target: Target,
        weights: Tensor | None,
        out: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        out = new_gram(theta) if out is None else out
        if self.resnet:
            return out, *_native.gram(self.resnet, theta, x, target, weights, out)
        assert isinstance(target, Tensor)
        return out, *_autograd.gram(self.model, theta, x, target, weights, out)

    def residual(
        self, theta: Tensor, v: Tensor, x: Tensor, target: Target, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if not self.resnet:
            assert isinstance(target, Tensor)
            return _autograd.residual(self.model, theta, v, x, target, weights)
        if not (v.requires_grad or forward_ad.unpack_dual(v).tangent is not None):
            return _native.residual(self.resnet, theta, v, x, target, weights)
        return Residual.apply(self.resnet, theta, v, x, target, weights)

    def blocks(self, theta: Tensor, count: int, per_point: int) -> Iterator[tuple[slice, slice]]:
        """Parts of the batch and of the points whose temporaries stay small.

        `per_point` is how many numbers each point takes. The parts of the points do not depend on
        the batch, so neither do the results.
        """
        budget = _CPU_BLOCK
        if not self.resnet:
            per_point += 8 * int(self.model.num_parameters**0.5)
        elif theta.is_cuda:  # its gram keeps every point's factors of J
            budget, per_point = _GPU_BLOCK, per_point + 2 * self.resnet.width * self.resnet.depth
        points = min(count, _MOST_POINTS, max(_LEAST_POINTS, 2 * budget // per_point))
        members = max(1, budget // (points * per_point))
        for b in range(0, len(theta), members):
            for n in range(0, count, points):
                yield slice(b, b + members), slice(n, min(n + points, count))


def new_gram(theta: Tensor) -> Tensor:
    shape = (len(theta), theta.shape[1], theta.shape[1])
    check_memory("G", theta, *shape)
    return new_result(theta, *shape)
