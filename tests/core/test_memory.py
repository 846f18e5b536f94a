import sys

import pytest
import torch

import geoinv
from geoinv.cli.main import main
from geoinv.core import memory
from geoinv.core.memory import MemoryLimit, memory_limits

MIB = 2**20
V1 = "40 36 0:36 {} /sys/fs/cgroup/memory rw shared:9 - cgroup cgroup rw,memory"
V2 = "30 24 0:26 / /sys/fs/cgroup rw,nosuid - cgroup2 cgroup2 rw"


@pytest.mark.parametrize(
    ("cgroup", "mount", "limits"),
    [
        ("0::/", V2, {"memory.max": 64 * MIB}),
        ("0::/job/step", V2, {"job/step/memory.max": "max", "job/memory.max": 64 * MIB}),
        ("4:memory:/docker/a", V1.format("/docker/a"), {"memory/memory.limit_in_bytes": 64 * MIB}),
        (
            "5:cpu:/other\n4:memory:/slurm/job\n0::/",
            V1.format("/"),
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/job/memory.limit_in_bytes": 64 * MIB,
                "memory/other/memory.limit_in_bytes": MIB,
            },
        ),
    ],
    ids=["container v2", "slurm v2", "container v1", "slurm v1"],
)
def test_the_limit_of_a_control_group_is_found(cgroup, mount, limits, tmp_path):
    files = {f"sys/fs/cgroup/{name}": size for name, size in limits.items()}
    for name, text in (files | {"proc/self/cgroup": cgroup, "proc/self/mountinfo": mount}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_limits(tmp_path)[0].size == 64 * MIB


@pytest.mark.parametrize(
    "variables",
    [{"SLURM_MEM_PER_NODE": "96"}, {"SLURM_MEM_PER_CPU": "32", "SLURM_CPUS_ON_NODE": "3"}],
)
def test_the_memory_of_a_slurm_job_counts(variables, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert memory_limits(tmp_path)[0] == MemoryLimit(96 * MIB, "the Slurm job")


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux applies it to arrays.")
def test_a_limit_on_the_address_space_counts(tmp_path, monkeypatch):
    import resource

    sizes = {resource.RLIMIT_AS: 64 * MIB}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (sizes.get(kind, -1), -1))
    assert memory_limits(tmp_path)[0] == MemoryLimit(64 * MIB, "ulimit -v", "vms")


@pytest.fixture
def four_gigabytes(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(memory, "memory_limits", lambda: (MemoryLimit(4 * 10**9, "the job"),))


@pytest.mark.usefixtures("four_gigabytes")
def test_what_cannot_fit_is_refused_with_the_limit_before_it_is_made():
    def refused(size):
        return pytest.raises(geoinv.InputError, match=f"{size} GB of memory, but the job allows 4")

    with refused(""):
        geoinv.Aquifer(geoinv.Grid(20_000, 20_000))
    prior = geoinv.Gaussian(geoinv.Grid(32, 32), geoinv.Covariance())
    with refused("8.2"):  # Two copies of 10⁶ × 1,024 float32.
        geoinv.simulate(prior, 10**6)
    prior = geoinv.Gaussian(geoinv.Grid(2, 2), geoinv.Covariance())
    problem = geoinv.Problem(prior, lambda f: f[:, 0, 0], geoinv.Observations([0, 0], std=1))
    with refused(r"16,00\d"):  # Two matrices of 10⁶ × 10⁶ float64.
        geoinv.invert(problem, geoinv.IES(members=10**6))
    with memory.planning_for_another_machine():
        memory.require_memory(1e15, "It", "")


@pytest.mark.usefixtures("four_gigabytes")
def test_a_failed_allocation_ends_a_command_with_one_line(monkeypatch, capsys):
    monkeypatch.setattr("geoinv.cli.main._dispatch", lambda _: torch.empty(2**60, dtype=torch.int8))
    assert main(["invert"]) == 1
    assert "out of memory: the job allows 4.0 GB" in capsys.readouterr().err
    monkeypatch.setattr("geoinv.cli.main._dispatch", lambda _: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError):
        main(["invert"])


def test_rml_is_refused_before_any_run_if_its_derivatives_cannot_fit(monkeypatch):
    grid = geoinv.Grid(8, 8)
    aquifer = geoinv.Aquifer(grid, wells=[geoinv.Well(x=4.5, y=4.5, rate=-1e-3)])
    data = geoinv.Observations([0, 0], std=1, x=[1, 2], y=[1, 2], time=60)
    model = geoinv.Heads(aquifer, geoinv.ContinuousProperties(specific_storage=1e-4), data)
    monkeypatch.setattr(model, "jacobian_rows", lambda _: 10**12)
    problem = geoinv.Problem(geoinv.Gaussian(grid, geoinv.Covariance(), mean=-4), model, data)
    with pytest.raises(geoinv.InputError, match="rows of derivatives.*Use method=ies"):
        geoinv.invert(problem, geoinv.RML())
