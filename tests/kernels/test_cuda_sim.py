"""The CUDA source and its launch geometry, run on the CPU under AddressSanitizer."""

import pytest
import torch
from cuda_sim.simulator import Simulator, build
from helpers import (
    CPU,
    TOLERANCE,
    all_gradients,
    all_kernels,
    assert_agree,
    kernel_inputs,
    model_of,
    oracle,
    relative,
    rich_pde,
)

import pyncontrol as pc
from pyncontrol.kernels import _cuda, _native

pytestmark = pytest.mark.cuda_sim
F32, F64 = torch.float32, torch.float64


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return build(tmp_path_factory.mktemp("cuda_sim"))


@pytest.mark.parametrize(
    ("gpu", "shape", "dtype", "batch", "count", "variant"),
    [
        ("tiny", (3, 7, 2, "tanh", "dirichlet"), F64, 3, 301, (0, True)),
        ("sm_90", (10, 12, 5, "tanh", "dirichlet"), F32, 1, 67, (12, True)),
        ("sm_75", (10, 12, 4, "relu", "periodic"), F32, 1, 33, (12, True)),
        ("sm_75", (2, 10, 3, "tanh", "dirichlet"), F32, 2, 257, (10, True)),
        ("tiny", (1, 16, 2, "tanh", "neumann"), F32, 5, 131, (16, True)),
        ("sm_90", (2, 5, 3, "tanh", "periodic"), F64, 2, 1, (0, True)),
        ("sm_90", (4, 1, 1, "tanh", "none"), F32, 40, 5, (0, True)),
        ("tiny", (90, 3, 2, "tanh", "none"), F64, 3, 70, (0, False)),
        ("sm_75", (2, 70, 4, "tanh", "dirichlet"), F32, 2, 99, (0, False)),
    ],
)
def test_kernels_match_the_oracle_in_both_orders(
    program, monkeypatch, gpu, shape, dtype, batch, count, variant
):
    model = pc.ResNet(pc.Box(-1, 1.5, shape[0]), *shape[1:])
    pde, inputs = rich_pde(model), kernel_inputs(model, batch, count, dtype, shared=batch != 3)
    inputs[3] = None if batch == 2 else inputs[3]
    runs = []
    for reverse in (False, True):
        simulator = Simulator(program, gpu, reverse)
        monkeypatch.setattr(_native, "launch", simulator.run)
        runs.append(all_kernels(model, pde, *inputs))
        assert variant in simulator.variants
    assert_agree(runs[0], oracle(model, pde, inputs), dtype)
    assert all(torch.equal(runs[0][name], runs[1][name]) for name in runs[0])


@pytest.mark.parametrize(
    ("gpu", "shape", "dtype", "batch", "count", "on_chip"),
    [
        ("tiny", ("dirichlet", 3, 4, 3), F64, 3, 131, True),
        ("sm_90", ("space", 10, 8, 1), F32, 2, 67, True),
        ("sm_90", ("sine", 2, 3, 2), F32, 1, 33, True),
        ("sm_75", ("neumann", 1, 2, 1), F64, 1, 1, True),
        ("sm_75", ("periodic", 2, 24, 2), F64, 2, 70, False),
    ],
)
def test_gradients_match_the_oracle_in_both_orders(
    program, monkeypatch, gpu, shape, dtype, batch, count, on_chip
):
    model, runs = model_of(*shape), []
    pde, inputs = rich_pde(model), kernel_inputs(model, batch, count, dtype, shared=batch != 3)
    for reverse in (False, True):
        simulator = Simulator(program, gpu, reverse)
        monkeypatch.setattr(_native, "launch", simulator.run)
        runs.append(all_gradients(model, pde, *inputs))
        assert (0, on_chip) in simulator.variants
    for name, value in all_gradients(model, pde, *(i.double() for i in inputs), "torch").items():
        assert relative(runs[0][name], value) < TOLERANCE[dtype]
        assert torch.equal(runs[0][name], runs[1][name])


@pytest.fixture
def simulated_gpu(program, monkeypatch):
    simulator = Simulator(program, "sm_75", False)
    monkeypatch.setattr(_cuda, "plan", simulator.plan)
    monkeypatch.setattr(_cuda, "run", simulator.run)
    monkeypatch.setattr(_cuda, "_checked", set())
    monkeypatch.setattr(_native, "launch", _cuda.launch)
    return simulator


@pytest.mark.parametrize(("width", "boundary"), [(10, "periodic"), (200, "dirichlet")])
def test_first_use_checks_each_variant(simulated_gpu, width, boundary):
    model = pc.ResNet(pc.Box(0, 1, 2), width, 2, boundary=boundary)
    pde, inputs = rich_pde(model), kernel_inputs(model, 1, 9, F32)
    assert_agree(all_kernels(model, pde, *inputs), oracle(model, pde, inputs), F32)
    assert {variant[-2:] for variant in _cuda._checked} == simulated_gpu.variants
    assert len(_cuda._checked) == (4 if width == 10 else 3)


@pytest.mark.parametrize("kind", ["space", "periodic"])
def test_first_use_checks_the_gradients(simulated_gpu, kind):
    model = model_of(kind, 2, 3, 1)
    all_gradients(model, rich_pde(model), *kernel_inputs(model, 1, 9, F32))
    assert {_native.KERNELS[variant[1]] for variant in _cuda._checked} > {"tangent", "pullback"}


def test_first_use_refuses_a_wrong_kernel(simulated_gpu, monkeypatch):
    def faulty(call, device, workspace_bytes):
        simulated_gpu.run(call, CPU)
        call.outputs[0][3] += 0.1

    monkeypatch.setattr(_cuda, "run", faulty)
    model = pc.ResNet(pc.Box(0, 1), 4, 2)
    for _ in range(2):
        with pytest.raises(RuntimeError, match="jet differs from the CPU's"):
            pc.kernels.jet(model, torch.zeros(model.num_parameters), torch.zeros(3, 1))
