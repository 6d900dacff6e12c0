"""The command line of the device benchmark."""

import argparse
import sys

from benchmarks.device import h100, timing
from benchmarks.device.cases import CASES, COMPILED_ONLY

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=timing.__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--compile-only", action="store_true", help=h100.__doc__)
    options = parser.parse_args()
    known = COMPILED_ONLY | CASES if options.compile_only else CASES
    if unknown := set(options.cases) - set(known):
        parser.error(f"There is no case {min(unknown)}. Choose from {', '.join(known)}.")
    sys.stdout.reconfigure(line_buffering=True)
    chosen = {name: known[name] for name in options.cases or known}
    failed = (h100 if options.compile_only else timing).report(chosen)
    sys.exit(f"\nThese failed: {', '.join(failed)}." if failed else 0)
