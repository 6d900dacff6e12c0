"""One script for each question about speed, memory or accuracy. Run them as `python -m benchmarks.NAME`."""

import os
from pathlib import Path

# Small LAPACK calls run many times slower when their threads compete with XLA's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

RESULTS = Path(__file__).parent / "results"
RESULTS.mkdir(exist_ok=True)
