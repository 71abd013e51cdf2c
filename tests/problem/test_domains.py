"""Balls and regions: their measures, and the kernels on them."""

import math

import pytest
import torch
from helpers import all_gradients, all_kernels, relative, rich_pde, seeded

import pyncontrol as pc

SQUARE = pc.Box(-1, 1, 2)
ANNULUS = pc.Region(SQUARE, "(1 - dot(x, x))*(dot(x, x) - 0.25)")
ELL = pc.Region(SQUARE, "(x1 < 0) or (x2 < 0)")


@pytest.mark.parametrize(
    ("domain", "mean"),
    [(pc.Ball(1), 1 / 3), (pc.Ball(10, radius=2), 40 / 12), (ANNULUS, 0.625), (ELL, 2 / 3)],
)
def test_the_measure_is_uniform(domain, mean):
    x, weights = pc.ResNet(domain).measure.points(4096, 1)
    assert domain.contains(x).all()
    assert float((x.square().sum(1) * weights).mean()) == pytest.approx(mean, rel=5e-3)


@pytest.mark.parametrize("domain", [pc.Ball(3, [1, 0, -2], 0.5), ANNULUS, ELL])
def test_the_model_vanishes_on_the_whole_boundary(domain):
    model = pc.ResNet(domain, 6, 2)
    theta, inside = (
        torch.randn(model.num_parameters, generator=seeded()).double(),
        model.measure.points(200, 0).x,
    )
    (side,) = domain.sides(inside)
    assert pc.kernels.jet(model, theta, side.x).value.abs().max() < 1e-12
    assert (
        domain.contains(side.x.float()).all()
        and not domain.contains(side.x + 1e-3 * side.normals).any()
    )
    assert pc.kernels.jet(model, theta, inside).value.abs().max() > 0.01


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("domain", [pc.Ball(3, [1, 0, -2], 0.5), ANNULUS])
def test_the_kernels_match_the_oracle(domain, shared):
    model = pc.ResNet(domain, 5, 2)
    theta, v = torch.randn(2, 3, model.num_parameters, generator=seeded()).double() / 2
    x, weights = model.measure.points(3 * 37, 0)
    inputs = theta, v, x[:37] if shared else x.view(3, 37, -1), weights[:37]
    for function in (all_kernels, all_gradients):
        found = function(model, rich_pde(model), *inputs, "cpu")
        for name, value in function(model, rich_pde(model), *inputs, "torch").items():
            assert relative(found[name], value) < 1e-10, name


def test_given_values_on_a_ball_and_its_file(tmp_path):
    """|x|² + 6t solves the heat equation in three dimensions."""
    family, model = pc.Family("a*dot(x, x) + b*x1", a=(1, 2), b=(0, 1)), pc.ResNet(pc.Ball(3), 16)
    data = "a*(1 + 6*t) + b*x1"
    pc.train(
        pc.Problem(pc.PDE("lap(u)"), model, 0.1, family, boundary_data=data), progress=False
    ).save(tmp_path / "op")
    solution = pc.load(tmp_path / "op").solve("1.5*dot(x, x) + 0.5*x1")
    assert solution([[0.6, 0, 0]], 0.1).item() == pytest.approx(1.74, rel=1e-3)
    with pytest.raises(ValueError, match="outside Ball"):
        solution([[0.8, 0.8, 0]], 0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pc.Region(SQUARE, "dot(x, x) - 3"), "empty"),
        (lambda: pc.Region(SQUARE, "1 - t*x1"), "depend on t"),
        (lambda: pc.Region(SQUARE, "x"), "vector"),
        (lambda: pc.Ball(2, radius=0), "radius"),
        (lambda: pc.Ball(2, centre=[0, math.nan]), "centre"),
        (lambda: pc.ResNet(pc.Ball(2), boundary="neumann"), "needs a pc.Box"),
        (lambda: pc.ResNet(ANNULUS, envelope="sine"), "needs a pc.Box"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(ValueError, match=message):
        make()
