"""The field on a linear chart: a fit of the Galerkin velocity, and the paper's gated network."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import gelu, linear

from .._numerics.integrators import Rollout, Velocity, visit
from .._numerics.polynomials import chebyshev, monomials
from .._problem.dynamics import Dynamics
from .._storage.container import Packed, under
from .base import ControlField
from .pointwise import PointwiseNetwork, working_dtype
from .scaling import Scaling

_GAIN = 16.0  # with it, Adam's steps in the output's bias and weights matter alike at any width
_MOST_PROPAGATED = 1 << 20  # numbers in the matrix of an affine rollout
_BIAS = 0.3  # the spread of the first biases


class Layout(NamedTuple):
    size: int  # of s
    fields: int
    leading: int  # how many of each field's first coordinates the affine map couples
    coefficients: int  # the size of μ
    time_terms: int  # Chebyshev polynomials of t in the affine map; above 1, V depends on t
    width: int
    depth: int
    horizon: float
    powers: Any = ()  # [terms][P]: the monomials of the scaled parameters in the affine map


class GalerkinField(ControlField):
    """V(s, t, μ) = drift + Σ_k p_k(t, μ) A_k (s, μ, 1) + the pointwise network + the gated network.

    Each p_k is a Chebyshev polynomial of t times a monomial of the PDE's parameters. Adam trains
    the gated network. For the scaled input ξ it has
    η₀ = tanh(U₀ξ + b₀), then η_l = η_{l-1} + GeLU(Ū_l ξ + b̄_l)·tanh(U_l η_{l-1} + b_l), and a
    linear output that starts at 0. The affine map runs in float64, so that stiff linear terms keep
    their accuracy, and the networks in float32 unless the solve is differentiated.
    """

    matrix: Tensor
    drift: Tensor
    powers: Tensor
    centre: Tensor
    spread: Tensor
    output_scale: Tensor

    def __init__(
        self,
        dynamics: Dynamics,
        layout: Layout,
        generator: torch.Generator,
        pointwise: PointwiseNetwork | None,
    ) -> None:
        super().__init__()
        self.layout, self.local = layout, pointwise  # its name in the files
        self._idle: tuple[Any, bool] = None, False
        self._frozen = False
        self._propagator: tuple[Any, ...] = (None,)
        self.scaling = Scaling(list(dynamics.parameters.ends.values()))
        powers = torch.tensor(layout.powers, dtype=torch.float64, device="cpu")
        self.register_buffer("powers", powers, persistent=False)
        size, width, depth = layout.size, layout.width, layout.depth
        inputs = size + layout.coefficients + (layout.time_terms > 1)
        coupled = layout.fields * layout.leading

        def weights(*shape: int, scale: float) -> torch.nn.Parameter:
            values = torch.randn(shape, generator=generator, dtype=torch.float32)
            return torch.nn.Parameter(scale * values)

        self.entry = weights(depth * width, inputs, scale=inputs**-0.5)  # U₀, then each Ū
        self.entry_bias = weights(depth * width, scale=_BIAS)
        self.hidden = weights(depth - 1, width, width, scale=width**-0.5)
        self.hidden_bias = weights(depth - 1, width, scale=_BIAS)
        self.exit = weights(size, width, scale=0.0)
        self.exit_bias = weights(size, scale=0.0)
        for name, shape, value in (
            (
                "matrix",
                (
                    coupled + layout.coefficients + 1,
                    layout.time_terms * (len(powers) or 1),
                    coupled,
                ),
                0.0,
            ),
            ("drift", (size,), 0.0),
            ("centre", (inputs,), 0.0),
            ("spread", (inputs,), 1.0),
            ("output_scale", (), 1.0),
        ):
            self.register_buffer(name, torch.full(shape, value, dtype=torch.float64))

    def inputs(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        time = [t[:, None]] if self.layout.time_terms > 1 else []
        return torch.cat([s, mu, *time], 1)

    def terms(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        """Returns the terms [B,n] that the affine map combines, in the order of its matrix."""
        layout = self.layout
        heads = s.view(len(s), layout.fields, -1)[..., : layout.leading].flatten(1)
        factors = [torch.nn.functional.pad(torch.cat([heads, mu], 1), (0, 1), value=1)]
        factors += self._weights(t, mu)
        return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).flatten(1), factors)

    def _weights(self, t: Tensor, mu: Tensor) -> Iterator[Tensor]:
        """Yields the monomials of the parameters and the polynomials of t, if it has any."""
        if len(self.powers):
            yield monomials(self.scaling(mu[:, -self.powers.shape[1] :]), self.powers)
        if self.layout.time_terms > 1:
            yield chebyshev(2 * t / self.layout.horizon - 1, self.layout.time_terms)

    def fitted(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        """Returns the field's terms other than the gated network."""
        layout = self.layout
        if not layout.leading:
            return self.drift.expand_as(s)
        parts = s.view(len(s), layout.fields, -1)
        inputs = torch.cat([parts[..., : layout.leading].flatten(1), mu], 1)
        matrix = self.matrix.flatten(1)
        result = torch.addmm(matrix[-1], inputs, matrix[:-1])
        for weights in self._weights(t, mu):
            result = (weights[:, None] @ result.view(*weights.shape, -1))[:, 0]
        if self.local:
            result = result + self.local(parts[..., : layout.leading], t, mu).flatten(1)
        if rest := parts.shape[-1] - layout.leading:
            result = result.view(len(s), layout.fields, -1)
            result = torch.nn.functional.pad(result, (0, rest)).flatten(1)
        return result + self.drift

    def network(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        dtype = working_dtype(s, mu)
        scaled = ((self.inputs(s, t, mu) - self.centre) / self.spread).to(dtype)
        entry, bias, hidden, biases, out, out_bias = (p.to(dtype) for p in self.parameters(False))
        first, *gates = linear(scaled, entry, bias).chunk(self.layout.depth, 1)
        state = first.tanh()
        for gate, matrix, bias in zip(gates, hidden, biases, strict=True):
            state = torch.addcmul(state, gelu(gate), linear(state, matrix, bias).tanh())
        output = linear(state * (_GAIN / self.layout.width), out, _GAIN * out_bias)
        return output.double() * self.output_scale

    def forward(self, s: Tensor, t: Tensor, mu: Tensor) -> Tensor:
        return self.fitted(s, t, mu) + self.network(s, t, mu)

    def freeze(self) -> None:
        self._is_idle()
        self._frozen = True

    def velocity(self) -> Velocity:
        return self.fitted if self._is_idle() else self

    def _is_idle(self) -> bool:
        """Returns whether the gated network is 0. Looking would wait for a GPU, so that is done
        only after its weights have changed."""
        if self._frozen:
            return self._idle[1]
        if self._idle[0] != (versions := (self.exit._version, self.exit_bias._version)):
            self._idle = versions, not (self.exit.any() or self.exit_bias.any())
        return self._idle[1]

    def is_one_product(self, steps: int) -> bool:
        plain = not (self.local or self.layout.powers) and self._is_idle()
        return (
            plain
            and 3 * steps * (self.layout.size + self.layout.coefficients) ** 2 <= _MOST_PROPAGATED
        )

    def roll_out(
        self, s: Tensor, mu: Tensor, horizon: float, steps: int, integrator: str
    ) -> Rollout:
        """If V is affine then so is the whole rollout, which is then one product."""
        size = s.shape[1] + mu.shape[1]
        if not self.is_one_product(steps):
            return super().roll_out(s, mu, horizon, steps, integrator)
        if self._propagator[0] != (key := (horizon, steps, integrator)):
            with torch.no_grad():
                units = torch.eye(size + 1, size, dtype=s.dtype, device=s.device)
                first, given = units.split([s.shape[1], mu.shape[1]], 1)
                images = torch.stack(
                    visit(self.fitted, first, given, horizon, steps, integrator)
                ).movedim(2, 0)
                self._propagator = (
                    key,
                    images[:-1].flatten(1) - images[-1].flatten(),
                    images[-1].flatten(),
                )
        given = torch.cat([s, mu], 1) if mu.shape[1] else s
        found = torch.addmm(self._propagator[2], given, self._propagator[1])
        found = found.view(s.shape[0], 3, steps + 1, -1).permute(1, 2, 0, 3)
        sizes, _, errors = torch.linalg.vector_norm(found.detach(), dim=3).unbind()
        return Rollout.equal_steps(horizon, found[0], found[1], errors.sum(0), sizes)

    def pack(self) -> Packed:
        content = {"layout": self.layout._asdict(), "local": self.local and self.local.spec}
        return self.state_dict(), content

    @classmethod
    def unpack(
        cls, tensors: Mapping[str, Tensor], content: Mapping[str, Any], dynamics: Dynamics
    ) -> "GalerkinField":
        spec = content["local"]
        pointwise = spec and PointwiseNetwork(dynamics, spec, under("local.", tensors))
        field = cls(dynamics, Layout(**content["layout"]), torch.Generator(), pointwise)
        field.load_state_dict(tensors)
        return field.to(tensors["drift"].device)
