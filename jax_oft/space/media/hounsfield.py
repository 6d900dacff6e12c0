"""From a CT of the head to its acoustic properties.

Density and speed rise linearly with the Hounsfield units, as in Marsac and others, Int. J. Hyperthermia 33,
635 (2017). The line runs from water to the cortical bone of Aubry and others, JASA 152, 1003 (2022), and
so does the attenuation. Where that bone lies on the scale depends on the scanner, and is our own choice.
"""

from typing import NamedTuple

import numpy as np

WATER_SPEED = 1500.0
WATER_DENSITY = 1000.0
ATTENUATION_UNIT = "dB/cm/MHz"
# At these Hounsfield units the three are those of water, and of cortical bone.
_UNITS = 0.0, 1500.0
_SPEEDS = WATER_SPEED, 2800.0
_DENSITIES = WATER_DENSITY, 1850.0
_ATTENUATIONS = 0.0, 8.0
# Denser bone follows the same line up to here. Above it is metal, or its streaks.
DENSEST = 2400.0
# Below this is air, and not fat.
AIR = -300.0


class Tissue(NamedTuple):
    speed: np.ndarray
    density: np.ndarray
    attenuation: np.ndarray


def tissue_of(units: np.ndarray) -> Tissue:
    """Whatever is lighter than water, such as air, becomes water."""
    if np.iscomplexobj(units) or not np.isfinite(units).all():
        raise ValueError(
            "Hounsfield units must be real and finite. Fill what is missing with -1000, which is air."
        )
    share = np.clip(units, _UNITS[0], DENSEST) / _UNITS[1]
    return Tissue(*(low + (high - low) * share for low, high in (_SPEEDS, _DENSITIES, _ATTENUATIONS)))


def notes_on(units: np.ndarray) -> list[str]:
    """What the mapping has made of what is not tissue."""
    notes = [
        "Hounsfield units give the speed, the density and the attenuation, from water at 0 to bone at 1,500"
    ]
    if air := np.mean(units < AIR):
        notes.append(f"Air becomes water: {100 * air:.2g}% of the scan, with any sinuses")
    if metal := np.count_nonzero(units > DENSEST):
        notes.append(f"{metal} voxels are above {DENSEST:g}, and are taken as bone of that density")
    return notes
