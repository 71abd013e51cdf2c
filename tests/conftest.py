import gc
import os

import pytest
import torch
from helpers import ROOT, line_problem
from hypothesis import HealthCheck, settings

import pyncontrol as pc

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_configure(config):
    config.option.loadscopereorder = False  # else the files with a few long tests would come last


def pytest_collection_finish():
    gc.freeze()  # else each full collection walks through all that torch has imported


needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_gpu)])
def device(request):
    return request.param


@pytest.fixture(scope="session")
def heat_operator():
    return pc.train(line_problem(), progress=False)


@pytest.fixture(scope="session")
def cubic_operator():
    return pc.train(line_problem("0.1*u_xx + u - u^3"), progress=False, effort=0.1)


@pytest.fixture
def problem_file():
    return ROOT / "examples" / "reaction.toml"
