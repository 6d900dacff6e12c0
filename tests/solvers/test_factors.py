"""The factors at their limits: odd media, resonant parts, many callers at once, and BLAS's threads."""

import os
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import threadpoolctl

import jax_oft as oft
from jax_oft.arrays.constants import to_host
from jax_oft.arrays.threads import on_every_core
from jax_oft.linalg.operator import for_batches
from jax_oft.systems.bounded.operator import BoundedOperator
from jax_oft.systems.free_space.radiation import Radiation
from jax_oft.systems.free_space.scatterer import Scatterer
from tests.problems import example_two, random_case, rough
from tests.references import relative

SLOW = pytest.mark.slow


@pytest.mark.filterwarnings("ignore:The grid is coarse")
@pytest.mark.parametrize(
    "seed", [seed if seed in (1, 5) else pytest.param(seed, marks=SLOW) for seed in range(30)]
)
def test_random_media_agree_with_sparse_lu(seed):
    m, kappa, boundary, matrix, g = random_case(seed)
    exact = scipy.sparse.linalg.splu(matrix).solve(g.reshape(2, -1).T + 0j).T.reshape(g.shape)
    single = seed % 4 == 1
    dtype, rtol = (np.complex64, 1e-3) if single else (complex, 1e-10)

    def solve(m):
        problem = oft.Helmholtz(oft.Grid(m.shape, 0.1), m, kappa, boundary, "fd2")
        solution = oft.solve(problem, g.astype(dtype), oft.Direct(rtol), throw=False)
        return solution.dense(), solution.converged

    ways = [jax.jit(solve)]
    if seed in range(6, 12):
        # An export has no callback, and so takes the way of an accelerator.
        ways.append(jax.export.export(jax.jit(solve))(m.astype(dtype)).call)
    for field, converged in (way(m.astype(dtype)) for way in ways):
        residual = relative(matrix @ np.asarray(field, complex).reshape(2, -1).T, g.reshape(2, -1).T)
        assert converged.all() and residual < 2 * rtol and relative(field, exact) < 100 * rtol


@pytest.mark.parametrize("laplacian", ["fd2", pytest.param("spectral", marks=SLOW)])
def test_a_uniform_medium_in_which_every_box_resonates_is_solved_in_single_precision(laplacian):
    grid, kappa = oft.Grid((95, 95), 0.1), np.float32(4.0)
    symbol = 800 * np.sin(np.pi / 16) ** 2 if laplacian == "fd2" else 2 * (np.pi / 0.8) ** 2
    g = np.random.default_rng(0).normal(size=grid.shape).astype(np.float32)
    problem = oft.Helmholtz(
        grid, np.full(grid.shape, symbol / kappa**2, np.float32), kappa, oft.PML(), laplacian
    )
    solution = oft.solve(problem, g, oft.Direct())
    exact = oft.solve(
        oft.Helmholtz(grid, problem.m.astype(float), 4.0, oft.PML(), laplacian), g, oft.Direct()
    )
    assert relative(solution.dense(), exact.dense()) < 1e-3 and solution.steps < 200


def test_solves_leave_the_users_blas_as_they_found_it():
    problem, g = example_two(31)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        oft.solve(problem, g, compression=oft.CrossDEIM())
        oft.solve(problem, g, oft.Direct())
        assert threadpoolctl.threadpool_info() == before and {one["num_threads"] for one in before} == {2}


AT_ONCE = """
import sys, threading
import jax
jax.config.update("jax_num_cpu_devices", 4)
import numpy as np, jax_oft as oft

grid, m = oft.Grid((600, 180), 0.2), 1 + 0.2 * np.random.default_rng(0).random((600, 180), np.float32)
sources, by_devices = oft.PointSource([[20.0, 5.0], [70.0, 9.0]]), sys.argv[1] == "devices"

@jax.jit
def converged(m):
    kappa = np.array([3.0, 4.0, 5.0, 6.0] if by_devices else [5.0], np.float32)
    problem = oft.Helmholtz(grid, m, kappa, oft.PML(), "compact")
    devices = jax.devices() if by_devices else None
    return oft.solve(problem, sources, oft.Direct(), devices=devices).converged.all()

results = []
def run():
    results.extend(bool(converged(m)) for _ in range(int(sys.argv[2])))
threads = [threading.Thread(target=run) for _ in range(1 if by_devices else 2)]
for action in (threading.Thread.start, threading.Thread.join):
    list(map(action, threads))
print(sum(results))
"""


@SLOW
@pytest.mark.parametrize(("callers", "expected"), [("devices", "2"), ("threads", "4")])
def test_large_factorisations_side_by_side_do_not_hang(callers, expected):
    plain = {name: x for name, x in os.environ.items() if name not in ("XLA_FLAGS", "OPENBLAS_NUM_THREADS")}
    command = [sys.executable, "-c", AT_ONCE, callers, "2"]
    assert subprocess.check_output(command, env=plain, text=True, timeout=200).strip() == expected


@pytest.mark.parametrize(
    ("shape", "boundary"),
    [
        ((70, 61), oft.FreeSpace()),
        ((230, 190), oft.FreeSpace()),
        ((17, 24), [oft.Periodic(), (oft.Dirichlet(), oft.Neumann())]),
        ((9, 310), [oft.Neumann(), oft.PML()]),
        ((17, 17), [oft.PML(), oft.Periodic()]),
    ],
)
def test_the_host_takes_a_batch_as_jax_does_each_member(shape, boundary):
    m, g = rough(shape)

    def operator_of(m):
        problem, dtype = oft.Helmholtz(oft.Grid(shape, 0.1), m, 4.0, boundary), np.dtype(complex)
        if isinstance(boundary, oft.FreeSpace):
            return Scatterer(m - 1, Radiation.of(problem, dtype))
        return BoundedOperator.of(problem, m, dtype)

    operator = jax.jit(operator_of)(m)
    g = g if isinstance(operator, Scatterer) else operator.domain.pad(g, "edge")
    batch = np.stack([np.roll(g, n) for n in range(17)])
    expected = jax.jit(jax.vmap(operator.apply))(batch)
    assert relative(for_batches(to_host(operator))(batch), expected) < 1e-12
    assert relative(to_host(operator).apply(batch[:2]), expected[:2]) < 1e-12


@pytest.mark.parametrize("laplacian", ["spectral", "fd2"])
@pytest.mark.parametrize("shape", [(170, 9), (9, 170)])
def test_the_host_applies_a_long_stretched_axis_as_its_matrix_does(shape, laplacian):
    m, _ = rough(shape)
    problem = oft.Helmholtz(oft.Grid(shape, 0.1), m, 4.0, oft.PML(), laplacian)
    operator = jax.jit(lambda m: BoundedOperator.of(problem, m, np.dtype(complex)))(m)
    _, v = rough(operator.domain.shape)
    host = to_host(operator)
    expected = host.m * v + host.stretched[0] @ v + v @ host.stretched[1].T
    assert relative(host.apply(v), expected) < 1e-13


def test_no_part_is_still_at_work_once_another_has_raised():
    begun, at_work = threading.Event(), set()

    def work(part):
        if not part:
            begun.wait(0.5)
            raise MemoryError
        at_work.add(part)
        begun.set()
        time.sleep(0.1)
        at_work.remove(part)

    with pytest.raises(MemoryError):
        on_every_core(work, range(4))
    assert not at_work
