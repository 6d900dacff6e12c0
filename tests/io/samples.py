"""Small files of each format that we read, written by other libraries."""

import gzip

import h5py
import netCDF4
import nibabel
import numpy as np
import pandas as pd
import scipy.io
import segyio
import tifffile
from PIL import Image

from tests.references import green

VALUES = 1500 + np.arange(60.0).reshape(6, 10) * 4


def matlab73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["c"] = VALUES.T
        file["c"].attrs["MATLAB_class"] = np.bytes_("double")
        file["settings/table"] = np.ones((3, 3))
        file["dx"] = np.ones((1, 1))
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["model/c"] = VALUES


def segy(endian):
    def write(path):
        spec = segyio.spec()
        spec.samples, spec.format, spec.tracecount, spec.endian = range(10), 5, 6, endian
        with segyio.create(str(path), spec) as file:
            for i, trace in enumerate(VALUES):
                file.trace[i] = trace.astype(np.float32)

    return write


def netcdf(kind, dtype="f8", order=("x", "z"), **attributes):
    def write(path):
        with netCDF4.Dataset(path, "w", format=kind) as file:
            for name, n in (("x", 6), ("z", 10)):
                file.createVariable(name, "f8", [file.createDimension(name, n)])[:] = 100 + 20 * np.arange(n)
            variable = file.createVariable("vp", dtype, order, fill_value=attributes.get("missing_value"))
            variable.setncatts(attributes)
            variable[:] = VALUES if order[0] == "x" else VALUES.T

    return write


def write_shots(path, traces, sources, receivers, dt, scalar=-10, elevations=False, order=None, **words):
    """A row of each array for each trace. Positions are (x, depth)."""
    spec, unit = segyio.spec(), -1 / scalar if scalar < 0 else max(scalar, 1)
    spec.samples, spec.format, spec.tracecount = np.arange(traces.shape[1]) * dt * 1e3, 5, len(traces)
    with segyio.create(str(path), spec) as file:
        for place, i in enumerate(range(len(traces)) if order is None else order):
            lengths = {
                "SourceX": sources[i, 0],
                "GroupX": receivers[i, 0],
                "ReceiverGroupElevation": -receivers[i, 1],
            }
            lengths |= (
                {"SourceSurfaceElevation": -sources[i, 1]} if elevations else {"SourceDepth": sources[i, 1]}
            )
            header = {name: round(x / unit) for name, x in lengths.items()} | words
            header |= {
                "SourceGroupScalar": scalar,
                "ElevationScalar": scalar,
                "TRACE_SAMPLE_INTERVAL": round(dt * 1e6),
            }
            file.header[place] = {getattr(segyio.TraceField, name): value for name, value in header.items()}
            file.trace[place] = traces[i].astype("f4")


def gzipped(path):
    with gzip.open(path, "wb") as stream:
        np.save(stream, VALUES)


# A file name, its writer, and the options that it needs.
MEDIA = {
    "a.npy": (lambda path: np.save(path, np.asfortranarray(VALUES.astype(">f4"))), {}),
    "a.npz": (lambda path: np.savez_compressed(path, c=VALUES, x=np.arange(6)), {}),
    "a.mat": (lambda path: scipy.io.savemat(path, {"c": VALUES, "name": "rock", "dx": 1.0}), {}),
    "v73.mat": (matlab73, {}),
    "a.h5": (hdf5, {}),
    "struct.mat": (
        lambda path: scipy.io.savemat(path, {"a": {"b": {"c": VALUES}, "d": "e"}, "t": [1, 2]}),
        {},
    ),
    "a.nc": (netcdf("NETCDF3_CLASSIC", "i2", scale_factor=0.5, add_offset=1000.0), {}),
    "a.nii": (lambda path: nibabel.save(nibabel.Nifti1Image(VALUES, np.eye(4)), path), {}),
    "a.xlsx": (lambda path: pd.DataFrame(VALUES).to_excel(path), {}),
    "a.npy.gz": (gzipped, {}),
    "big.tif": (lambda path: tifffile.imwrite(path, VALUES.T, byteorder=">"), {}),
    "big.segy": (segy("big"), {}),
    "little.SGY": (segy("little"), {}),
    "a.bin": (
        lambda path: VALUES.T.astype(">f4").tofile(path),
        {"shape": (10, 6), "dtype": ">f4", "transpose": True},
    ),
    "a.csv": (lambda path: np.savetxt(path, VALUES, delimiter=","), {}),
    "a.png": (
        lambda path: Image.fromarray((VALUES.T - 1500).astype(np.uint8)).save(path),
        {"value_range": (1500, 1755)},
    ),
    "a.tif": (
        lambda path: Image.fromarray(VALUES.T.astype(np.uint16)).save(path),
        {"value_range": (0, 65535)},
    ),
}


def fresnel_rows(campaign):
    """A point scatterer, measured with a different gain for each source, and its field for unit sources."""
    radii, sources, receiver_step = ((0.72, 0.76), 36, 5) if campaign == 2001 else ((1.67, 1.67), campaign, 1)
    rows, expected = [], []
    for source in range(3):
        angle = source * 360 // sources
        for receiver_angle in range(angle + 60, angle + 301, 5 * receiver_step - 10 * (campaign == 2001)):
            s, r = (
                radii[0] * np.exp(1j * np.radians(angle)),
                radii[1] * np.exp(1j * np.radians(receiver_angle)),
            )
            for gigahertz in (2, 5):
                kappa, gain = 2e9 * np.pi * gigahertz / 299792458, 1e-3 * (1 + source + 1j * gigahertz)
                incident = green(abs(s - r), kappa, 2)
                scattered = 1e-4 * green(abs(s - 0.03), kappa, 2) * green(abs(r - 0.03), kappa, 2)
                a, b = np.conj(gain * (incident + scattered)), np.conj(gain * incident)
                rows.append(
                    [
                        source + 1,
                        receiver_angle % 360 // receiver_step + 1,
                        gigahertz,
                        a.real,
                        a.imag,
                        b.real,
                        b.imag,
                    ]
                )
                expected.append(scattered)
    return np.array(rows), np.array(expected)
