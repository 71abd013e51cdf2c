"""A job among other processes, and within a container's limits."""

import itertools
import os
import time

import pytest
import torch
from helpers import on_threads

import pyncontrol as pc
from pyncontrol import _limits
from pyncontrol._backend import sharing
from pyncontrol._runtime import kernel_threads


@pytest.fixture(params=[1, 2])
def container(request, tmp_path, monkeypatch):
    """Half a core and 1 GB, set on the parent group, in either version of control groups."""
    files = {
        1: {
            "self": "2:cpu,cpuacct:/pod/job\n4:memory:/pod/job",
            "cpu,cpuacct/pod/cpu.cfs_quota_us": "50000",
            "cpu,cpuacct/pod/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/pod/job/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/pod/job/cpu.cfs_period_us": "100000",
            "memory/pod/memory.limit_in_bytes": "1000000000",
        },
        2: {
            "self": "0::/pod/job",
            "pod/cpu.max": "50000 100000",
            "pod/job/cpu.max": "max 100000",
            "pod/memory.max": "1000000000",
        },
    }[request.param]
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(_limits, "_MEMBERSHIP", tmp_path / "self")
    _limits.cpu_limit.cache_clear(), _limits.memory_limit.cache_clear()
    yield
    _limits.cpu_limit.cache_clear(), _limits.memory_limit.cache_clear()


def test_a_containers_limits(container):
    def job():
        with sharing.sharing_cores():
            inside = torch.get_num_threads()
        return inside, kernel_threads(), torch.get_num_threads()

    assert on_threads(2, job) == (1, 1, 2)
    model = pc.ResNet(pc.Box(0, 1))
    with pytest.raises(MemoryError, match="over half of this process's memory"):
        pc.kernels.jacobian(model, torch.zeros(2000, model.num_parameters), torch.zeros(1000, 1))


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="it needs Linux")
def test_an_idle_team_is_held_while_the_job_queues(monkeypatch):
    def becomes(holds):
        deadline = time.monotonic() + 20
        while not holds(len(os.listdir("/proc/self/task"))) and time.monotonic() < deadline:
            time.sleep(0.01)
        return time.monotonic() < deadline

    def job():
        with sharing.sharing_cores():
            usual = len(os.listdir("/proc/self/task"))
            monkeypatch.setattr(sharing, "_queueing_seconds", itertools.count(100, 100).__next__)
            assert becomes(lambda count: count > usual + os.cpu_count())
            monkeypatch.setattr(sharing, "_queueing_seconds", lambda: 0)
            assert becomes(lambda count: count <= usual)

    monkeypatch.setattr(sharing, "cpu_limit", lambda: 2)
    monkeypatch.setattr(sharing, "kernel_threads", lambda: 2)
    on_threads(2, job)
