"""The time and the memory of reading, at a usual size and at ten times that. It needs the `dev` extra."""

import functools
import gzip
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import netCDF4
import nibabel
import numpy as np
import pandas as pd
import scipy.io
import tifffile
from PIL import Image

import jax_oft as oft
from benchmarks.measure import warm
from tests.io.samples import write_shots


def netcdf(path: Path, x: np.ndarray) -> None:
    with netCDF4.Dataset(path, "w") as file:
        file.createVariable(
            "m", "f8", [file.createDimension(*axis) for axis in zip("xz", x.shape, strict=True)]
        )[:] = x


def long_table(path: Path, x: np.ndarray) -> None:
    pd.DataFrame(x).stack().rename_axis(["x", "z"]).rename("m").to_csv(path)


MEDIA = {
    "a.csv": lambda path, x: np.savetxt(path, x, "%.6g", ","),
    "a.csv.gz": lambda path, x: path.write_bytes(gzip.compress(pd.DataFrame(x).to_csv().encode(), 1)),
    "long.csv": long_table,
    "a.xlsx": lambda path, x: pd.DataFrame(x).to_excel(path),
    "a.npy": np.save,
    "struct.mat": lambda path, x: scipy.io.savemat(path, {"model": {"m": x}}, do_compression=True),
    "a.nc": netcdf,
    "a.nii.gz": lambda path, x: nibabel.save(nibabel.Nifti1Image(x, np.eye(4)), path),
    "a.tif": tifffile.imwrite,
    "a.png": lambda path, x: Image.fromarray((100 * x).astype(np.uint8)).save(path),
}


def shots(path: Path, count: int) -> None:
    sources, receivers = np.repeat(np.arange(count), 200), np.tile(np.arange(200), count)
    places = (np.c_[10.0 + 25 * x, np.full(len(x), 20)] for x in (sources, receivers))
    write_shots(path, np.random.default_rng(0).normal(size=(len(sources), 500)), *places, 0.004)


def fresnel(path: Path, frequencies: int) -> None:
    source, offset, gigahertz = (
        x.ravel() for x in np.meshgrid(range(8), range(60, 301), 2 + np.arange(frequencies) / 10)
    )
    incident = np.exp(-2j * np.pi * gigahertz / 0.2998 * 3.34 * np.sin(np.radians(offset) / 2))
    np.savetxt(
        path,
        np.c_[
            source + 1,
            (45 * source + offset) % 360 + 1,
            gigahertz,
            1.1 * incident.real,
            incident.imag,
            incident.real,
            incident.imag,
        ],
        "%.6g",
    )


def compare(path: Path, write: Callable[[Path, int], object], read: Callable[[Path], object]) -> None:
    """Memory is what Python and NumPy allocate."""
    figures = []
    for scale in (1, 10):
        write(path, scale)
        seconds = warm(lambda: read(path), 0.5)[1]
        tracemalloc.start()
        read(path)
        figures.append((seconds, tracemalloc.get_traced_memory()[1] / 2**20))
        tracemalloc.stop()
    times, memory = np.divide(*figures[::-1])
    print(
        f"{path.name}: {figures[1][0]:.2g} s and {figures[1][1]:.0f} MiB, "
        f"{times:.1f} and {memory:.1f} times those of a tenth"
    )


def main() -> None:
    warnings.simplefilter("ignore")
    values = 1 + np.random.default_rng(0).random((2000, 200))
    with tempfile.TemporaryDirectory() as folder:
        for name, write in MEDIA.items():
            read = functools.partial(oft.io.read_array, value_range=(0, 1) if name == "a.png" else None)
            compare(
                Path(folder, name), lambda path, scale, write=write: write(path, values[: 200 * scale]), read
            )
        compare(Path(folder, "a.exp"), lambda path, scale: fresnel(path, 9 * scale), oft.io.read_measurements)
        read = functools.partial(oft.io.read_measurements, frequencies=[3.0, 5.0, 7.0])
        compare(Path(folder, "shots.sgy"), lambda path, scale: shots(path, 20 * scale), read)


if __name__ == "__main__":
    main()
