"""Reading time at a usual size and at ten times that."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.io
from PIL import Image

import jax_oft as oft
from benchmarks.measure import warm

MEDIA = {
    "a.csv": (lambda path, x: np.savetxt(path, x, "%.6g", ","), {}),
    "a.npy": (np.save, {}),
    "a.mat": (lambda path, x: scipy.io.savemat(path, {"m": x}), {}),
    "a.png": (
        lambda path, x: Image.fromarray((100 * x).astype(np.uint8)).save(path),
        {"value_range": (0, 1)},
    ),
}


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


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, (write, options) in MEDIA.items():
            path, times = Path(folder, name), []
            for rows in (400, 4000):
                write(path, 1 + np.random.default_rng(0).random((rows, 400)))
                times.append(
                    warm(lambda path=path, options=options: oft.io.read_array(path, **options), 0.5)[1]
                )
            print(
                f"{path.suffix}, 400 × 400 and 4000 × 400: {times[0]:.3g} s and {times[1]:.3g} s, "
                f"ratio {times[1] / times[0]:.1f}"
            )
        path, times = Path(folder, "a.exp"), []
        for frequencies in (9, 90):
            fresnel(path, frequencies)
            times.append(warm(lambda: oft.io.read_measurements(path), 0.5)[1])
        print(
            f"Institut Fresnel, 17,352 and 173,520 rows: {times[0]:.3g} s and {times[1]:.3g} s, "
            f"ratio {times[1] / times[0]:.1f}"
        )


if __name__ == "__main__":
    main()
