"""A problem's model meets its conditions whatever θ is; and mistakes in them are named."""

import pytest
import torch
from helpers import seeded

import pyncontrol as pc
from pyncontrol._cli.problem_file import read_problem


def posed(conditions, text="lap(lap(u))", box=None, boundary="none"):
    pde = pc.PDE(text, constants={"L": 2}, parameters={"p": (0, 1)})
    model = pc.ResNet(box or pc.Box(-1, 2), 5, 2, boundary=boundary)
    return pc.Problem(pde, model, 1.0, conditions=conditions)


def derivatives(problem, x, axis):
    """Of φ + u_θ along the axis, up to the third, for a random θ at t = 0.5 and p = 0.25."""
    dynamics, x = problem._dynamics, torch.tensor([x], dtype=torch.float64).requires_grad_()
    theta = torch.randn(dynamics.model.num_parameters, generator=seeded()).double() / 2
    u = dynamics.model.evaluate(theta, x)[None, None]
    found = [dynamics.lifted(u, x, torch.tensor([0.5]), torch.tensor([[0.25]])).sum()]
    for _ in range(3):
        found.append(torch.autograd.grad(found[-1], x, create_graph=True)[0][0, axis])
    return torch.stack(found).detach()


SIDES = {  # rows of weights on the derivatives, and then the data
    "u = 2 + t": [[1, 0, 0, 0, 2.5]],
    "u_x = p": [[0, 1, 0, 0, 0.25]],
    "2*u_x + 3*u = x - x + 1": [[3, 2, 0, 0, 1]],
    "u_x = 5*(u - t)": [[-5, 1, 0, 0, -2.5]],
    "u = 1; u_x = -1": [[1, 0, 0, 0, 1], [0, 1, 0, 0, -1]],
    "u_xx = 3; u = 0": [[1, 0, 0, 0, 0], [0, 0, 1, 0, 3]],
    "u_x = 1; u_xxx = 2": [[0, 1, 0, 0, 1], [0, 0, 0, 1, 2]],
}


@pytest.mark.parametrize("lower", SIDES)
def test_every_pair_of_sides(lower):
    for upper in SIDES:
        problem = posed({"x=-1": lower, "x = L": upper})
        for end, text in ((-1, lower), (2, upper)):
            rows, found = torch.tensor(SIDES[text]).double(), derivatives(problem, [end], 0)
            assert (rows[:, :4] @ found - rows[:, 4]).abs().max() < 1e-10
            if len(rows) == 1:  # and no more than that
                assert found[2].abs() > 1e-6


def test_data_that_vary_along_the_sides():
    conditions = {
        "x1=0": "u = x2^2 + cos(2*pi*x3)",
        "x1=1": "u_x1 + u = 3 + x2^2",
        "x3": "periodic",
    }
    problem = posed(conditions | {"x2": "u_x2 = 2*x2"}, box=pc.Box(0, 1, 3))
    assert derivatives(problem, [0, 0.5, 0.5], 0)[0] == pytest.approx(-0.75)
    assert derivatives(problem, [1, 0.5, 0.3], 0)[:2].sum() == pytest.approx(3.25)
    assert derivatives(problem, [0.4, 1, 0.3], 1)[1] == pytest.approx(2)
    assert torch.allclose(*(derivatives(problem, [0.4, 0.7, z], 2) for z in (0, 1)))


def test_values_may_jump_at_a_corner():
    problem = posed({"x1": "u = 0", "x2=0": "u = 0", "x2=1": "u = 1"}, box=pc.Box(0, 1, 2))
    points = [[1e-6, 1], [0, 1 - 1e-6], [1, 0.5], [0.5, 0], [1e-9, 1 - 1e-9]]
    found = [float(derivatives(problem, x, 0)[0]) for x in points]
    assert found == pytest.approx([1, 0, 0, 0, 0.5], abs=1e-6)


def test_conditions_that_the_kernels_know_use_their_model():
    for text, boundary in (("u = t", "dirichlet"), ("u_x = 1", "neumann"), ("periodic",) * 2):
        assert posed({"x": text})._dynamics.model == posed(None, boundary=boundary).model


PLATE = pc.Box(0, 1, 2)


@pytest.mark.parametrize(
    ("conditions", "options", "rows"),
    [
        ({"x": "u_x = u^4"}, {}, 2),
        ({"x=2": "u_x = p*u"}, {}, 1),
        ({"x": "u_xx = 0; u_xxx = 0"}, {}, 4),
        ({"x1": "u_x2 = 0"}, {"box": PLATE}, 2),
        ({"x1": "u = 0", "x2": "u_x2 = 1"}, {"box": PLATE}, 2),
        ({"boundary": "u_n + 3*u = 0"}, {"box": PLATE}, 0),
    ],
)
def test_only_what_the_model_cannot_meet_becomes_rows(conditions, options, rows):
    assert len(posed(conditions, **options)._dynamics.assembly.rows) == rows


@pytest.mark.parametrize(
    ("conditions", "options", "message"),
    [
        ({"x=0.5": "u = 0"}, {}, "no such side. The sides are x=-1, x=2"),
        ({"left": "u = 0"}, {}, "no side of the box"),
        ({"x3": "u = 0"}, {"box": PLATE}, "no side of the box"),
        ({"x=0": "u = 0"}, {"box": PLATE}, "x1=0, x1=1, x2=0"),
        ({"x": "peridic"}, {}, "periodic"),
        ({"x=2": "periodic"}, {}, "only a whole axis"),
        ({"x": "periodic", "x=2": "u = 0"}, {}, "contradicts"),
        ({"x": "v = 0"}, {}, "unknown name 'v'"),
        ({"x": "u == 0"}, {}, "write an equation"),
        ({"x": ""}, {}, "empty"),
        ({"x": "u = 0", "x=2": "u = 1"}, {}, "'u = 0' and 'u = 1' contradict"),
        ({"x": "u = 0; u_x = 0"}, {"text": "u_xx"}, "takes one condition"),
        ({"x": "1 = 0"}, {}, "must speak of a field"),
        ({"x": "u = 1/(x - 2)"}, {}, "cannot be imposed"),
        ({"x": "u_t = 0"}, {"text": "u_tt = u_xx"}, "for the field itself"),
        ({"x1": "u = x2", "x2": "periodic"}, {"box": PLATE}, "the data of a condition is not"),
        ({"x1": "u = 0"}, {"box": pc.Ball(2)}, "the only key is 'boundary'"),
    ],
)
def test_mistakes(conditions, options, message):
    with pytest.raises(ValueError, match=message):
        posed(conditions, **options)


@pytest.mark.parametrize(
    ("lines", "domain"),
    [
        ("dim = 2\nradius = 2", pc.Ball(2, radius=2)),
        ('lower = 0\nupper = 1\ndim = 2\nregion = "x1 - x2"', pc.Region(PLATE, "x1 - x2")),
        ('lower = 0\nupper = 1\n[conditions]\n"x=1" = "u_x = 0"', pc.Box(0, 1)),
    ],
)
def test_the_problem_file(lines, domain, tmp_path):
    (tmp_path / "p.toml").write_text(
        f'pde = "-lap(u)"\nhorizon = 1\nterminal = true\n[domain]\n{lines}'
    )
    problem = read_problem(tmp_path / "p.toml").problem
    assert problem.model.box == domain and problem.terminal
    assert problem.conditions == ({"x=1": "u_x = 0"} if domain.dim == 1 else None)
