"""Operators on disk, and a stored file of each released format. Never remake those in data/."""

import math
import shutil

import pytest
import safetensors
import safetensors.torch
import torch
from helpers import LINE, ROOT, finish, heat_modes, line_problem, python, relative

import pyncontrol as pc

DATA = ROOT / "tests" / "data"
G = "sin(pi*x) + 0.5*sin(2*pi*x)"


def test_the_same_bits_in_a_new_process(cubic_operator, tmp_path):
    cubic_operator.save(tmp_path / "op")
    script = f"""
import sys, torch, pyncontrol as pc
torch.set_num_threads({torch.get_num_threads()})
solution = pc.load(sys.argv[1]).solve({G!r})
print(solution([0.2, 0.7], 0.3).tolist(), solution.error_estimate(0.3).item())
"""
    solution = cubic_operator.solve(G)
    expected = f"{solution([0.2, 0.7], 0.3).tolist()} {solution.error_estimate(0.3).item()}\n"
    assert finish(python("-c", script, tmp_path / "op")) == expected


def test_a_file_opens_on_any_device(cubic_operator, tmp_path, device):
    cubic_operator.save(tmp_path / "op")
    pc.load(tmp_path / "op", device=device).save(tmp_path / "again")
    assert (tmp_path / "op").read_bytes() == (tmp_path / "again").read_bytes()


def test_bad_files_are_refused_by_name(heat_operator, tmp_path):
    heat_operator.save(tmp_path / "good")
    data = (tmp_path / "good").read_bytes()
    cases = {
        "cut": (data[:-40], "truncated"),
        "empty": (b"", "truncated"),
        "flipped": (data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        "foreign": (safetensors.torch.save({"w": torch.ones(2)}), "another program"),
        "newer": (data.replace(b'"format_version":"3"', b'"format_version":"4"'), "newer"),
        "checkpoint": (
            (DATA / "checkpoint-v1.safetensors").read_bytes(),
            "it is a pyncontrol-checkpoint",
        ),
    }
    for name, (content, message) in cases.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match=f"{name} .*{message}"):
            pc.load(tmp_path / name)


def test_a_failed_save_keeps_the_old_file(heat_operator, tmp_path, monkeypatch):
    def fail(tensors, path, metadata):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    (tmp_path / "op").write_bytes(b"old")
    monkeypatch.setattr(safetensors.torch, "save_file", fail)
    with pytest.raises(OSError, match="unchanged"):
        heat_operator.save(tmp_path / "op")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("op", b"old")]


def test_a_pde_given_as_a_function(tmp_path):
    problem = line_problem(lambda j: 0.1 * j.laplacian)
    pc.train(problem, progress=False).save(tmp_path / "op")
    solution = pc.load(tmp_path / "op").solve(G)
    assert relative(solution(LINE, 0.5), heat_modes(LINE, 0.5, torch.tensor([1, 0.5]))) < 1e-3
    with pytest.raises(ValueError, match="problem=problem"):
        solution.error_estimate(0.5)
    assert pc.load(tmp_path / "op", problem=problem).solve(G).error_estimate(0.5) < 0.01
    with pytest.raises(ValueError, match="made with width = 12, not 13"):
        pc.load(tmp_path / "op", problem=line_problem(lambda j: 0.1 * j.laplacian, width=13))
    with pytest.raises(ValueError, match="another PDE"):
        pc.load(tmp_path / "op", problem=line_problem(lambda j: 0.2 * j.laplacian))


def test_a_module_as_the_model(tmp_path):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    base = line_problem()
    problem = pc.Problem(base.pde, pc.ModuleModel(module, pc.Box(0, 1)), 0.5, base.initials)
    pc.train(problem, progress=False, effort=0.1).save(tmp_path / "op")
    with pytest.raises(ValueError, match="problem=problem"):
        pc.load(tmp_path / "op")
    truth = heat_modes(LINE, 0.5, torch.tensor([1, 0.5]))
    for solution in (
        pc.load(tmp_path / "op", problem=problem).solve(G),
        pc.march(problem, G, progress=False),
    ):
        assert relative(solution(LINE, 0.5), truth) < 3e-3


def logistic(t):
    start = (math.pi * LINE[:, 0]).sin() * 0.8
    return start * math.exp(t) / (1 + start * math.expm1(t))


def test_operator_version_1():
    operator = pc.load(DATA / "operator-v1.safetensors")
    solution = operator.solve("0.8*sin(pi*x)")
    assert relative(solution(LINE, 0.5), logistic(0.5)) < solution.error_estimate(0.5) < 0.02
    assert operator.history[-1]["step"] == 200
    # What release 0.1 gave. The networks run in float32, whose rounding depends on the processor.
    released = [0.5626565528250834, 0.8530377511622149, 0.3221822122100068]
    assert solution([0.2, 0.5, 0.9], 0.37).tolist() == pytest.approx(released, rel=1e-6)
    assert solution.error_estimate(0.37).item() == pytest.approx(5.366917618e-4, rel=1e-2)


def test_checkpoint_version_1(tmp_path):
    """It was interrupted after 100 of its 200 steps."""
    path, stored = (
        shutil.copy(DATA / "checkpoint-v1.safetensors", tmp_path),
        pc.load(DATA / "operator-v1.safetensors"),
    )
    resumed = pc.train(stored.problem, steps=200, width=4, depth=2, checkpoint=path, progress=False)
    assert resumed.history[:2] == stored.history[:2] and len(resumed.history) == 3
    assert relative(resumed.solve("0.8*sin(pi*x)")(LINE, 0.5), logistic(0.5)) < 0.01


def test_samples_version_1():
    samples, model = pc.load_samples(DATA / "samples-v1"), pc.ResNet(pc.Box(0, 1, 3), 2, 1)
    x, weights = samples.points(4)
    gram, p, _ = pc.kernels.gram(model, pc.PDE("lap(u)"), samples.theta[4], x, weights=weights)
    assert x[3].tolist() == [0.7823253273963928, 0.5978459715843201, 0.4262072443962097]
    assert len(samples) == 5 and relative(samples.p[4], p) < 1e-5
    assert relative(samples[4]["gram"], gram[tuple(torch.tril_indices(10, 10))]) < 1e-5


@pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
def test_operator_version_2():
    """An encoder on all of space; conditions and two materials; and a density."""
    operator = pc.load(DATA / "operator-v2.safetensors")
    solution = operator.solve(coefficients={"b": 0.3}, parameters={"nu": 0.15})
    released = [-0.6200119575650732, 0.459509308024967, 0.9125778343269247]
    assert solution([-1, 0.2, 1.5], 0.37).tolist() == pytest.approx(released, rel=1e-5)
    x = solution.problem.model.measure.points(4096, 0).x
    error = relative(solution(x, 0.37), (x[:, 0] + 0.3).sin() * math.exp(-0.15 * 0.37))
    assert error < solution.error_estimate(0.37) < 1.6 * error
    solution = pc.load(DATA / "operator-v2-conditions.safetensors").solve(coefficients={"a": 0.7})
    released = [0.14577543304143964, 0.43193024819036285, 0.7127853787190424]
    assert solution([0.2, 0.5, 1], 0.02).tolist() == pytest.approx(released, rel=1e-6)
    solution = pc.load(DATA / "operator-v2-density.safetensors").solve(coefficients={"b": 0.3})
    released = [0.17911722515094108, 0.9368021621105983, 0.22755487008508485]
    assert solution([-0.4, 0.2, 0.9], 0.2).tolist() == pytest.approx(released, rel=1e-5)


@pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
def test_checkpoint_version_2(tmp_path):
    """It was interrupted after 100 of its 200 steps."""
    path = shutil.copy(DATA / "checkpoint-v2.safetensors", tmp_path)
    stored = pc.load(DATA / "operator-v2.safetensors")
    options = {"chart": "encoder", "steps": 200, "width": 4, "depth": 1, "progress": False}
    resumed = pc.train(stored.problem, checkpoint=path, **options)
    assert resumed.history[:2] == stored.history[:2]
    assert resumed.history[2]["validation"] < 0.6 * stored.history[1]["validation"]


def test_operator_and_checkpoint_version_3(tmp_path):
    """The model stands for the difference from 300. The checkpoint is of a finished run."""
    stored = pc.load(DATA / "operator-v3.safetensors")
    path = shutil.copy(DATA / "checkpoint-v3.safetensors", tmp_path)
    resumed = pc.train(stored.problem, checkpoint=path, steps=0, width=2, depth=1, progress=False)
    released = [0.4951250510130194, 0.16085376775379245, -0.5205640527664741]
    for operator in (stored, resumed):
        rise = operator.solve(coefficients={"a": 0.7})([0.1, 0.4, 1], 0.3) - 300
        assert rise.tolist() == pytest.approx(released, rel=1e-6)


@pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
def test_a_model_of_terms_version_3(tmp_path):
    """The checkpoint is of a finished run."""
    stored = pc.load(DATA / "operator-v3-terms.safetensors")
    path = shutil.copy(DATA / "checkpoint-v3-terms.safetensors", tmp_path)
    options = {"steps": 100, "width": 4, "depth": 1, "progress": False}
    released = [0.7916090722393222, 0.6807294834621582]
    for operator in (stored, pc.train(stored.problem, checkpoint=path, **options)):
        values = operator.solve(coefficients={"a": 0.7})([[0.1, 0.4], [1, -0.5]], 0.3)
        assert values.tolist() == pytest.approx(released, rel=1e-5)


def test_samples_version_2():
    samples, model = pc.load_samples(DATA / "samples-v2"), pc.ResNet(pc.Space(1), 4)
    pde, (x, weights) = pc.PDE("nu*u_xx", parameters={"nu": (0.1, 0.2)}), samples.points(4)
    given = {"weights": weights, "parameters": {"nu": samples[4]["parameters"]}}
    assert x[3].tolist() == pytest.approx([1.2388886213302612], rel=1e-6)
    assert (
        relative(samples.p[4], pc.kernels.gram(model, pde, samples.theta[4], x, **given)[1]) < 1e-5
    )


@pytest.mark.filterwarnings("ignore::pyncontrol.AccuracyWarning")
def test_exercise_dates_version_3():
    operator = pc.load(DATA / "operator-v3-dates.safetensors")
    assert operator.problem.exercise_times == (0.5, 1)
    solution = operator.solve(coefficients={"k": 1.05})
    values = solution(torch.tensor([[-0.2], [0.0], [0.1]]).double(), torch.tensor([0, 0.3, 0.7]))
    assert values.tolist() == pytest.approx(
        [0.2131423640669843, 0.0777003236200198, 0.022013643940139375], rel=1e-5
    )


def test_samples_version_3():
    samples = pc.load_samples(DATA / "samples-v3")
    assert samples.points(4)[0][3].tolist() == pytest.approx([0.876190185546875], rel=1e-6)
    problem = pc.Problem(
        pc.PDE("0.1*u_xx"), pc.ResNet(pc.Box(0, 1), 4), 0.5, pc.Family("a*sin(pi*x)", a=(0.5, 1))
    )
    solution = pc.train(problem, samples=samples, steps=0, progress=False).solve("sin(pi*x)")
    assert relative(solution(LINE, 0.5), heat_modes(LINE, 0.5, torch.tensor([1.0, 0]))) < 0.01
