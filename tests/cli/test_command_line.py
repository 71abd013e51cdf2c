"""The commands, as a user runs them."""

import re

import numpy as np
import pytest
import torch

import pyncontrol as pc
from pyncontrol._backend import cuda, native
from pyncontrol._cli import main


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    return main([str(argument) for argument in arguments])


def worst_error(capsys):
    return float(re.search(r"worst time: (\S+) %", capsys.readouterr().out)[1])


def test_train_evaluate_and_solve(problem_file, capsys, tmp_path):
    assert run("train", problem_file, "--quiet") == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "reaction-loss.csv",
        "reaction.safetensors",
    ]
    assert run("evaluate", "reaction.safetensors", problem_file) == 0 and worst_error(capsys) < 0.1
    assert (
        run("evaluate", "reaction.safetensors", "--exact", "a*sin(pi*x)") == 0
        and worst_error(capsys) > 50
    )

    x, decay = np.linspace(0, 1, 30), np.exp(-(0.1 * np.pi**2 + 1) * 0.5)
    np.savetxt("g.csv", np.c_[x, np.sin(np.pi * x), 1.2 * np.sin(np.pi * x)], delimiter=",")
    assert (
        run(
            "solve",
            "reaction.safetensors",
            "--initial",
            "g.csv",
            "--out",
            "u.npz",
            "--plot",
            "u.png",
        )
        == 0
    )
    with np.load("u.npz") as saved:
        assert saved["u"].shape == (2, 5, 201) and saved["error_estimate"].shape == (2, 5)
        assert np.allclose(
            saved["u"][1, -1], 1.2 * decay * np.sin(np.pi * saved["x"][:, 0]), atol=1e-3
        )
    assert (
        run("solve", problem_file, "--initial", "-sin(pi*x)", "--times", 0.5, "--out", "u.csv") == 0
    )
    table = np.genfromtxt("u.csv", delimiter=",", names=True)
    assert np.allclose(table["u"], -decay * np.sin(np.pi * table["x1"]), atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "COMMAND"),
        ("train haet", "Did you mean 'heat'"),
        ("train missing.toml", "no file"),
        ("train heat --set stpes=3", "Did you mean 'steps'"),
        ("train heat --out no/folder/op", "no folder"),
        ("solve missing.safetensors --initial x", "no file"),
        ("solve heat --initial sin(y)", "unknown name 'y'"),
        ("solve heat --initial 0 --times 1", "horizon"),
        ("solve heat --initial 0 --out u.xlsx", ".npz or a .csv"),
        ("sample heat --count many --out s", "invalid int"),
        ("sample heat --count 0 --out s", "from 1 to"),
    ],
)
def test_a_mistake_gives_one_line(capsys, arguments, message):
    assert run(*arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.parametrize(("name", "limit"), [("heat", 0.3), ("transport", 0.5)])
def test_the_demos_meet_their_targets(capsys, tmp_path, name, limit):
    assert run("demo", name, "--count", 10, "--quiet") == 0
    assert worst_error(capsys) < limit and (tmp_path / f"{name}.png").stat().st_size > 50_000


def test_doctor_checks_each_level_and_can_fail(capsys, monkeypatch):
    assert run("doctor") == 0
    out = capsys.readouterr().out
    assert all(f"cpu back end, {level}: ok" in out for level in pc.build_info()["simd_levels"])

    def faulty(call, device, real=native.launch):
        real(call, device)
        next(out for out in call.outputs if out is not None).mul_(1.001)

    monkeypatch.setattr(native, "launch", faulty)
    assert run("doctor") == 1 and "FAILED" in capsys.readouterr().out


def test_a_cpu_only_build_says_how_to_rebuild(monkeypatch):
    monkeypatch.setattr(native.module(), "cuda_architectures", "")
    assert "PYNCONTROL_CUDA=on pip install" in cuda.trouble.__wrapped__(torch.device("cuda", 0))


def test_no_output_may_overwrite_an_input(problem_file, capsys, tmp_path):
    text, data = problem_file.read_text("utf-8"), "x,u\n0,0\n0.5,1\n1,0\n"
    (tmp_path / "p.toml").write_text(text, "utf-8")
    (tmp_path / "in.csv").write_text(data)
    (tmp_path / "link.csv").hardlink_to("in.csv")
    for arguments in (
        ["train", "p.toml", "--out", "p.toml"],
        ["train", "p.toml", "--loss-log", "./p.toml"],
        ["solve", "p.toml", "--initial", "in.csv", "--out", "in.csv"],
        ["solve", "p.toml", "--initial", "1", "--points", "in.csv", "--out", "link.csv"],
    ):
        assert run(*arguments) == 2 and "also an input" in capsys.readouterr().err
    assert (tmp_path / "p.toml").read_text("utf-8") == text
    assert (tmp_path / "in.csv").read_text() == data


def test_dangling_links_and_leftovers(problem_file, capsys, tmp_path):
    (tmp_path / "link").symlink_to("missing/op")
    assert run("train", problem_file, "--out", "link") == 2
    assert "there is no folder" in capsys.readouterr().err and len([*tmp_path.iterdir()]) == 1
    for name in ("op", "op.checkpoint", "op-loss.csv", "other"):
        (tmp_path / f".{name}.0123abcd.partial").touch()
    assert run("train", problem_file, "--out", "op", "--quiet") == 0
    assert [path.name for path in tmp_path.glob(".*")] == [".other.0123abcd.partial"]
