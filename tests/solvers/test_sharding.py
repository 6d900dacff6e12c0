import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.problems import small_fit
from tests.references import relative


@pytest.mark.parametrize(
    "processes", [1, pytest.param(2, marks=pytest.mark.slow)], ids=["four devices", "two processes"]
)
def test_many_devices_agree_with_one(processes, tmp_path, request):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    runs = [
        subprocess.Popen(
            [
                sys.executable,
                "-m",
                "tests.solvers.sharded_run",
                tmp_path / f"{rank}.npz",
                *[str(port), str(rank)] * (processes > 1),
            ],
            cwd=request.config.rootpath,
            env=environment,
        )
        for rank in range(processes)
    ]
    try:
        assert [run.wait(600) for run in runs] == [0] * processes
    finally:
        for run in runs:
            run.kill()
    for rank in range(processes):
        results = np.load(tmp_path / f"{rank}.npz")
        assert results["devices"] == (4 if processes == 1 else 2)
        assert results["shard"] * results["devices"] == 2 * 8 * 144
        assert relative(results["received"], small_fit()[0].experiment.data) < 1e-7
        for name in ("value", "gradient", "fit", "direct"):
            assert relative(results[f"{name}_all"], results[f"{name}_one"]) < 1e-6
