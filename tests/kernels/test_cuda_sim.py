"""The CUDA source and its launch geometry, run on the CPU under AddressSanitizer."""

import shutil
import subprocess

import pytest
import torch
from cuda_sim.simulator import Simulator, build
from helpers import (
    CPU,
    ROOT,
    all_gradients,
    all_kernels,
    assert_agree,
    high_forms,
    kernel_inputs,
    model_of,
    oracle,
    rich_pde,
    terms_case,
    terms_passes,
)

import pyncontrol as pc
from pyncontrol._backend import cuda, native
from pyncontrol._backend.base import Backend

pytestmark = pytest.mark.cuda_sim
F32, F64 = torch.float32, torch.float64


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return build(tmp_path_factory.mktemp("cuda_sim"))


def in_both_orders(program, monkeypatch, gpu, variant, work):
    """The results, which must not depend on the order in which blocks and threads run. `variant` is
    a fixed width, whether the slots are on chip, and whether the model goes by parts."""
    runs = []
    for reverse in (False, True):
        simulator = Simulator(program, gpu, reverse)
        monkeypatch.setattr(native, "launch", simulator.run)
        monkeypatch.setattr(native, "_fuses_tangent", lambda theta: False)
        runs.append(work())
        assert variant in simulator.variants
    assert all(torch.equal(runs[0][name], runs[1][name]) for name in runs[0])
    return runs[0]


@pytest.mark.parametrize(
    ("gpu", "shape", "dtype", "batch", "count", "variant"),
    [
        ("tiny", ("dirichlet", 3, 7, 2), F64, 3, 301, (0, True, False)),
        ("sm_90", ("dirichlet", 10, 12, 5), F32, 1, 67, (12, True, False)),
        ("sm_75", ("periodic", 10, 12, 4, "relu"), F32, 1, 33, (12, False, False)),
        ("sm_80", ("dirichlet", 2, 10, 3), F32, 2, 257, (0, True, False)),
        ("tiny", ("neumann", 1, 16, 2), F32, 5, 131, (16, True, False)),
        ("sm_90", ("periodic", 2, 5, 3), F64, 2, 1, (0, True, False)),
        ("sm_90", ("none", 4, 1, 1), F32, 40, 5, (0, True, False)),
        ("tiny", ("none", 90, 3, 2), F64, 3, 70, (0, False, False)),
        ("sm_75", ("dirichlet", 2, 70, 4), F32, 2, 99, (0, False, False)),
        ("tiny", ("periodic", 2, 53, 1), F32, 3, 150, (16, True, True)),
        ("sm_75", ("sine", 30, 19, 1), F64, 1, 33, (0, False, True)),
        ("tiny", ("mixture", 3, 2, 1), F64, 3, 150, (0, True, False)),
        ("sm_75", ("mixture", 8, 3, 1), F32, 1, 33, (0, False, False)),
    ],
    ids=lambda value: "-".join(map(str, value)) if isinstance(value, tuple) else None,
)
def test_kernels(program, monkeypatch, gpu, shape, dtype, batch, count, variant):
    model = model_of(*shape)
    pde, inputs = rich_pde(model), kernel_inputs(model, batch, count, dtype, shared=batch != 3)
    inputs[3] = None if batch == 2 else inputs[3]
    found = in_both_orders(
        program, monkeypatch, gpu, variant, lambda: all_kernels(model, pde, *inputs)
    )
    assert_agree(found, oracle(model, pde, inputs), dtype)


@pytest.mark.parametrize(
    ("gpu", "shape", "dtype", "batch", "count", "variant"),
    [
        ("tiny", ("dirichlet", 3, 4, 3), F64, 3, 131, (0, False, False)),
        ("sm_90", ("space", 10, 21, 1), F32, 2, 67, (0, True, True)),
        ("sm_90", ("sine", 2, 3, 2), F32, 1, 33, (0, True, False)),
        ("sm_75", ("neumann", 1, 2, 1), F64, 1, 1, (0, False, False)),
        ("sm_75", ("periodic", 2, 21, 1), F64, 2, 70, (0, False, True)),
        ("tiny", ("mixture", 3, 2, 1), F64, 3, 131, (0, True, False)),
    ],
    ids=lambda value: "-".join(map(str, value)) if isinstance(value, tuple) else None,
)
def test_gradients(program, monkeypatch, gpu, shape, dtype, batch, count, variant):
    model = model_of(*shape)
    pde, inputs = rich_pde(model), kernel_inputs(model, batch, count, dtype, shared=batch != 3)
    found = in_both_orders(
        program, monkeypatch, gpu, variant, lambda: all_gradients(model, pde, *inputs)
    )
    assert_agree(found, all_gradients(model, pde, *(i.double() for i in inputs), "torch"), dtype)


@pytest.mark.parametrize(
    ("gpu", "shape", "variant"),
    [
        ("sm_75", ("periodic", 2, 5, 2), (0, False, False)),
        ("sm_90", ("sine", 1, 11, 1), (0, True, True)),
        ("tiny", ("space", 2, 19, 1), (0, False, True)),
    ],
)
def test_taylor(program, monkeypatch, gpu, shape, variant):
    model, forms = model_of(*shape), high_forms(shape[1])
    theta, _, x, _ = kernel_inputs(model, 2, 131)
    expected = taylor_results(model, theta, x, forms)
    found = in_both_orders(
        program, monkeypatch, gpu, variant, lambda: taylor_results(model, theta, x, forms)
    )
    assert_agree(found, expected, F64)


@pytest.mark.parametrize(
    ("gpu", "case", "dtype", "variant"),
    [
        ("tiny", (3, 2, 2, 5, True, 3, 131), F64, (0, False, False)),
        ("sm_90", (2, 0, 1, 2, False, 1, 33), F32, (0, True, False)),
    ],
)
def test_terms(program, monkeypatch, gpu, case, dtype, variant):
    model, inputs = terms_case(*case)
    own = [part.to(dtype) for part in inputs]
    found = in_both_orders(
        program, monkeypatch, gpu, variant, lambda: terms_passes(Backend(model), *own)
    )
    assert_agree(found, terms_passes(Backend(model, native=False), *inputs), dtype)


def taylor_results(model, theta, x, forms):
    """The CPU kernel's are the reference here; test_higher_derivatives.py holds it to autograd."""
    features = torch.stack(Backend(model).features(theta[0], x, forms))
    return {"sums": torch.stack(Backend(model).derivatives(theta, x, forms)), "features": features}


@pytest.fixture
def simulated_gpu(program, monkeypatch):
    simulator = Simulator(program, "sm_80", False)
    monkeypatch.setattr(cuda, "limits", simulator.limits)
    monkeypatch.setattr(cuda, "trouble", lambda device: None)
    monkeypatch.setattr(cuda, "run", simulator.run)
    monkeypatch.setattr(cuda, "_checked", set())
    monkeypatch.setattr(native, "launch", cuda.launch)
    monkeypatch.setattr(native, "_fuses_tangent", lambda theta: False)
    return simulator


@pytest.mark.parametrize(
    "shape",
    [("periodic", 2, 12, 2), ("dirichlet", 2, 60, 2), ("space", 2, 90, 1), ("mixture", 2, 2, 1)],
)
def test_first_use_checks_each_variant(simulated_gpu, shape):
    model = model_of(*shape)
    pde, inputs = rich_pde(model), kernel_inputs(model, 1, 9, F32)
    assert_agree(all_kernels(model, pde, *inputs), oracle(model, pde, inputs), F32)
    all_gradients(model, pde, *inputs)
    assert {variant[-3:] for variant in cuda._checked} == simulated_gpu.variants
    checked = {native.KERNELS[variant[1]] for variant in cuda._checked}
    assert checked >= {"jet", "jacobian", "tangent", "pullback"}


def test_first_use_checks_a_model_of_terms(simulated_gpu):
    model, inputs = terms_case(3, 1, 2, 3, True, 1, 9)
    assert_agree(
        terms_passes(Backend(model), *inputs), terms_passes(Backend(model, False), *inputs), F64
    )
    assert {native.KERNELS[variant[1]] for variant in cuda._checked} == {
        "jet",
        "tangent",
        "pullback",
    }


def test_first_use_refuses_a_wrong_kernel(simulated_gpu, monkeypatch):
    def faulty(call, device):
        simulated_gpu.run(call, CPU)
        call.outputs[0][3] += 0.1

    monkeypatch.setattr(cuda, "run", faulty)
    model = pc.ResNet(pc.Box(0, 1), 4, 2)
    for _ in range(2):
        with pytest.raises(RuntimeError, match="jet differs from the CPU's"):
            pc.kernels.jet(model, torch.zeros(model.num_parameters), torch.zeros(3, 1))


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
def test_the_bytecode_compiles_for_a_cuda_thread(tmp_path):
    source, out = ROOT / "tests/cuda_sim/bytecode.cu", tmp_path / "bytecode.ptx"
    flags = "-std=c++17", "-arch=sm_80", "-Werror=all-warnings", f"-I{ROOT / 'csrc'}", "-ptx"
    subprocess.run(["nvcc", *flags, source, "-o", out], check=True)
    assert out.read_text().count(".entry") == 2
