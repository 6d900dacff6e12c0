"""Transcranial ultrasound. Name any of exact, curved, speed, command, scan, guard and slabs."""

import contextlib
import os
import re
import subprocess
import sys
import time
import warnings

import h5py
import jax
import jax.numpy as jnp
import nibabel
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jax_oft as oft
from benchmarks import RESULTS
from benchmarks import skull_cases as cases
from benchmarks.measure import peak_gib, relative
from benchmarks.recordings import DATA
from benchmarks.releases import RELEASED, call, environment
from benchmarks.skull_cases import FREQUENCY, GRID, PRESSURE, SPACING
from tests.references import through_layers

KAPPA = 2 * np.pi * FREQUENCY / cases.WATER[0]
MASKS = DATA / "skull/skull_mask_bm7_dx_0.5mm.mat"
# The depths that are compared, and the offsets from the beam.
DEPTHS = np.arange(74, 241) * SPACING
OFFSETS = np.arange(-70, 71) * SPACING


def in_single(grid: oft.Grid, medium: oft.Medium, boundary: object = None) -> oft.Helmholtz:
    m, density = medium.m.astype(np.complex64), medium.density.astype(np.float32)
    return oft.Helmholtz(grid, m, KAPPA, boundary or oft.Absorbing.thin(grid, m, KAPPA), density=density)


def transducer(kind: str, axis: np.ndarray) -> tuple[object, tuple[float, float]]:
    """With its diameter and its curvature."""
    if kind == "bowl":
        return oft.Bowl(0 * axis, 0.064 * axis, 0.064, PRESSURE), (0.064, 1 / 0.064)
    return oft.Piston(0 * axis, axis, 0.02, PRESSURE), (0.02, 0.0)


def against_exact(number: int, kind: str, degrees: float = 0) -> np.ndarray:
    """The amplitude on the central plane. Tilted, the grid grows to hold that plane."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    axis, across = np.array([sin, 0, cos]), np.array([cos, 0, -sin])
    points, grid = OFFSETS[:, None, None] * across + DEPTHS[:, None] * axis, GRID
    if degrees:
        corners = np.vstack(
            [points.reshape(-1, 3), 0.035 * across, -0.035 * across, [0, 0.035, 0], [0, -0.035, 0]]
        )
        grid = oft.Grid(np.ceil(np.ptp(corners, axis=0) / SPACING).astype(int) + 1, SPACING, corners.min(0))
    (source, size), began = transducer(kind, axis), time.perf_counter()
    solution = oft.solve(in_single(grid, cases.medium(number, grid, axis)), source)
    found = np.abs(solution.at(points))
    exact = PRESSURE * np.abs(
        through_layers(np.abs(OFFSETS), DEPTHS, FREQUENCY, cases.layer_table(number), *size)
    )
    print(
        f"Benchmark {number}, {kind}{f', tilted by {degrees}°' if degrees else ''}: "
        f"{relative(found, exact):.2%} from "
        f"exact, peak {found.max() / 1e3:.1f} for {exact.max() / 1e3:.1f} kPa, {solution.steps} steps, "
        f"{time.perf_counter() - began:.0f} s",
        flush=True,
    )
    return found


def exact() -> None:
    fields = {
        (number, kind): against_exact(number, kind) for number in (1, 3, 4) for kind in ("bowl", "piston")
    }
    with h5py.File(DATA / "skull/PH1-BM4-SC1_STRIDE.mat") as stride:
        print(
            f"Benchmark 4 is {relative(fields[4, 'bowl'], stride['p_amp'][:, 74:]):.2%} from Stride's entry"
        )
    for number in (3, 4):
        for kind in ("bowl", "piston"):
            against_exact(number, kind, 12)


def curved() -> None:
    from jax_oft.solvers.focus import focus_of

    x, y, z = np.ix_(*map(np.asarray, GRID.axes))
    for number in (5, 6):
        solution = oft.solve(in_single(GRID, cases.medium(number)), transducer("bowl", np.eye(3)[2])[0])
        focus = focus_of(GRID, np.asarray(solution.dense()), x**2 + y**2 + (z - 0.105) ** 2 < 0.068**2)
        place, widths = (np.round(1e3 * np.array(x), 1) for x in (focus.position, focus.widths))
        print(
            f"Benchmark {number}: {focus.amplitude / 1e3:.1f} kPa at {place} mm, -6 dB size {widths} mm",
            flush=True,
        )


def timed(number: int, boundary: str) -> tuple[float, float, int]:
    """Seconds with compilation, GiB and steps. A release with no `Bowl` takes point sources."""
    jax.config.update("jax_enable_x64", boundary == "pml")
    warnings.simplefilter("ignore")
    if number == 7:
        with h5py.File(MASKS) as masks:
            medium = cases.skull(masks["skull_mask"][()])
    else:
        medium = cases.medium(number)
    source = transducer("bowl", np.eye(3)[2])[0] if hasattr(oft, "Bowl") else cases.bowl_of_points()
    began = time.perf_counter()
    if boundary == "pml":
        problem = oft.Helmholtz(GRID, medium.m, KAPPA, oft.PML(), density=medium.density)
    else:
        problem = in_single(GRID, medium, None if boundary == "thin" else oft.Absorbing(24))
    solution = oft.solve(problem, source, oft.Resolvent(1e-4))
    solution.dense().block_until_ready()
    return time.perf_counter() - began, peak_gib(), int(solution.steps)


def speed() -> None:
    for commit, number, boundary in [
        (None, 4, "pml"),
        (None, 4, "thin"),
        (RELEASED, 4, "pml"),
        (RELEASED, 7, "24"),
    ]:
        seconds, gib, steps = call(commit, "skull", "timed", number, boundary)
        print(
            f"Benchmark {number}, {boundary}, {commit or 'now'}: {seconds:.1f} s, {gib:.1f} GiB, {steps} "
            f"steps",
            flush=True,
        )


def command() -> None:
    (table := RESULTS / "materials.csv").write_text(
        "label,speed (m/s),density (kg/m3),attenuation (dB/cm)\n0,1500,1000,0\n1,2800,1850,4\n"
    )
    options = (
        "--variable skull_mask --spacing 0.0005 --origin 0,-0.035,-0.035 --frequency 500e3 --pressure 60e3"
    )
    line = [sys.executable, "-m", "jax_oft", "solve", MASKS, *options.split(), "--materials", table]
    line += ["--bowl", "0,0,0:0.064,0,0:0.064", "--out", RESULTS / "skull.npz"]
    began, settings = time.perf_counter(), environment(None, JAX_COMPILATION_CACHE_DIR="")
    with (RESULTS / "skull.log").open("w") as log:
        usage = os.wait4(subprocess.Popen(line, stdout=log, stderr=log, env=settings).pid, 0)[2]
    print(
        *re.findall(r"(?m)^(?:Focus|Converged|warning|error).*", (RESULTS / "skull.log").read_text()),
        sep="\n",
    )
    print(
        f"Benchmark 7 by the command: {time.perf_counter() - began:.0f} s, {usage.ru_maxrss / 2**20:.2f} GiB",
        flush=True,
    )
    from jax_oft.model.media.voxels import of_voxels

    with h5py.File(MASKS) as masks:
        samples, brain = cases.skull(masks["skull_mask"][()]), masks["brain_mask"][()] > 0
    medium = oft.Medium(*of_voxels(samples.m, samples.density, GRID, GRID))
    thick = oft.Absorbing(2 * oft.Absorbing.thin(GRID, medium.m, KAPPA).cells)
    field = oft.solve(in_single(GRID, medium, thick), transducer("bowl", np.eye(3)[2])[0]).dense()
    print(
        f"With {thick.cells} cells of layer, the brain's peak is {np.abs(field)[brain].max() / 1e3:.1f} kPa"
    )


def scan() -> None:
    """Benchmark 7 as a CT in air, with uneven voxels, that begins 12 mm beyond the bowl's apex."""
    from jax_oft.model.media.voxels import of_voxels
    from jax_oft.solvers.focus import focus_of

    with h5py.File(MASKS) as masks:
        bone, brain = (masks[name][()] > 0 for name in ("skull_mask", "brain_mask"))
    # Each voxel has the mean of the benchmark's cells within it, which are cut into tenths.
    voxel, units = np.array([8, 14, 9]), 1500.0 * bone[..., 24:]
    for axis, size in enumerate(voxel):
        count = 10 * units.shape[axis] // size
        shares = np.repeat(np.eye(units.shape[axis]), 10, 0)[: count * size].reshape(count, size, -1).mean(1)
        units = np.moveaxis(np.tensordot(shares, units, (1, axis)), 0, axis)
    units[..., :8][units[..., :8] == 0] = -1000
    affine = nibabel.affines.from_matvec(np.diag(0.05 * voxel), [-35.25, -35.25, 11.75] + 0.025 * voxel)
    nibabel.Nifti1Image(np.rint(units).astype(np.int16), affine).to_filename(RESULTS / "ct.nii.gz")
    options = "--quantity hounsfield --frequency 500e3 --pressure 60e3 --bowl 0,0,0:0,0,0.064:0.064"
    line = [sys.executable, "-m", "jax_oft", "solve", RESULTS / "ct.nii.gz", *options.split()]
    began = time.perf_counter()
    printed = subprocess.run([*line, "--out", RESULTS / "ct.npz"], check=True, capture_output=True, text=True)
    print(printed.stdout, end="")
    print(f"The CT by the command: {time.perf_counter() - began:.0f} s", flush=True)
    samples = cases.skull(bone)
    medium = oft.Medium(*of_voxels(samples.m, samples.density, GRID, GRID))
    field = oft.solve(in_single(GRID, medium), transducer("bowl", np.eye(3)[2])[0]).dense()
    focus = focus_of(GRID, np.asarray(field), brain)
    print(f"As arrays: {focus.amplitude / 1e3:.1f} kPa at {np.round(1e3 * np.array(focus.position), 1)} mm")


def small_problem(name: str, shape: tuple[int, ...], m: jax.Array | None = None) -> oft.Helmholtz:
    """A lossy lens with a density, at 6 points per wavelength."""
    grid = oft.Grid.centered(shape, 1 / 6)
    bump = jnp.exp(-30 * sum((x / x.max()) ** 2 for x in jnp.ix_(*grid.axes)))
    sides = {
        "absorbing": oft.Absorbing(16),
        "pml": oft.PML(),
        "free": oft.FreeSpace(1 + 0.05j),
        "dirichlet": oft.Dirichlet(),
    }
    sides |= {"neumann": oft.Neumann(), "periodic": oft.Periodic()}
    m = 1 + 0.05j + 0.3 * bump if m is None else m
    return oft.Helmholtz(grid, m, 2 * np.pi, sides[name], density=m.real)


def peak_and_estimate(name: str, side: int, double: bool) -> tuple[float, float]:
    from jax_oft.systems.discretise import discretise

    jax.config.update("jax_enable_x64", double)
    problem = small_problem(name, (side,) * 3)
    source = oft.Piston([0, 0, -side / 15], [0, 0, 1], side / 10)
    oft.solve(problem, source, oft.Resolvent(max_steps=30), throw=False).dense().block_until_ready()
    return peak_gib(), discretise(problem).footprint(1, 16 if double else 8)[0] / 2**30


def guard() -> None:
    sizes = [("absorbing", 180, False), ("absorbing", 128, True), ("pml", 128, True), ("free", 128, False)]
    sizes += [("free", 96, True), *((name, 192, False) for name in ("dirichlet", "neumann", "periodic"))]
    for name, side, double in sizes:
        peak, estimate = call(None, "skull", "peak_and_estimate", name, side, double)
        print(
            f"{name}, {side}³, {'double' if double else 'single'}: peak {peak:.2f} GiB, estimate "
            f"{estimate:.2f}",
            flush=True,
        )


def compiled(name: str, shape: tuple[int, ...], count: int, gradient: bool) -> tuple[float, int]:
    """The program's GiB on each of `count` devices, and the largest array that it makes whole."""
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", 8)
    devices, source = jax.devices()[:count], oft.Bowl([0, 0, -shape[2] / 15], [0, 0, 0], shape[0] / 20)
    split = {"devices": devices, "split": "grid"} if count > 1 else {}

    def intensity(m: jax.Array) -> jax.Array:
        return (
            jnp.abs(oft.solve(small_problem(name, shape, m), source, **split).at([[0.1, 0.2, 0.3]])[0]) ** 2
        )

    sharding = NamedSharding(Mesh(np.array(devices), ("x",)), PartitionSpec("x"))
    m = jax.ShapeDtypeStruct(shape, np.complex64, sharding=sharding)
    program = jax.jit(jax.grad(intensity) if gradient else intensity).lower(m).compile()
    memory, text = program.memory_analysis(), program.as_text()
    whole = re.findall(r"\[([\d,]+)\]\S* all-(?:gather|reduce)\(", text)
    largest = max((int(np.prod([int(n) for n in sizes.split(",")])) for sizes in whole), default=0)
    total = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return total / 2**30, largest


def slabs() -> None:
    for name in ("absorbing", "free"):
        for gradient in (False, True):
            one, four = (call(None, "skull", "compiled", name, (128, 125, 130), n, gradient) for n in (1, 4))
            print(
                f"{name}, {'gradient' if gradient else 'solve'}: {one[0]:.2f} GiB on one device, "
                f"{four[0] / one[0]:.2f} "
                f"of that on each of 4. The largest gathered or summed array has {four[1]:,} entries",
                flush=True,
            )
    for gradient in (False, True):
        gib = call(None, "skull", "compiled", "absorbing", (384, 341, 451), 8, gradient)[0]
        print(
            f"A head of 384 × 341 × 451 on 8 devices, {'gradient' if gradient else 'solve'}: {gib:.2f} GiB "
            f"each"
        )


if __name__ == "__main__":
    # A new process counts its parent's memory in its peak, so the parts that measure it come first.
    for part in (guard, speed, slabs, command, scan, exact, curved):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
