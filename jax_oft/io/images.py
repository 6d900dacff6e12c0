"""Pictures, stacks and volumes. x runs along the width, y down from the top, and z through the pages."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from jax_oft.io.formats.reading import extra, listed, parsing, remark, require_room
from jax_oft.io.gridded import Axis, Labelled
from jax_oft.io.units import spelled

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm"}
NIFTI_SUFFIXES = {".nii"}
_DESCRIPTION, _PHOTOMETRIC, _ORIENTATION = 270, 262, 274
_WHITE_IS_ZERO, _PALETTE, _CENTIMETRE = 0, 3, 3
_IMAGEJ_LAYOUT = {"ImageJ", "images", "slices", "hyperstack", "mode", "loop", "min", "max", "unit", "spacing"}


def _with_pillow(path: Path, instead: Exception | None) -> Labelled:
    """`instead` is why tifffile did not read a TIFF file. Pillow is trusted with the plain ones only."""
    with (
        parsing(path, "an image"),
        Image.open(path, formats=["PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM"]) as image,
    ):
        require_room(path, image.size)
        frames, tags = getattr(image, "n_frames", 1), getattr(image, "tag_v2", {})
        deep = image.mode.startswith(("I", "F"))
        stacked = frames > 1 or "images=" in str(tags.get(_DESCRIPTION))
        odd = deep and (tags.get(_PHOTOMETRIC) == _WHITE_IS_ZERO or getattr(tags, "prefix", b"II") != b"II")
        upright = ImageOps.exif_transpose(image)
        pixels = np.asarray(upright if deep else upright.convert("RGBA"))
    if instead is not None and (stacked or odd):
        raise instead
    if frames > 1:
        raise ValueError(f"{path} has {frames} frames. Save one frame, or save the stack as TIFF.")
    return Labelled(pixels.T if deep else _grey(path, pixels).T)


def _grey(path: Path, pixels: np.ndarray) -> np.ndarray:
    colours, opaque = pixels[..., : 3 if pixels.shape[-1] > 2 else 1], pixels.shape[-1] not in (2, 4)
    slack = 2 if pixels.dtype.kind in "iu" else 0
    if np.ptp(colours, axis=-1).max() > slack or not (opaque or pixels[..., -1].min() == _white(pixels)):
        raise ValueError(
            f"{path} has colour or transparency, which give no single value for a pixel. "
            f"Save it in plain grey."
        )
    return colours[..., colours.shape[-1] // 2]


def _white(pixels: np.ndarray) -> int:
    return 1 if pixels.dtype.kind in "fb" else 255 if pixels.dtype.itemsize == 1 else 65535


def _tiff_axes(
    path: Path, shape: tuple[int, ...], letters: str, resolution: Any, said: dict[str, Any]
) -> list[Axis]:
    """Only ImageJ's scale is one of the sample. Dots per inch are for printing."""
    if unused := [f"{name}={value}" for name, value in said.items() if name not in _IMAGEJ_LAYOUT]:
        remark(path, f"it also says {listed(unused)}, which is not used.")
    if set(letters) & set("CT"):
        remark(path, f"its axes are {letters}, and channels or times are taken as an axis in space.")
    unit = spelled(re.sub(r"\\u00B5", "u", str(said.get("unit", ""))))
    if unit in ("", "pixel", "pixels") or not min(resolution) > 0 or len(shape) > 3:
        return []
    steps = 1 / resolution[0], 1 / resolution[1], float(said.get("spacing", 1))
    return [Axis(name, step * np.arange(n), unit) for name, step, n in zip("xyz", steps, shape, strict=False)]


def _with_tifffile(path: Path) -> Labelled:
    with parsing(path, "a TIFF file"), extra("tifffile", "tiff").TiffFile(path) as file:
        series, page, said = file.series, file.pages.first, file.imagej_metadata or {}
        if len({own.shape for own in series}) > 1:
            raise ValueError(
                f"its pages differ in shape: {listed(own.shape for own in series)}. Save one alone"
            )
        require_room(path, (len(series), *series[0].shape))
        pixels, letters = np.stack([own.asarray() for own in series]), "I" + series[0].axes
        if said.get("images", 1) > pixels.size // page.size:
            raise ValueError(f"it should have {said['images']} pages")
        turn, photometric, resolution = (
            int(page.tags.valueof(_ORIENTATION, 1)),
            page.photometric,
            page.resolution,
        )
        if photometric == _PALETTE:
            pixels, letters = (page.colormap.T >> 8).astype(np.uint8)[pixels], letters + "S"
        elif pixels.dtype.kind == "u" and page.bitspersample != 8 * pixels.itemsize:
            pixels = np.rint(pixels * (_white(pixels) / (2**page.bitspersample - 1))).astype(pixels.dtype)
        scale = page.resolutionunit == _CENTIMETRE or "PhysicalSize" in (file.ome_metadata or "")
    if "S" in letters:
        pixels = _grey(path, np.moveaxis(pixels, letters.index("S"), -1))
    if photometric == _WHITE_IS_ZERO and pixels.dtype.kind in "ub":
        pixels = ~pixels
    if scale and "unit" not in said:
        remark(path, "it states a size of pixel, which is not used.")
    # Orientations 5 to 8 swap rows and columns, and each has its own reflections.
    pixels = pixels.swapaxes(-1, -2) if turn > 4 else pixels
    pixels = np.flip(pixels, (-1,) * (turn in (2, 3, 6, 7)) + (-2,) * (turn in (3, 4, 7, 8)))
    pixels = (pixels[0] if len(pixels) == 1 else pixels).T
    return Labelled(pixels, _tiff_axes(path, pixels.shape, letters, resolution, said))


def read_image(path: Path, value_range: Sequence[float] | None) -> Labelled:
    with path.open("rb") as stream:
        tiff = stream.read(2) in (b"II", b"MM")
    try:
        stored = _with_tifffile(path) if tiff else _with_pillow(path, None)
    except (ImportError, ValueError) as error:
        if not tiff or not (isinstance(error, ImportError) or "imagecodecs" in str(error)):
            raise
        try:
            stored = _with_pillow(path, error)
        except ValueError:
            raise error from None
    pixels = stored.values
    if pixels.dtype.kind in "fc" and value_range is None:
        return stored._replace(values=pixels.astype(np.result_type(pixels, float)))
    white = _white(pixels)
    if value_range is None or len(value_range) != 2 or not np.isfinite(value_range).all():
        raise ValueError(
            f"{path} is an image, so give the values of black and of white (--range LOW,HIGH). "
            f"--range 0,{white} takes its numbers as they are."
        )
    if pixels.dtype.kind == "c" or not 0 <= pixels.min() <= pixels.max() <= white:
        raise ValueError(
            f"{path} has pixels outside 0 to {white}, so it has no black and white. Save it as floats."
        )
    return stored._replace(values=value_range[0] + (value_range[1] - value_range[0]) * (pixels / white))


def read_nifti(path: Path) -> Labelled:
    with parsing(path, "a NIfTI file"):
        image = extra("nibabel", "nifti").load(path, mmap=False)
        require_room(path, image.shape)
        values = np.asarray(image.dataobj)
        values, header = values.astype(np.result_type(values, float)), image.header
        unit, placed = header.get_xyzt_units()[0], header["sform_code"] or header["qform_code"]
        affine = image.affine if placed else np.diag([*header["pixdim"][1:4], 1])
    matrix, shift = affine[:3, :3].astype(float), affine[:3, 3]
    along = np.abs(matrix).argmax(0)
    if len(set(along)) < 3 or np.count_nonzero(np.abs(matrix) > 1e-4 * np.abs(matrix).max(0)) > 3:
        remark(path, "its voxels are oblique, so they are read along their own axes, from an origin of 0.")
        matrix, shift, along = np.diag(np.linalg.norm(matrix, axis=0)), np.zeros(3), np.arange(3)
    axes = [
        Axis("xyz"[b], shift[b] + matrix[b, a] * np.arange(n), spelled(unit.replace("unknown", "")))
        for a, (b, n) in enumerate(zip(along, values.shape, strict=False))
    ]
    return Labelled(values, axes + [Axis("time")] * (values.ndim - 3))
