"""Earlier releases, unpacked from git, to run beside the present code."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

from benchmarks import RESULTS

ROOT = Path(__file__).parent.parent
RELEASED = "ca0c3a6"


def environment(commit: str | None, **settings: str) -> dict[str, str]:
    """For a new process, started with `python -P`, that imports that release, or with None the checkout."""
    roots = [ROOT]
    if commit is not None:
        roots.insert(0, folder := RESULTS / f"release_{commit}")
        if not (folder / "jax_oft").exists():
            archive = subprocess.check_output(["git", "archive", commit, "jax_oft"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as packed:
                packed.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, roots))} | settings


def call(commit: str | None, module: str, function: str, *arguments: object, **settings: str) -> Any:
    """The result of a benchmark's function in a new process. `settings` are variables of its environment."""
    code = f"import json, benchmarks.{module} as b; print(json.dumps(b.{function}(*{arguments!r})))"
    printed = subprocess.check_output([sys.executable, "-P", "-c", code], env=environment(commit, **settings))
    return json.loads(printed.splitlines()[-1])
