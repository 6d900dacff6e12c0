"""What old dependencies have broken in silence, and a file for each extra."""

import subprocess
import sys

import h5py
import netCDF4
import nibabel
import numpy as np
import python_calamine
import segyio
import tifffile

import jax_oft as oft
from jax_oft import files

values = np.arange(1, 13, dtype="f4").reshape(3, 4)
files.save("a.npz", "field", {"field": values})
assert set(np.load("a.npz")) == {"format", "format_version", "field"}

refusal = subprocess.run([sys.executable, "-m", "jax_oft", "solve"], capture_output=True, text=True)
assert refusal.returncode == 2 and "Missing argument" in refusal.stderr, refusal.stderr

tifffile.imwrite("a.tif", values.T, byteorder=">", photometric="minisblack", compression="lzw")
nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), "a.nii")
segyio.tools.from_array2D("a.sgy", values.copy())
with h5py.File("a.h5", "w") as file:
    file["m"] = values
with netCDF4.Dataset("a.nc", "w", format="NETCDF3_CLASSIC") as file:
    file.createVariable("m", "f4", [file.createDimension(*axis) for axis in (("x", 3), ("y", 4))])[:] = values
for name in ("a.tif", "a.nii", "a.sgy", "a.h5", "a.nc"):
    assert np.array_equal(oft.io.read_array(name), values), name
assert hasattr(python_calamine.CalamineWorkbook, "__enter__")
