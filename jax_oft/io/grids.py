"""Files that hold one bare grid of samples: raw binary and images."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from jax_oft.io.containers import parsing, require_room

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm"}


def read_raw(path: Path, shape: Sequence[int] | None, dtype: str | None) -> np.ndarray:
    if not shape or dtype is None or min(shape) < 1:
        raise ValueError(
            f"{path} is raw binary, so it needs both a positive shape and a dtype (--shape NX,NY --dtype "
            "float32)."
        )
    try:
        element = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        element = np.dtype(object)
    if element.kind not in "iufc":
        raise ValueError(
            f"dtype must be a type of number such as float32, or >f4 for big-endian, not {dtype!r}."
        )
    shape, size = tuple(shape), path.stat().st_size
    if (needed := math.prod(shape) * element.itemsize) != size:
        raise ValueError(
            f"{path} has {size:,} bytes, but the shape {shape} of {element.name} needs {needed:,}. "
            "Check both."
        )
    require_room(path, shape)
    with np.errstate(all="ignore"):
        values = np.fromfile(path, element).astype(complex if element.kind == "c" else float)
        given, reverse = (
            np.abs(np.diff(values.reshape(s), axis=0)).mean() if min(s) > 8 else 1
            for s in (shape, shape[::-1])
        )
        sizes = np.abs(values[values != 0])
        if element.kind in "fc" and sizes.size and not np.log10(sizes.max()) - np.log10(sizes.min()) < 40:
            swapped = np.abs(np.fromfile(path, element.newbyteorder()).astype(complex))
            if np.isfinite(swapped).all() and swapped.max() < 1e12 * swapped[swapped != 0].min():
                raise ValueError(
                    f"{path} makes sense only in the other byte order. "
                    f"Use the dtype '{element.newbyteorder().str}'."
                )
    # Cut into rows of the wrong length, a medium turns to stripes.
    if reverse < given / 3:
        raise ValueError(
            f"{path} is noise in the shape {shape}, and smooth in the shape {shape[::-1]}. "
            "The last axis varies fastest: "
            f"use --shape {','.join(map(str, shape[::-1]))}, "
            "with --transpose if x is not then the first axis."
        )
    return values.reshape(shape)


def read_image(path: Path, value_range: Sequence[float] | None) -> np.ndarray:
    """x runs along the width, and y down from the top."""
    with (
        parsing(path, "an image"),
        Image.open(path, formats=["PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM"]) as image,
    ):
        require_room(path, image.size)
        frames = getattr(image, "n_frames", 1)
        pixels = np.asarray(image if image.mode.startswith(("I", "F")) else image.convert("RGBA"))
    if frames > 1:
        raise ValueError(f"{path} has {frames} frames. Save one frame, or save the stack as .npy.")
    if pixels.dtype.kind == "f" and value_range is None:
        return pixels.astype(float).T
    if value_range is None or len(value_range) != 2 or not np.isfinite(value_range).all():
        raise ValueError(f"{path} is an image, so give the values of black and of white (--range LOW,HIGH).")
    white = 1 if pixels.dtype.kind == "f" else 255 if pixels.dtype.itemsize == 1 else 65535
    if pixels.ndim == 3:
        if np.ptp(pixels[..., :3], axis=-1).max() > 2 or pixels[..., 3].min() < 255:
            raise ValueError(
                f"{path} has colour or transparency, which give no single value for a pixel. "
                "Save it in plain grey."
            )
        pixels = pixels[..., 1]
    if not 0 <= pixels.min() <= pixels.max() <= white:
        raise ValueError(
            f"{path} has pixels outside 0 to {white}, so it has no black and white. Save it as .npy."
        )
    return (value_range[0] + (value_range[1] - value_range[0]) * (pixels / white)).T
