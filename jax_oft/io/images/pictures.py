"""Pictures in any format, and the values that their greys stand for."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from jax_oft.io.formats.reading import parsing, require_room
from jax_oft.io.gridded import Labelled
from jax_oft.io.images.pixels import from_palette, grey, white_of
from jax_oft.io.images.tiff import read_tiff

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm"}


def _with_pillow(path: Path, *, indices: bool) -> Labelled:
    with (
        parsing(path, "an image"),
        Image.open(path, formats=["PNG", "JPEG", "BMP", "GIF", "WEBP", "PPM"]) as image,
    ):
        require_room(path, image.size)
        frames = getattr(image, "n_frames", 1)
        upright = ImageOps.exif_transpose(image)
        if upright.mode == "P" and (indices or "transparency" not in upright.info):
            palette = np.resize(np.array(upright.getpalette(), np.uint8), (256, 3))
            pixels = from_palette(path, np.asarray(upright), palette, indices=indices)
        else:
            pixels = np.asarray(upright if image.mode[0] in "IF1" else upright.convert("RGBA"))
    if frames > 1:
        raise ValueError(f"{path} has {frames} frames. Save one frame, or save the stack as TIFF.")
    return Labelled((pixels if pixels.ndim == 2 else grey(path, pixels)).T)


def read_image(path: Path, value_range: Sequence[float] | None, *, labels: bool) -> Labelled:
    """Read a picture as labels, or as values that its greys span."""
    with path.open("rb") as stream:
        read = read_tiff if stream.read(2) in (b"II", b"MM") else _with_pillow
    stored = read(path, indices=labels and value_range is None)
    pixels = np.ma.filled(stored.values, 0)
    missing = np.ma.getmaskarray(stored.values)
    if (labels or pixels.dtype.kind in "fc") and value_range is None:
        return stored._replace(values=np.where(missing, np.nan, pixels.astype(np.result_type(pixels, float))))
    white = white_of(pixels)
    if value_range is None or len(value_range) != 2 or not np.isfinite(value_range).all():
        raise ValueError(
            f"{path} is an image, so give the values of black and of white (`value_range=(LOW, HIGH)`). "
            f"`value_range=(0, {white})` takes its numbers as they are."
        )
    if pixels.dtype.kind == "c" or not 0 <= pixels.min() <= pixels.max() <= white:
        raise ValueError(
            f"{path} has pixels outside 0 to {white}, so it has no black and white. Leave out "
            "`value_range`, or save it as floats."
        )
    return stored._replace(
        values=np.where(
            missing, np.nan, value_range[0] + (value_range[1] - value_range[0]) * (pixels / white)
        )
    )
