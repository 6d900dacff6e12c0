"""Run the demo outside the checkout, from a new environment with the oldest or the newest dependencies.

python .ci/install.py oldest|newest wheel|git
"""

import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main(versions: str, source: str) -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [
        line
        for name, own in project["optional-dependencies"].items()
        if name not in ("all", "dev")
        for line in own
    ]
    pins = [re.sub(">=", "==", line) for line in project["dependencies"] + extras]
    with tempfile.TemporaryDirectory() as folder:

        def run(*line: object) -> None:
            subprocess.run([str(word) for word in line], cwd=folder, check=True)

        run(sys.executable, "-m", "venv", "env")
        python, package = Path(folder, "env/bin/python"), f"git+file://localhost{ROOT}"
        if source == "wheel":
            run(python, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT)
            package = next(Path(folder).glob("*.whl")).as_uri()
        run(
            python,
            "-m",
            "pip",
            "install",
            "--quiet",
            "--no-compile",
            f"jax-oft[all] @ {package}",
            *{"oldest": pins, "newest": []}[versions],
        )
        run(python, "-m", "jax_oft", "demo")
        run(python, ROOT / ".ci/installed.py")


if __name__ == "__main__":
    main(*sys.argv[1:])
