"""NIfTI volumes, as one file or as a pair, and Analyze pairs."""

import re
from pathlib import Path

import numpy as np

from jax_oft.io.formats.reading import extra, parsing, remark, require_room
from jax_oft.io.gridded import Axis, Labelled
from jax_oft.model.media.units import spelled

NIFTI_SUFFIXES = {".nii", ".hdr", ".img"}


def _check_pair(path: Path) -> None:
    stem, _, packed = re.split(r"(?i)\.(hdr|img)(?=(?:\.gz)?$)", path.name)
    for part in ("hdr", "img"):
        if not any(path.with_name(f"{stem}.{case}{packed}").exists() for case in (part, part.upper())):
            raise FileNotFoundError(
                f"{path} needs {stem}.{part}{packed} beside it, as a NIfTI pair. For raw binary, give "
                f"`shape` and `dtype`."
            )


def _whole_again(values: np.ndarray, step: float) -> np.ndarray:
    """Round values that were whole numbers before the file scaled them.

    Whole numbers, such as labels, come back from a scale factor off by part of its step.
    """
    return (
        np.rint(values) + 0.0
        if step < 0.1 and (np.abs(values - np.rint(values)) < 0.51 * step).all()
        else values
    )


def read_nifti(path: Path) -> Labelled:
    """Read a volume with its coordinates."""
    if not path.name.lower().endswith(".nii"):
        _check_pair(path)
    with parsing(path, "a NIfTI file"):
        image = extra("nibabel", "nifti").load(path, mmap=False)
        require_room(Path(image.file_map["image"].filename), image.shape)
        values = np.asarray(image.dataobj)
        values = values.astype(np.result_type(values, float))
        header = image.header
        if "sform_code" in header:
            unit = header.get_xyzt_units()[0]
            placed = header["sform_code"] or header["qform_code"]
        else:
            # Analyze has no unit, and a place only as SPM adds one: in a .mat beside it, or as an origin.
            beside = image.file_map.get("mat")
            has_origin = "origin" in header and header["origin"][:3].any()
            unit = "unknown"
            placed = has_origin or (beside is not None and Path(beside.filename).exists())
        affine = image.affine if placed else np.diag([*header["pixdim"][1:4], 1])
        values = (
            _whole_again(values, abs(image.dataobj.slope)) if header.get_data_dtype().kind in "iu" else values
        )
    if unit == "unknown":
        remark(path, "it states no unit of length, so it is taken to be in millimetres.")
    matrix = affine[:3, :3].astype(float)
    shift = affine[:3, 3]
    along = np.abs(matrix).argmax(0)
    if len(set(along)) < 3 or np.count_nonzero(np.abs(matrix) > 1e-4 * np.abs(matrix).max(0)) > 3:
        remark(path, "its voxels are oblique, so they are read along their own axes, from an origin of 0.")
        matrix = np.diag(np.linalg.norm(matrix, axis=0))
        shift = np.zeros(3)
        along = np.arange(3)
    axes = [
        Axis("xyz"[b], shift[b] + matrix[b, a] * np.arange(n), spelled(unit.replace("unknown", "mm")))
        for a, (b, n) in enumerate(zip(along, values.shape, strict=False))
    ]
    return Labelled(values, axes + [Axis("time")] * (values.ndim - 3))
