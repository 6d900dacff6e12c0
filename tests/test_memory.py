import os
from types import SimpleNamespace

import jax
import numpy as np
import psutil
import pytest

import jax_oft as oft
from jax_oft import memory
from tests.references import ring_data, scattered_by_disc


@pytest.mark.parametrize(
    ("line", "limits"),
    [
        ("0::/job/step", {"job/memory.max": 5000, "job/step/memory.max": "max"}),
        (
            "4:memory:/job/step",
            {"memory/job/memory.limit_in_bytes": 5000, "memory/job/step/memory.limit_in_bytes": 2**63},
        ),
        ("4:memory:/named/outside", {"memory/memory.limit_in_bytes": 5000}),
    ],
)
def test_every_control_group_above_the_process_counts(tmp_path, line, limits):
    contents = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, content in (contents | {"proc/self/cgroup": f"3:cpu:/other\n{line}"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert min(memory.group_limits(tmp_path)) == 5000


def test_a_system_without_sysconf(monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=5000))
    assert memory.available() == 5000


def test_an_accelerator_has_its_own_limit(monkeypatch):
    problem = oft.Helmholtz(oft.Grid((512, 512), 0.1), 1.0, 10.0, oft.Absorbing())
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(
        jax, "local_devices", lambda: [SimpleNamespace(memory_stats=lambda: {"bytes_limit": 2**20})]
    )
    assert memory.available() > 2**20
    with pytest.raises(MemoryError, match="0.0 GiB are available"):
        oft.solve(problem, oft.PointSource([1.0, 1.0]))


def test_the_matrices_of_a_long_pml_axis_count():
    problem = oft.Helmholtz(oft.Grid((10**6,), 0.1), 1.0, 1.0, oft.PML())
    with pytest.raises(MemoryError, match="long PML axis"):
        oft.solve(problem, oft.PointSource([1.0]))


def test_the_address_space_in_use_counts_against_its_limit(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (psutil.Process().memory_info().vms + 2**28, -1))
    assert memory.available() == pytest.approx(2**28, rel=0.1)


def test_the_guard_counts_the_basis_that_the_user_allows(monkeypatch):
    problem = oft.Helmholtz(oft.Grid((1000, 1000), 0.1), 1.0, 1.0, oft.FreeSpace())
    monkeypatch.setattr(memory, "available", lambda *_: 1)
    # A field has 16 MB, and 36 of them go to other work.
    for basis, gibibytes in [(None, "1.5"), (2**30, "1.5"), (2**27, "0.7")]:
        with pytest.raises(MemoryError, match=f"about {gibibytes} GiB"):
            oft.solve(problem, oft.PlaneWave([1.0, 0.0]), oft.Resolvent(memory=basis))


def test_factors_and_fits_that_cannot_fit_are_refused_before_anything_is_built(tmp_path):
    with pytest.raises(MemoryError, match="smaller grid"):
        oft.factor(oft.Helmholtz(oft.Grid((10**5, 10**5), 0.1), 1.0, 6.0, oft.PML(), "compact"))
    for arrays in (scattered_by_disc([1.0, 2.0], 6, 12, 1.5, (0, 0)), ring_data(64, 4, 4e5, 1530)):
        np.savez(tmp_path / "a.npz", **arrays)
        with pytest.raises(MemoryError, match="larger `spacing`"):
            oft.plan_fit(oft.io.read_measurements(tmp_path / "a.npz"), spacing=1e-7)


def solve_on(n, ndim, boundary, method=oft.Resolvent(), m=1.0, laplacian="spectral"):
    problem = oft.Helmholtz(oft.Grid((n,) * ndim, 0.1), m, 3.0, boundary, laplacian)
    return oft.solve(problem, oft.PointSource([1.0] * ndim), method)


def in_low_rank(n, bump):
    ones = oft.LowRank.outer(np.ones(n), np.ones(n))
    problem = oft.Helmholtz(oft.Grid((n, n), 0.1), 1j + ones if bump else 1j, 3.0)
    return oft.solve(problem, ones, compression=oft.CrossDEIM(32))


def around_an_obstacle(n):
    return solve_on(n, 2, oft.FreeSpace(), m=oft.mix(oft.Disc((5, 5), 2), oft.Hard(), oft.Medium(1.0)))


@pytest.mark.parametrize(
    ("largest", "solve"),
    [
        (7100, lambda n: solve_on(n, 2, oft.Dirichlet())),
        (367, lambda n: solve_on(n, 3, oft.Dirichlet(), oft.Quadrature())),
        (5000, lambda n: solve_on(n - 32, 2, oft.PML())),
        (341, lambda n: solve_on(n - 32, 3, oft.PML())),
        (5100, lambda n: solve_on(n, 2, oft.FreeSpace())),
        (270, lambda n: solve_on(n, 3, oft.FreeSpace())),
        (2300, lambda n: solve_on(n - 32, 2, oft.PML(), oft.Direct(), laplacian="compact")),
        (2000, around_an_obstacle),
        (790_000, lambda n: in_low_rank(n, bump=True)),
        (2_700_000, lambda n: in_low_rank(n, bump=False)),
    ],
)
def test_a_solver_refuses_what_is_just_past_the_manuals_largest(largest, solve, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda *_, **__: 16 * 2**30)
    with pytest.raises(MemoryError, match=r"needs about 1[6-9]\.\d GiB"):
        solve(round(1.05 * largest))
