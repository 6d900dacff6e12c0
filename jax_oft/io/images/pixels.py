"""What all kinds of picture share."""

from pathlib import Path

import numpy as np

from jax_oft.io.formats.reading import remark

# The channels of a grey may differ by this much, from compression.
_NOT_COLOUR = 2


def white_of(pixels: np.ndarray) -> int:
    if pixels.dtype.kind in "fb":
        return 1
    return 255 if pixels.dtype.itemsize == 1 else 65535


def grey(path: Path, pixels: np.ndarray) -> np.ndarray:
    """Make one grey from channels along the last axis."""
    colours = pixels[..., : 3 if pixels.shape[-1] > 2 else 1]
    opaque = pixels.shape[-1] not in (2, 4)
    slack = _NOT_COLOUR if pixels.dtype.kind in "iu" else 0
    if np.ptp(colours, axis=-1).max() > slack or not (opaque or pixels[..., -1].min() == white_of(pixels)):
        raise ValueError(
            f"{path} has colour or transparency, which give no single value for a pixel. Save it in plain "
            f"grey."
        )
    return colours[..., colours.shape[-1] // 2]


def from_palette(path: Path, pixels: np.ndarray, palette: np.ndarray, *, indices: bool) -> np.ndarray:
    """Give the greys that it shows.

    Colours give no value, and stand for labels: then the indices, as floats.
    """
    if not indices and np.ptp(palette[np.unique(pixels)], axis=-1).max() <= _NOT_COLOUR:
        return palette[pixels, 1]
    if not indices:
        remark(path, "it has a table of colours, and its values are the indices into that.")
    return pixels.astype(float)
