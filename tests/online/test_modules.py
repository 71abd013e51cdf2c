import json

import pytest
import torch
from helpers import LINE, finish, line_problem, python, relative, seeded

import pyncontrol as pc
from pyncontrol._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
SMALL = {"steps": 30, "width": 8, "depth": 2, "rollout_steps": 2, "progress": False}
GIVEN = {"coefficients": {"a": 0.8}, "parameters": {"nu": 0.15}}
TIMES = torch.tensor([0, 0.1, 0.25, 0.3, 0.45, 0.5], dtype=torch.float64)


def problem(model, text="nu*lap(u)", g="a*exp(-dot(x, x))", **options):
    pde = pc.PDE(text, parameters={"nu": (0.1, 0.2)})
    return pc.Problem(pde, model, 0.5, pc.Family(g, a=(0.5, 1)), **options)


KINDS = {
    "head": lambda: (
        problem(pc.ResNet(pc.Box(0, 1), 4), "nu*u_xx/9", boundary_data="a*exp(-x)"),
        {"chart": "head"},
    ),
    "encoder": lambda: (
        problem(pc.ResNet(pc.Ball(2), 4, boundary="dirichlet")),
        {"chart": "encoder"},
    ),
    "terms": lambda: (
        problem(
            pc.Space(2),
            "-nu*lap(u)",
            terminal=True,
            obstacle="0.5*a*exp(-dot(x, x)/2)",
            exercise_times=[0.25],
        ),
        {},
    ),
    "density": lambda: (problem(pc.GaussianMixture(pc.Space(2), 2)), {}),
}


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    """An operator, points, and the values and gradients that its solve gives one at a time."""
    stated, options = KINDS[request.param]()
    operator = pc.train(stated, **SMALL | options)
    x = 0.7 * torch.rand(6, stated.model.box.dim, generator=seeded(), dtype=torch.float64)
    solution, y = operator.solve(**GIVEN), x.clone().requires_grad_()
    u = torch.cat([solution(y[n, None], t) for n, t in enumerate(TIMES.tolist())])
    return operator, x, u.detach(), torch.autograd.grad(u.sum(), y)[0]


def test_a_module_gives_what_a_solve_does(case):
    operator, x, u, slopes = case
    module, values = (
        operator.to_module(gradient=True),
        torch.tensor([0.8, 0.15], dtype=torch.float64),
    )
    assert module.names == ("a", "nu") and module.ranges == ((0.5, 1), (0.1, 0.2))
    found = [module(x, TIMES, values), module(x, TIMES, values.repeat(6, 1))]
    found.append(
        [part[1] for part in torch.vmap(module, (None, None, 0))(x, TIMES, values.repeat(2, 1))]
    )
    found.append(operator.solve(**GIVEN).to_module(gradient=True)(x, TIMES))
    assert all(relative(a, u) < 1e-5 and relative(b, slopes) < 1e-4 for a, b in found)
    assert relative(module.double()(x[:1], 0.0, values)[0], u[:1]) < 1e-5
    assert module(x, TIMES + 0.6, values)[0].isnan().all()
    with pytest.raises(ValueError, match="order of the names"):
        module(x, TIMES, values[:1])


def test_each_point_may_have_its_own_time(case):
    operator, x, u, slopes = case
    solution, y, t = (
        operator.solve(**GIVEN),
        x.clone().requires_grad_(),
        TIMES.clone().requires_grad_(),
    )
    in_x, in_t = torch.autograd.grad((found := solution(y, t)).sum(), (y, t))
    assert relative(found, u) < 1e-6 and relative(in_x, slopes) < 1e-6
    one = TIMES[3].clone().requires_grad_()
    assert in_t[3] == pytest.approx(
        float(torch.autograd.grad(solution(x[3:4], one), one)[0]), rel=1e-5
    )
    with pytest.raises(ValueError, match="one for each of the 6 points"):
        solution(x, TIMES[:4])
    with pytest.raises(ValueError, match="t is 1.5"):
        solution(x, 3 * TIMES)


def test_a_batch_of_marches():
    solution = pc.march(line_problem(), coefficients={"a": [1, 0.6], "b": 0.2}, progress=False)
    x = LINE[5:95:15]
    truth = torch.cat([solution(x[n, None], t) for n, t in enumerate(TIMES.tolist())], 1)
    assert relative(solution(x, TIMES), truth) < 1e-9
    module = solution.to_module()
    assert relative(module(x, TIMES), truth) < 1e-9
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    assert relative(compiled(x, TIMES), truth) < 1e-9


RUN = """
import json, sys
sys.modules["pyncontrol"] = None
import numpy as np, onnxruntime, torch
path, inputs = sys.argv[1], [np.float32(a) for a in json.loads(sys.argv[2])]
session = onnxruntime.InferenceSession(path + ".onnx")
first = session.run(None, dict(zip(("x", "t", "values"), inputs)))
files = {"names": ""}
second = torch.export.load(path + ".pt2", extra_files=files).module()(*map(torch.tensor, inputs))
names = session.get_modelmeta().custom_metadata_map["names"], files["names"]
print(json.dumps([[part.tolist() for part in (*first, *second)], names]))
"""


def test_exported_files_run_without_the_package(case, tmp_path):
    pytest.importorskip("onnxruntime")
    operator, x, u, slopes = case
    operator.save(source := tmp_path / "op.safetensors")
    for ending in ("onnx", "pt2"):
        assert not main(["export", str(source), "--out", f"{tmp_path}/op.{ending}", "--gradient"])
    inputs = json.dumps([x.tolist(), TIMES.tolist(), [0.8, 0.15]])
    results, names = json.loads(finish(python("-c", RUN, tmp_path / "op", inputs)))
    assert max(map(relative, results, [u, slopes] * 2)) < 1e-4 and names == ['["a", "nu"]'] * 2


def test_refusals(tmp_path, capsys):
    base = line_problem()
    by_function = pc.Problem(base.pde, base.model, 0.5, lambda n, rng: base.initials(n, rng))
    with pytest.raises(ValueError, match="pc.Family"):
        pc.train(by_function, effort=0.05, progress=False).to_module()
    assert main(["export", "op", "--out", str(tmp_path / "op.txt")]) == 2
    assert ".pt2 or .onnx" in capsys.readouterr().err
