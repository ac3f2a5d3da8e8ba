import os

import pytest

import bayesmerge as bm
from bayesmerge.tasks import cores


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Sixteen cores in the affinity mask, and control groups that a test writes."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setattr(cores, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "_OWN_CGROUPS", tmp_path / "own")
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 16),
        ({"cpu.max": "max 100000\n"}, 16),
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"own": "0::/jobs/mine\n", "jobs/cpu.max": "200000 100000", "jobs/mine/cpu.max": "max 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 16),
    ],
)
def test_the_default_respects_a_containers_quota(machine, files, expected):
    for name, text in files.items():
        (machine / name).parent.mkdir(parents=True, exist_ok=True)
        (machine / name).write_text(text)
    assert cores.local_cores() == expected


@pytest.mark.parametrize(("allotted", "expected"), [("4", 4), ("64", 16), ("many", 16)])
def test_the_default_respects_slurm(machine, monkeypatch, allotted, expected):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", allotted)
    assert cores.local_cores() == expected


@pytest.mark.parametrize("count", [0, -2, 1.5, True, "2"])
def test_a_number_of_cores_that_cannot_be_is_refused(toy, count):
    with pytest.raises(bm.InputError, match="cores is"):
        toy.fit(cores=count)


def test_the_command_line_refuses_it_before_writing_anything(command, toy_path, tmp_path):
    assert command("run", toy_path, "--cores", "0")[0] == 2
    assert not list(tmp_path.iterdir())


def test_one_core_gives_the_draws_of_two(toy, toy_fit):
    with pytest.warns(UserWarning, match="share 1 core"):
        alone = toy.fit(cores=1, progress=False)
    assert alone.draws.equals(toy_fit.draws)
    assert alone.welfare(cores=1, progress=False).draws.equals(toy_fit.welfare().draws)
