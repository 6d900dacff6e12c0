"""TIFF pages and stacks, with what ImageJ and GeoTIFF add."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jax_oft.io.formats.reading import Unsupported, extra, listed, parsing, remark, require_room
from jax_oft.io.gridded import Axis, Labelled
from jax_oft.io.images.pixels import from_palette, grey, white_of
from jax_oft.model.media.units import spelled

if TYPE_CHECKING:
    import tifffile

# The numbers of tags.
_ORIENTATION = 274
_NO_DATA = 42113
_GDAL_METADATA = 42112
_GEOTIFF = {33550: "pixel scale", 33922: "tie point", 34264: "transformation"}
# The values of the photometric tag, and of the resolution's unit.
_WHITE_IS_ZERO = 0
_PALETTE = 3
_CENTIMETRE = 3
# An orientation above this swaps rows and columns. These others reverse the columns, and the rows.
_LAST_UPRIGHT = 4
_REVERSING = {-1: (2, 3, 6, 7), -2: (3, 4, 7, 8)}
_IMAGEJ_LAYOUT = {"ImageJ", "images", "slices", "hyperstack", "mode", "loop", "min", "max", "unit", "spacing"}


def _with_map_tags(path: Path, pixels: np.ndarray, tags: Mapping[int, object]) -> np.ndarray:
    """Give the pixels with GeoTIFF's no-data value masked. Its other tags are named."""
    if stated := [
        f"{name} {np.ravel(np.asarray(tags[code]))[:6].tolist()}"
        for code, name in _GEOTIFF.items()
        if code in tags
    ]:
        remark(
            path,
            f"its GeoTIFF {listed(stated)} is not used. Give `spacing` and `origin`. y runs down from the "
            f"top.",
        )
    if scaling := re.findall(r'role="(scale|offset)"[^>]*>([^<]*)', str(tags.get(_GDAL_METADATA, ""))):
        remark(
            path,
            f"it states {listed(' '.join(pair) for pair in scaling)} for its values, which is not applied.",
        )
    if _NO_DATA not in tags:
        return pixels
    with parsing(path, "a GeoTIFF file"):
        no_data = float(str(tags[_NO_DATA]).strip("\0 "))
        return np.ma.masked_array(pixels, np.isclose(pixels, no_data, rtol=1e-6, atol=0))


def _axes(
    path: Path,
    shape: tuple[int, ...],
    letters: str,
    resolution: Sequence[float],
    said: Mapping[str, str | float],
) -> list[Axis]:
    """Give a TIFF's axes their coordinates.

    Only ImageJ's scale describes the sample. Dots per inch are for printing.
    """
    if unused := [f"{name}={value}" for name, value in said.items() if name not in _IMAGEJ_LAYOUT]:
        remark(path, f"it also says {listed(unused)}, which is not used.")
    if set(letters) & set("CT"):
        remark(path, f"its axes are {letters}, and channels or times are taken as an axis in space.")
    unit = spelled(re.sub(r"\\u00B5", "u", str(said.get("unit", ""))))
    if unit in ("", "pixel", "pixels") or not min(resolution) > 0 or len(shape) > 3:
        return []
    steps = 1 / resolution[0], 1 / resolution[1], float(said.get("spacing", 1))
    return [Axis(name, step * np.arange(n), unit) for name, step, n in zip("xyz", steps, shape, strict=False)]


def _full_size(path: Path, file: "tifffile.TiffFile") -> tuple[list["tifffile.TiffPageSeries"], list[str]]:
    """Give the series that are the image itself, and the shapes of those that are smaller pictures of it."""
    sizes = [(own.keyframe.imagelength, own.keyframe.imagewidth) for own in file.series]
    rows, columns = max(sizes, key=math.prod)

    def is_smaller(own: "tifffile.TiffPageSeries") -> bool:
        page = own.keyframe
        return (
            page.is_reduced
            or page.is_mask
            or (2 * page.imagelength <= rows + 1 and 2 * page.imagewidth <= columns + 1)
        )

    series = [own for own in file.series if not is_smaller(own)] or file.series
    if len({own.shape for own in series}) > 1:
        raise Unsupported(
            f"{path} has pages that differ in shape: {listed(own.shape for own in series)}. Save one alone."
        )
    return series, [str(own.shape) for own in file.series if not any(own is kept for kept in series)]


def read_tiff(path: Path, *, indices: bool) -> Labelled:
    """Read a TIFF's pixels with their coordinates."""
    # It takes a while to import, and only this reader needs it.
    import tifffile

    with parsing(path, "a TIFF file"), tifffile.TiffFile(path) as file:
        series, smaller = _full_size(path, file)
        said = file.imagej_metadata or {}
        page = series[0].keyframe.aspage()
        require_room(path, (len(series), *series[0].shape))
        try:
            pixels = np.stack([own.asarray() for own in series])
            letters = "I" + series[0].axes
        except ValueError as error:
            if "imagecodecs" in str(error):
                extra("imagecodecs", "tiff")
            raise
        if said.get("images", 1) > pixels.size // page.size:
            raise ValueError(f"it should have {said['images']} pages")
        tags = {
            code: page.tags.valueof(code)
            for code in (_ORIENTATION, _NO_DATA, _GDAL_METADATA, *_GEOTIFF)
            if code in page.tags
        }
        photometric = page.photometric
        resolution = page.resolution
        if photometric == _PALETTE:
            pixels = from_palette(
                path, pixels, (np.asarray(page.colormap).T >> 8).astype(np.uint8), indices=indices
            )
        elif not indices and pixels.dtype.kind == "u" and page.bitspersample != 8 * pixels.itemsize:
            pixels = np.rint(pixels * (white_of(pixels) / (2**page.bitspersample - 1))).astype(pixels.dtype)
        scale = page.resolutionunit == _CENTIMETRE or "PhysicalSize" in (file.ome_metadata or "")
    if smaller:
        remark(path, f"its pages of shape {listed(smaller)} are taken as thumbnails, and left out.")
    if "S" in letters:
        pixels = grey(path, np.moveaxis(pixels, letters.index("S"), -1))
    pixels = _with_map_tags(path, pixels, tags)
    if photometric == _WHITE_IS_ZERO and not indices and pixels.dtype.kind in "ub":
        pixels = ~pixels
    if scale and "unit" not in said:
        remark(path, "it states a size of pixel, which is not used.")
    turn = int(tags.get(_ORIENTATION, 1))
    if turn > _LAST_UPRIGHT:
        pixels = pixels.swapaxes(-1, -2)
        resolution = resolution[::-1]
    pixels = np.flip(pixels, tuple(axis for axis, turns in _REVERSING.items() if turn in turns))
    pixels = (pixels[0] if len(pixels) == 1 else pixels).T
    return Labelled(pixels, _axes(path, pixels.shape, letters, resolution, said))
