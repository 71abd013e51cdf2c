"""Sample sets: their numbers, and every way in which a job can be lost."""

import json
import resource
import shutil
import threading
import time

import pytest
import torch
from helpers import finish, line_problem, on_threads, python, relative

import pyncontrol as pc
from pyncontrol._offline.sampling.layout import unpack_triangles

PROBLEM = line_problem("0.1*u_xx - t*u^3", width=4)


def sample(folder, count=300, **options):
    return pc.sample(
        PROBLEM, folder, count=count, **{"points": 100, "centres": 8, "progress": False, **options}
    )


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_samples_are_the_kernels_results(tmp_path, device):
    samples = sample(tmp_path, gram=True, velocity=True, device=device)
    assert isinstance(
        samples, torch.utils.data.Dataset
    ) and samples.theta.shape == samples.p.shape == (300, 12)
    for k in (0, 137, -1):
        item, (x, weights) = samples[k], samples.points(k)
        gram, p, q = pc.kernels.gram(
            PROBLEM.model,
            PROBLEM.pde,
            item["theta"],
            x,
            weights=weights,
            t=item["t"],
            backend="torch",
        )
        assert relative(unpack_triangles(item["gram"], 12), gram) < 1e-4
        assert relative(samples.p[k], p) < 1e-4 and relative(item["q"], q) < 1e-4
        assert relative(gram @ item["velocity"], p) < 1e-2
    assert next(iter(torch.utils.data.DataLoader(samples, 7)))["theta"].shape == (7, 12)
    assert len(samples.theta.unique(dim=0)) == len(list(samples)) == 300


def test_points_follow_a_problems_conditions(tmp_path):
    """They make the model a Dirichlet one, whose points are weighted in three dimensions."""
    pde, box, conditions = pc.PDE("lap(u)"), pc.Box(0, 1, 3), {f"x{k}": "u = 0" for k in (1, 2, 3)}
    problem = pc.Problem(pde, pc.ResNet(box, 3, boundary="none"), 1.0, conditions=conditions)
    samples = pc.sample(problem, tmp_path, count=1, points=32, sampler="cube", progress=False)
    x, weights = samples.points(0, problem.model)
    p = pc.kernels.gram(pc.ResNet(box, 3), pde, samples.theta[0], x, weights=weights)[1]
    assert relative(samples.p[0], p) < 1e-5


def test_theta_fills_the_cube_or_the_balls(tmp_path):
    cube = sample(tmp_path / "cube", sampler="cube").theta
    assert 0.99 < cube.abs().max() <= 1 and cube.std().item() == pytest.approx(3**-0.5, rel=0.05)
    balls = sample(tmp_path / "balls", centres=1, radius=0.5)
    shares = ((balls.theta - balls._shards.base["centres"]).norm(dim=1) / 0.5) ** 12
    assert shares.max() < 1.001 and shares.mean().item() == pytest.approx(0.5, abs=0.06)


def test_sample_k_depends_only_on_the_seed(tmp_path):
    many, few = sample(tmp_path / "many"), on_threads(3, lambda: sample(tmp_path / "few", 131))
    assert torch.equal(few.p, many.p[:131]) and torch.equal(few.theta, many.theta[:131])
    assert not torch.equal(sample(tmp_path / "other", 131, seed=1).theta, few.theta)


@pytest.mark.parametrize(
    "options",
    [{"count": 600, "gram": True, "velocity": True}, {"count": 14, "trajectory_steps": 3}],
)
@pytest.mark.parametrize("domain", [pc.Box(-1, 1, 2), pc.Ball(2)])
def test_blocks_that_are_computed_at_once_give_the_same_files(tmp_path, domain, options):
    problem = pc.Problem(pc.PDE("lap(u) - u^3"), pc.ResNet(domain, 40), 0.1, boundary_data="t*x1")

    def made(threads):
        folder, fixed = tmp_path / str(threads), {"points": 200, "progress": False}
        on_threads(threads, lambda: pc.sample(problem, folder, **fixed, **options))
        return contents(folder)

    assert made(1) == made(2) == made(3)


def test_a_users_function_is_called_from_their_own_thread(tmp_path):
    callers = set()
    problem = line_problem(lambda j: callers.add(threading.get_ident()) or j.value)
    on_threads(2, lambda: pc.sample(problem, tmp_path, count=300, sampler="cube", progress=False))
    assert callers == {threading.get_ident()}


@pytest.mark.parametrize("threads", [1, 2])
def test_the_first_sample_that_is_not_finite_is_named(tmp_path, threads):
    options = {"count": 2000, "points": 16, "sampler": "cube", "progress": False}
    times = pc.sample(line_problem("t"), tmp_path / "a", **options)
    first = next(k for k in range(2000) if times[k]["t"] > 0.499)
    assert first > 16
    with pytest.raises(ValueError, match=f"not finite at sample {first};"):
        problem = line_problem("sqrt(0.499 - t)")
        on_threads(threads, lambda: pc.sample(problem, tmp_path / "b", **options))


def test_trajectories_take_euler_steps(tmp_path):
    item = sample(tmp_path, 5, trajectory_steps=50)[4]
    assert relative(item["theta"][1:], item["theta"][:-1] + 0.01 * item["velocity"][:-1]) < 1e-6
    assert relative(item["t"], 0.01 * torch.arange(50)) < 1e-6


def test_trajectories_survive_long_steps(tmp_path):
    problem = line_problem("30*(u - u^3)", width=4)
    theta = pc.sample(
        problem, tmp_path, count=3, trajectory_steps=6, centres=8, progress=False
    ).theta
    assert (theta.diff(dim=1).norm(dim=2) <= 0.1001 * (1 + theta[:, :-1].norm(dim=2))).all()


def test_training_from_sample_sets(tmp_path):
    problem, options = (
        line_problem("-u", width=4),
        {"points": 64, "centres": 8, "radius": 0.3, "progress": False},
    )
    plain, kept, paths = (
        pc.sample(problem, tmp_path / str(n), **options, **extra)
        for n, extra in enumerate(
            ({"count": 200}, {"count": 200, "gram": True}, {"count": 4, "trajectory_steps": 5})
        )
    )
    recipe = {"steps": 150, "width": 32, "batch": 32, "learning_rate": 0.01, "progress": False}
    for loss in ("residual", "l1"):
        free, stored = (
            pc.train(problem, samples=s, loss=loss, **recipe).history for s in (plain, kept)
        )
        assert free[1]["loss"] == pytest.approx(stored[1]["loss"], rel=0.02)
        assert free[-1]["validation"] < 0.2 * free[0]["validation"]
    both = pc.train(problem, samples=[tmp_path / "0", paths], **recipe).history
    assert free[0]["validation"] < both[0]["validation"] > 5 * both[-1]["validation"]
    with pytest.raises(ValueError, match="made with equation"):
        pc.train(PROBLEM, samples=plain)


def test_a_finished_job_does_nothing_and_other_settings_are_refused(tmp_path):
    sample(tmp_path)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    sample(tmp_path)
    for change in ({"seed": 1}, {"count": 301}, {"gram": True}):
        with pytest.raises(ValueError, match=f"made with {next(iter(change))} ="):
            sample(tmp_path, **change)
    assert before == {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}


def test_other_functions_and_other_files_are_refused(tmp_path):
    pc.sample(
        line_problem(lambda j: j.value), tmp_path / "a", count=1, sampler="cube", progress=False
    )
    with pytest.raises(ValueError, match="another PDE"):
        pc.sample(line_problem(lambda j: 2 * j.value), tmp_path / "a", count=1, sampler="cube")
    with pytest.raises(ValueError, match="holds other files"):
        sample(tmp_path)


@pytest.mark.parametrize("damage", ["flip", "cut", "remove", "swap"])
def test_a_damaged_shard_is_named_and_remade(tmp_path, damage):
    sample(tmp_path)
    before, path = contents(tmp_path), tmp_path / "shard-000001.safetensors"
    data = before[path.name]
    changed = {"flip": data[:-9] + bytes([data[-9] ^ 1]) + data[-8:], "cut": data[:999]}
    path.write_bytes(changed.get(damage, before["shard-000000.safetensors"]))
    if damage == "remove":
        path.unlink()
    samples = pc.load_samples(tmp_path)
    assert samples[0]["q"] > 0
    with pytest.raises((ValueError, FileNotFoundError), match=r"shard-000001\.safetensors.*again"):
        samples[200]
    sample(tmp_path)
    assert contents(tmp_path) == before


def test_a_lost_or_newer_manifest(tmp_path):
    sample(tmp_path)
    before, path = contents(tmp_path), tmp_path / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 4}))
    with pytest.raises(ValueError, match="newer"):
        pc.load_samples(tmp_path)
    path.unlink()
    with pytest.raises(ValueError, match="made with seed"):
        sample(tmp_path, seed=1)
    sample(tmp_path)
    assert contents(tmp_path) == before


def test_a_small_disk_is_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(
        shutil, "disk_usage", lambda path, real=shutil.disk_usage: real(path)._replace(free=10**9)
    )
    with pytest.raises(OSError, match=r"need 237\.5 GB more.* 1\.0 GB free"):
        pc.sample(pc.problems.heat(), tmp_path / "out", count=200_000, gram=True)
    assert not (tmp_path / "out").exists()


def test_a_failed_write_loses_nothing(tmp_path):
    """The system refuses the write part-way, as it does on a full disk."""
    sample(tmp_path / "a")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    (tmp_path / "b" / "shard-000001.safetensors").unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(OSError, match="could not write .*shard-000001"):
            sample(tmp_path / "b")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with pytest.raises(ValueError, match="has not finished"):
        pc.load_samples(tmp_path / "b")
    sample(tmp_path / "b")
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


def test_a_killed_job_is_finished_by_the_same_command(tmp_path):
    command = [
        "-m",
        "pyncontrol",
        "sample",
        "transport",
        "--count",
        2000,
        "--points",
        2048,
        "--out",
        tmp_path / "a",
    ]
    process = python(*command)
    while process.poll() is None and not (tmp_path / "a" / "shard-000002.safetensors").exists():
        time.sleep(0.002)
    process.kill()
    assert "11.9 MB" in process.communicate()[1]
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "a").glob("shard-*")}
    assert 3 <= len(kept) < 16
    finish(python(*command))
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    pc.sample(pc.problems.transport(), tmp_path / "b", count=2000, points=2048, progress=False)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
