"""Pictures in any format, and the values that their greys stand for."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from jax_oft.io.formats.reading import parsing, remark, require_room
from jax_oft.io.gridded import Labelled
from jax_oft.io.images.pixels import from_palette, grey, white_of
from jax_oft.io.images.tiff import DESCRIPTION, PHOTOMETRIC, WHITE_IS_ZERO, read_tiff, with_map_tags

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm"}


def _with_pillow(path: Path, instead: Exception | None, *, indices: bool) -> Labelled:
    """`instead` is why tifffile did not read a TIFF file. Pillow is trusted with the plain ones only."""
    with (
        parsing(path, "an image"),
        Image.open(path, formats=["PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM"]) as image,
    ):
        require_room(path, image.size)
        frames, tags = getattr(image, "n_frames", 1), getattr(image, "tag_v2", {})
        deep = image.mode.startswith(("I", "F"))
        stacked = frames > 1 or "images=" in str(tags.get(DESCRIPTION))
        odd = deep and (tags.get(PHOTOMETRIC) == WHITE_IS_ZERO or getattr(tags, "prefix", b"II") != b"II")
        upright = ImageOps.exif_transpose(image)
        if upright.mode == "P" and (indices or "transparency" not in upright.info):
            palette = np.resize(np.array(upright.getpalette(), np.uint8), (256, 3))
            pixels = from_palette(path, np.asarray(upright), palette, indices=indices)
        else:
            pixels = np.asarray(upright if deep or upright.mode == "1" else upright.convert("RGBA"))
    if instead is not None and (stacked or odd):
        raise instead
    if frames > 1:
        raise ValueError(f"{path} has {frames} frames. Save one frame, or save the stack as TIFF.")
    if instead is not None and "unit=" in str(tags.get(DESCRIPTION)):
        remark(path, f"ImageJ's scale is not read. {instead}")
    return Labelled(with_map_tags(path, pixels if pixels.ndim == 2 else grey(path, pixels), tags).T)


def _stored(path: Path, *, indices: bool) -> Labelled:
    with path.open("rb") as stream:
        if stream.read(2) not in (b"II", b"MM"):
            return _with_pillow(path, None, indices=indices)
    try:
        return read_tiff(path, indices=indices)
    except ImportError as error:
        try:
            return _with_pillow(path, error, indices=indices)
        except ValueError:
            raise error from None


def read_image(path: Path, value_range: Sequence[float] | None, *, labels: bool) -> Labelled:
    stored = _stored(path, indices=labels and value_range is None)
    pixels, missing = np.ma.filled(stored.values, 0), np.ma.getmaskarray(stored.values)
    if (labels or pixels.dtype.kind in "fc") and value_range is None:
        return stored._replace(values=np.where(missing, np.nan, pixels.astype(np.result_type(pixels, float))))
    white = white_of(pixels)
    if value_range is None or len(value_range) != 2 or not np.isfinite(value_range).all():
        raise ValueError(
            f"{path} is an image, so give the values of black and of white (--range LOW,HIGH). "
            f"--range 0,{white} takes its numbers as they are."
        )
    if pixels.dtype.kind == "c" or not 0 <= pixels.min() <= pixels.max() <= white:
        raise ValueError(
            f"{path} has pixels outside 0 to {white}, so it has no black and white. Leave out --range, or "
            "save it as floats."
        )
    return stored._replace(
        values=np.where(
            missing, np.nan, value_range[0] + (value_range[1] - value_range[0]) * (pixels / white)
        )
    )
