"""One script for each question about speed, memory or accuracy. Run them as `python -m benchmarks.NAME`."""

from pathlib import Path

RESULTS = Path(__file__).parent / "results"
RESULTS.mkdir(exist_ok=True)
