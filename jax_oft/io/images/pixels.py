"""What all kinds of picture share."""

from pathlib import Path

import numpy as np


def white_of(pixels: np.ndarray) -> int:
    if pixels.dtype.kind in "fb":
        return 1
    return 255 if pixels.dtype.itemsize == 1 else 65535


def grey(path: Path, pixels: np.ndarray) -> np.ndarray:
    """From channels along the last axis."""
    colours, opaque = pixels[..., : 3 if pixels.shape[-1] > 2 else 1], pixels.shape[-1] not in (2, 4)
    slack = 2 if pixels.dtype.kind in "iu" else 0
    if np.ptp(colours, axis=-1).max() > slack or not (opaque or pixels[..., -1].min() == white_of(pixels)):
        raise ValueError(
            f"{path} has colour or transparency, which give no single value for a pixel. Save it in plain "
            f"grey."
        )
    return colours[..., colours.shape[-1] // 2]
