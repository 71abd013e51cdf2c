"""Two real ranks on loopback, one of which is killed part-way."""

import socket
import sys
import time
from unittest import mock

import psutil
import pytest
import torch
from helpers import LINE, finish, python, relative

import pyncontrol as pc
from pyncontrol import _parallel


def torchrun(*arguments, target=("-m", "pyncontrol")):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    env = {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
    }
    return python("-m", "torch.distributed.run", *launcher, *target, *arguments, env=env)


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


@pytest.mark.parametrize(("name", "tol"), [("fronts", 0.03), ("lattice", 1)])
def test_an_encoder_trains_on_two_ranks(tmp_path, name, tol):
    flags = ["--steps", 200, "--tol", tol, "--set", "chart=encoder", "--out", tmp_path / "op"]
    finish(torchrun("train", name, "--dim", 3, *flags))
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


def test_any_error_of_the_first_rank_reaches_the_other(tmp_path):
    (tmp_path / "job.py").write_text("""
import pyncontrol as pc
from pyncontrol import _parallel
from helpers import line_problem

def family(count, generator):
    raise ZeroDivisionError("in the family")

problem = line_problem()
try:
    pc.train(pc.Problem(problem.pde, problem.model, 1.0, family))
except ZeroDivisionError as error:
    print(error)
""")
    assert finish(torchrun(target=[tmp_path / "job.py"]), 60).count("in the family") == 2


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the threads' names from /proc")
def test_no_thread_of_the_group_outlives_its_job(tmp_path):
    """One that wants the GIL while Python exits aborts the process."""
    (tmp_path / "job.py").write_text("""
from pathlib import Path
from pyncontrol import _parallel

def threads():
    return sum("gloo" in p.read_text() for p in Path("/proc/self/task").glob("*/comm"))

with _parallel.under_torchrun("cpu"):
    _parallel.Team().gather(0)
print(f"left: {threads()}")
""")
    assert finish(torchrun(target=[tmp_path / "job.py"]), 60).count("left: 0") == 2


@pytest.mark.parametrize(
    ("wanted", "local", "taken"), [("cuda", 1, 1), ("cuda:0", 1, 0), ("cuda", 2, None)]
)
def test_which_gpu_a_rank_takes(wanted, local, taken, monkeypatch):
    for name, value in {"WORLD_SIZE": 4, "RANK": 3, "LOCAL_RANK": local}.items():
        monkeypatch.setenv(name, str(value))
    group = mock.MagicMock(**{"is_initialized.return_value": False})
    group.rendezvous.return_value = iter([(None, 3, 4)])
    monkeypatch.setattr(_parallel, "dist", group)
    cuda = {"device_count": lambda: 2, "current_device": lambda: 0, "set_device": mock.Mock()}
    with mock.patch.multiple(torch.cuda, **cuda):
        if taken is None:
            with pytest.raises(ValueError, match="process 2 of this machine has no GPU"):
                _parallel.under_torchrun(wanted).__enter__()
            return
        with _parallel.under_torchrun(wanted) as device:
            assert device.index == taken and group.init_process_group.call_args[0] == ("nccl",)
    cuda["set_device"].assert_called_once_with(device)
