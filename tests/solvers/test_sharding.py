import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jax_oft as oft
from tests.problems import small_fit
from tests.references import relative


def launched(module, processes, folder, request, *arguments):
    """What each process of that script saved."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    runs = []
    for rank in range(processes):
        line = [sys.executable, "-m", f"tests.solvers.{module}", folder / f"{rank}.npz", *arguments]
        line += [str(port), str(rank)] if processes > 1 else []
        runs.append(subprocess.Popen(line, cwd=request.config.rootpath, env=environment))
    try:
        assert [run.wait(600) for run in runs] == [0] * processes
    finally:
        for run in runs:
            run.kill()
    return [np.load(folder / f"{rank}.npz") for rank in range(processes)]


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2], ids=["four devices", "two processes"])
def test_many_devices_agree_with_one(processes, tmp_path, request):
    for results in launched("sharded_run", processes, tmp_path, request):
        assert results["devices"] == (4 if processes == 1 else 2)
        assert results["shard"] * results["devices"] == 2 * 8 * 144
        assert relative(results["received"], small_fit()[0].experiment.data) < 1e-7
        for name in ("value", "gradient", "fit", "direct"):
            assert relative(results[f"{name}_all"], results[f"{name}_one"]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2], ids=["four devices", "two processes"])
def test_a_grid_in_slabs_has_the_field_and_gradient_of_a_whole_one(processes, tmp_path, request):
    for results in launched("split_run", processes, tmp_path, request, "absorbing,free,walls"):
        assert len(results) == 14
        for name, value in results.items():
            assert value == (0.25 if processes == 1 else 0.5) if name.endswith("share") else value < 1e-8, (
                name
            )


@pytest.mark.parametrize(
    ("boundary", "options", "words"),
    [
        (oft.PML(), {}, "in place of PML"),
        (oft.Dirichlet(), {"method": oft.Direct()}, "Resolvent"),
        (oft.Dirichlet(), {"compression": oft.CrossDEIM()}, "no compression"),
        (oft.Dirichlet(), {"devices": None}, "needs devices"),
        (oft.Dirichlet(), {"split": "slabs"}, '"sources" or "grid"'),
    ],
)
def test_what_cannot_be_split_is_refused(boundary, options, words):
    problem = oft.Helmholtz(oft.Grid((12, 12), 0.1), 1.0, 6.0, boundary)
    with pytest.raises(ValueError, match=words):
        oft.solve(
            problem, oft.PointSource([0.5, 0.5]), **{"devices": jax.devices(), "split": "grid"} | options
        )
