"""Two real ranks on loopback, one of which is killed part-way."""

import socket
import sys
import time

import psutil
import pytest
from helpers import LINE, finish, python, relative

import pyncontrol as pc


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    env = {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
    }
    return python("-m", "torch.distributed.run", *launcher, "-m", "pyncontrol", *arguments, env=env)


def kill_a_rank(process, ready):
    deadline = time.monotonic() + 240
    while not ready():
        assert process.poll() is None and time.monotonic() < deadline, process.communicate(
            timeout=9
        )[1]
        time.sleep(0.005)
    next(c for c in psutil.Process(process.pid).children() if c.environ().get("RANK") == "1").kill()
    process.communicate(timeout=120)
    assert process.returncode != 0


def test_sampling(tmp_path):
    arguments = [
        "sample",
        "transport",
        "--count",
        3000,
        "--points",
        2048,
        "--seed",
        3,
        "--out",
        tmp_path / "two",
    ]
    kill_a_rank(torchrun(*arguments), (tmp_path / "two" / "shard-000003.safetensors").exists)
    with pytest.raises(ValueError, match="has not finished"):
        pc.load_samples(tmp_path / "two")
    finish(torchrun(*arguments))
    pc.sample(
        pc.problems.transport(), tmp_path / "one", count=3000, points=2048, seed=3, progress=False
    )
    two, one = (
        {p.name: p.read_bytes() for p in (tmp_path / name).iterdir()} for name in ("two", "one")
    )
    assert two == one


def test_an_encoder_trains_on_two_ranks(tmp_path):
    flags = ["--steps", 200, "--set", "chart=encoder", "--out", tmp_path / "op"]
    finish(torchrun("train", "fronts", "--dim", 2, *flags))
    operator = pc.load(tmp_path / "op")
    assert operator.chart == "encoder"
    assert operator.history[-1]["validation"] < 0.1 * operator.history[0]["validation"]


def test_training(tmp_path, problem_file):
    def command(out):
        flags = [
            "--steps",
            500,
            "--set",
            "warm_start=false",
            "--set",
            "width=32",
            "--set",
            "learning_rate=0.01",
        ]
        return torchrun("train", problem_file, "--out", tmp_path / out, *flags)

    log = tmp_path / "a-loss.csv"
    kill_a_rank(command("a"), lambda: log.exists() and "\n100," in log.read_text())
    assert not (tmp_path / "a").exists()
    finish(command("a"))
    finish(command("b"))
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    solution = pc.load(tmp_path / "a").solve("sin(pi*x)")
    assert relative(solution(LINE, 0.5), 0.3703 * solution(LINE, 0)) < 0.05  # e^{-(νπ² + 1)/2}
