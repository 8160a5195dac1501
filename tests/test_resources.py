import os

import pytest

from bids_app import resources


@pytest.fixture(autouse=True)
def cgroup(tmp_path, monkeypatch):
    """A machine of 64 cores, with this process in the cgroup /job/step."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")
    (tmp_path / "own").write_text("0::/job/step\n")
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "step" / "cpu.max").write_text("max 100000\n")
    return tmp_path / "job"


def test_without_limits_every_core_is_granted():
    assert resources.granted_cores() == 64


def test_the_limits_of_a_cgroup_above_ours_hold(cgroup):
    (cgroup / "cpu.max").write_text("250000 100000\n")
    (cgroup / "memory.max").write_text(f"{2**29}\n")
    assert (resources.granted_cores(), resources.granted_memory_gb()) == (3, 0.5)


def test_slurms_grant_holds(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "128")
    assert (resources.granted_cores(), resources.granted_memory_gb()) == (4, 0.5)
