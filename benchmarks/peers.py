"""Time to a given error, beside wavesim, j-Wave, MUMPS and ceviche, each in its own environment."""

import argparse
import json
import os
import queue
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import RESULTS
from benchmarks.cases import CASES
from benchmarks.measure import isolated, relative
from benchmarks.references import reference

INSTALLS = {
    "ours": [],
    "wavesim": [["--no-deps", "wavesim==0.2.0a1"], ["numpy", "scipy", "numba"]],
    "jwave": [["jwave==0.2.1"]],
    # It builds against Debian's libmumps-seq-dev, libopenblas-dev, gfortran and pkg-config.
    "mumps": [["numpy", "scipy", "python-mumps==0.0.4"]],
}
# The peers of `benchmarks.recordings`.
IMAGING = {"deepwave": [["numpy", "deepwave"]], "odtbrain": [["odtbrain==0.4.12"]]}
# That of `benchmarks.bend`. It takes MKL's PARDISO if it finds `libmkl_rt.so`, and otherwise SciPy's LU.
PHOTONICS = {"ceviche": [["ceviche_challenges"]]}
# wavesim and MUMPS have no gradients. MUMPS would need 10⁸ unknowns in 3D. An iterative peer's time for 64
# sources is 64 times that for one. The larger weak media only show how cost grows.
LEFT_OUT = {
    "gradient": {"wavesim", "mumps"},
    "weak3d": {"mumps"},
    "marmousi64": {"wavesim", "jwave"},
    "weak_x3": {"wavesim", "jwave"},
    "weak_x10": {"jwave"},
}
LONG = ("marmousi64", "weak3d")


def interpreter(solver: str) -> Path | None:
    folder = Path(__file__).parent / ".peers" / solver
    packages = (INSTALLS | IMAGING | PHOTONICS)[solver]
    python = folder / "bin" / "python" if packages else Path(sys.executable)
    if packages and not (folder / "installed").exists():
        for command in [[sys.executable, "-m", "venv", folder]] + [
            [python, "-m", "pip", "install", "-q", *names] for names in packages
        ]:
            if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
                print(f"Skipping {solver}, which did not install: {done.stderr.strip()[-300:]}")
                return None
        (folder / "installed").touch()
    return python


def save_references(names: list[str]) -> None:
    for name in names:
        if not (path := RESULTS / f"reference_{name}.npz").exists():
            try:
                answer, doubt = reference(name)
            except FileNotFoundError as error:
                print(f"Skipping {name}: {error}")
            else:
                np.savez(path, answer=answer, doubt=doubt, format_version=1)
                print(f"The reference for {name} is within {doubt:.0e} of a coarser one", flush=True)


def run(python: Path, solver: str, case: str, cap: float) -> dict:
    """The solver's tries. It stops when one call takes `cap` seconds, or all of them three times that."""
    environment = os.environ | {"JAX_OFT_PYTHON": sys.executable}
    environment |= {"OPENBLAS_NUM_THREADS": str(os.cpu_count())} if solver == "mumps" else {}
    command, lines = [python, "-m", "benchmarks.worker", solver, case], queue.Queue()
    tries, ending, patience, deadline = [], "finished", np.inf, time.monotonic() + 3 * cap
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        threading.Thread(
            target=lambda: [lines.put(line) for line in process.stdout] + [lines.put(None)]
        ).start()
        try:
            while line := lines.get(
                timeout=min(patience, max(deadline - time.monotonic(), 0) if patience == np.inf else cap)
            ):
                record = json.loads(line) if line.startswith("{") else {}
                patience = cap if "running" in record else np.inf
                tries += [record] * ("error" in record)
        except queue.Empty:
            ending = (
                f"capped: one call took over {cap:g} s"
                if patience == cap
                else f"capped: the search took over {3 * cap:g} s"
            )
            process.kill()
    return {"tries": tries, "ending": "crashed" if ending == "finished" and process.returncode else ending}


def best(case: str, outcome: dict) -> dict | None:
    return min(
        (t for t in outcome["tries"] if t["error"] <= CASES[case]().target),
        key=lambda t: t["seconds"],
        default=None,
    )


def row(case: str, solver: str, outcomes: dict) -> str:
    found, ours = best(case, outcomes[solver]), "ours" in outcomes and best(case, outcomes["ours"])
    if not found:
        least = min((f"{t['error']:.1e}" for t in outcomes[solver]["tries"]), key=float, default="none")
        return f"| {case} | {solver} | target missed, {outcomes[solver]['ending']} | | {least} | | | |"
    notes = found["setting"] | {
        key: round(value, 3) for key, value in found.items() if key.endswith("_seconds")
    }
    ratio = f"{found['seconds'] / ours['seconds']:.3g}" if ours else ""
    details = ", ".join(f"{key} {value}" for key, value in notes.items())
    return (
        f"| {case} | {solver} | {found['seconds']:.3g} | {ratio} | {found['error']:.1e} | "
        f"{found['compile']:.1f} | {found['gib']:.1f} | {details} |"
    )


def draw(results: dict) -> None:
    figure = Figure(figsize=(15, 3.3 * (len(results) // 4 + 1)), layout="constrained")
    panels = figure.subplots(len(results) // 4 + 1, 4).ravel()
    for axes, (case, outcomes) in zip(panels, results.items(), strict=False):
        for solver, outcome in outcomes.items():
            points = np.reshape([(t["error"], t["seconds"]) for t in outcome["tries"]], (-1, 2))
            axes.plot(
                *points.T,
                "o",
                color=f"C{list(INSTALLS).index(solver)}",
                label=solver + " (capped)" * outcome["ending"].startswith("capped"),
            )
        axes.axvline(CASES[case]().target, color="grey", linestyle=":")
        axes.set(title=case, xlabel="relative error", ylabel="warm seconds", xscale="log", yscale="log")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.legend(fontsize="small")
    for solver in INSTALLS:
        found = [
            (case, best(case, results[case][solver]))
            for case in ("weak", "weak_x3", "weak_x10")
            if solver in results.get(case, {})
        ]
        points = np.reshape([(np.prod(CASES[case]().shape), t["seconds"]) for case, t in found if t], (-1, 2))
        panels[len(results)].plot(*points.T, "o-", label=solver)
    panels[len(results)].set(
        title="weak, by size", xlabel="unknowns", ylabel="warm seconds", xscale="log", yscale="log"
    )
    panels[len(results)].tick_params(which="minor", labelbottom=False)
    panels[len(results)].legend(fontsize="small")
    for axes in panels:
        axes.set_visible(any(len(line.get_xdata()) for line in axes.lines if line.get_marker() == "o"))
        if axes.get_visible():
            low, high = np.log10(axes.get_ylim())
            axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    figure.savefig(RESULTS / "peers.png", dpi=90)


def bend() -> None:
    runs = {}
    for solver in ("ours", "ceviche"):
        if python := interpreter(solver):
            done = subprocess.run(
                [python, "-m", "benchmarks.bend", solver], stdout=subprocess.PIPE, check=True
            )
            runs[solver] = own = json.loads(done.stdout.splitlines()[-1])
            print(
                f"Bend, {solver} ({own['setting']}): a value and gradient take {own['warm']:.3g} s, and the "
                f"first {own['first']:.3g} s. {own['evaluations']} more reach {own['best']:.4f}, in "
                f"{own['total']:.3g} s in all"
            )
    if len(runs) == 2:
        for name, *probes in zip(("start", "arc"), *(own["probes"] for own in runs.values()), strict=True):
            value, slope = (relative(ours, np.array(theirs)) for ours, theirs in zip(*probes, strict=True))
            print(f"At the {name}, their values are {value:.2%} apart, and their gradients {slope:.2%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=[*CASES, "bend"], default=[*CASES, "bend"])
    parser.add_argument("--solvers", nargs="+", choices=list(INSTALLS), default=list(INSTALLS))
    parser.add_argument("--cap", type=float, default=30, help="seconds for one call, tripled for long cases")
    arguments = parser.parse_args()
    if "bend" in arguments.cases:
        bend()
        arguments.cases.remove("bend")
    if not arguments.cases:
        return
    pythons = {solver: python for solver in arguments.solvers if (python := interpreter(solver))}
    isolated(save_references, arguments.cases)
    table = [
        "| Case | Solver | Warm s | × ours | Error | Compile s | Peak GiB | Settings |",
        "|---" * 8 + "|",
    ]
    results = {}
    print(*table, sep="\n")
    for case in (case for case in arguments.cases if (RESULTS / f"reference_{case}.npz").exists()):
        results[case], cap = {}, arguments.cap * (3 if case in LONG else 1)
        for solver in (solver for solver in pythons if solver not in LEFT_OUT.get(case, ())):
            results[case][solver] = run(pythons[solver], solver, case, cap)
            table.append(row(case, solver, results[case]))
            print(table[-1], flush=True)
    (RESULTS / "peers.md").write_text("<!-- format version 1 -->\n" + "\n".join(table) + "\n")
    (RESULTS / "peers.json").write_text(json.dumps({"format_version": 1, "results": results}, indent=1))
    draw(results)
    print(f"Wrote peers.md, peers.json and peers.png in {RESULTS}")


if __name__ == "__main__":
    main()
