"""Functions at their kinks, and equations that cannot be solved as they are stated."""

import pytest
import torch
from helpers import relative, seeded

import pyncontrol as pc


@pytest.mark.parametrize(
    "text",
    [
        "-norm(grad(u))",
        "abs(u)^0.5",
        "asin(1 - u^2) + acos(u^2 - 1)",
        "where(u > 0, u*log(u), u)",
        "div(norm(grad(u))*grad(u))",
    ],
)
def test_derivatives_are_finite_at_a_kink(text):
    model = pc.ResNet(pc.Space(2), 4)
    theta, v = torch.randn(2, model.num_parameters, generator=seeded()).double()
    theta[-4:] = 0
    x = torch.randn(50, 2, generator=seeded(1)).double()
    for backend in ("cpu", "torch"):
        loss, _ = pc.kernels.residual(
            model, pc.PDE(text), theta.requires_grad_(), v, x, backend=backend
        )
        assert loss.isfinite() and torch.autograd.grad(loss, theta)[0].isfinite().all()


@pytest.mark.filterwarnings("error")
def test_the_eikonal_equation_trains():
    family = pc.Family("tanh(dot(n, x))", n=(0.5, 1, 3))
    problem = pc.Problem(pc.PDE("-norm(grad(u))"), pc.ResNet(pc.Space(3)), 0.3, family)
    operator = pc.train(problem, chart="encoder", steps=600, progress=False)
    n, x = torch.tensor([0.6, 0.7, 0.9]), torch.randn(500, 3, generator=seeded())
    found = operator.solve(coefficients={"n": n})(x, 0.3)
    assert relative(found, (x @ n - 0.3 * n.norm()).tanh()) < 0.02


def test_a_march_flags_a_large_estimate():
    problem = pc.Problem(pc.PDE("min(0, x2*u_x1 - abs(u_x2))"), pc.ResNet(pc.Space(2)), 2.0)
    with pytest.warns(pc.AccuracyWarning, match="the error estimate is large"):
        solution = pc.march(problem, "norm(x) - 0.5", progress=False)
    assert "estimate is large" in solution.flagged[0]


@pytest.mark.parametrize(
    "function",
    [
        lambda u: u.laplacian + u.value.mean(1, keepdim=True),
        lambda u: u.value / u.value.max(),
        lambda u: u.value.roll(1, 1),
        lambda u: u.value.mean(0).expand_as(u.value),
        lambda u: (u.x[..., 0] - u.x.mean()) * u.value,
    ],
)
def test_a_function_that_mixes_points_is_refused(function):
    with pytest.raises(ValueError, match="must treat each point on its own"):
        pc.Problem(pc.PDE(function), pc.ResNet(pc.Box(0, 1)), 1.0)


def test_a_negative_variance_is_named_at_once():
    diffusion = "x2*(0.5*u_x1x1 - 0.25*u_x1x2 + 0.125*u_x2x2)"
    pde = pc.PDE(f"{diffusion} + (0.05 - x2/2)*u_x1 + 2*(0.04 - x2)*u_x2 - 0.05*u")
    model = pc.ResNet(pc.Space(2, [0, 0.04], [0.2, 0.01]))
    problem = pc.Problem(pde, model, 0.5, pc.Family("max(exp(x1) - k, 0)", k=(0.9, 1.1)))
    for work in (lambda: pc.train(problem), lambda: pc.march(problem, coefficients={"k": 1})):
        with pytest.raises(ValueError, match="diffusion along x. is negative .* pc.Box"):
            work()
