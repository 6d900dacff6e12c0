"""From a CT of the head to its acoustic properties.

Density and speed rise linearly with the Hounsfield units (Marsac and others, Int. J. Hyperthermia 33, 635,
2017), from water to the cortical bone of Aubry and others (JASA 152, 1003, 2022). In bone the attenuation
rises as the root of the porosity (Mueller and others, J. Neural Eng. 14, 066012, 2017), between the limits of
Yaakub and others (Brain Stimul. 16, 75, 2023). Where cortical bone lies on the scale depends on the scanner.
"""

from typing import NamedTuple

import numpy as np
import scipy

WATER_SPEED = 1500.0
WATER_DENSITY = 1000.0
ATTENUATION_UNIT = "dB/cm/MHz"
# At these Hounsfield units the speed and the density are those of water, and of cortical bone.
_UNITS = 0.0, 1500.0
_SPEEDS = WATER_SPEED, 2800.0
_DENSITIES = WATER_DENSITY, 1850.0
# Bone begins at these units. Its attenuation with no porosity and with all: 4 and 8.7 dB/cm at 500 kHz.
_BONE = 300.0
_ATTENUATIONS = 8.0, 17.4
# Denser bone follows the same line up to here. Above it is metal, or its streaks.
DENSEST = 2400.0
# Below this is air, and not fat.
AIR = -300.0


class Tissue(NamedTuple):
    """The acoustic properties of each voxel."""

    speed: np.ndarray
    density: np.ndarray
    attenuation: np.ndarray


def _on_the_line(units: np.ndarray) -> Tissue:
    share = units / _UNITS[1]
    speed, density = (low + (high - low) * share for low, high in (_SPEEDS, _DENSITIES))
    least, most = _ATTENUATIONS
    porosity = np.maximum(1 - share, 0)
    return Tissue(speed, density, np.where(units < _BONE, 0, least + (most - least) * np.sqrt(porosity)))


def _additive(tissue: Tissue) -> np.ndarray:
    """Give what a mixture has the mean of: 1/√ρ, and both parts of the compressibility."""
    speed, density, attenuation = tissue
    return np.stack([density**-0.5, 1 / (density * speed**2), attenuation / (density * speed)])


def tissue_of(units: np.ndarray) -> Tissue:
    """Convert Hounsfield units to the speed, density and absorption of tissue.

    Whatever is lighter than water, such as air, becomes water.

    A voxel on an edge is a mixture of the lightest and the densest around it, and no tissue of its own.
    """
    if np.iscomplexobj(units) or not np.isfinite(units).all():
        raise ValueError(
            "Hounsfield units must be real and finite. Fill what is missing with -1000, which is air."
        )
    units = np.clip(units, _UNITS[0], DENSEST)
    low = scipy.ndimage.minimum_filter(units, 3)
    high = scipy.ndimage.maximum_filter(units, 3)
    light = _additive(_on_the_line(low))
    dense = _additive(_on_the_line(high))
    u, compressibility, loss = light + (dense - light) * ((units - low) / np.where(high > low, high - low, 1))
    speed = u / np.sqrt(compressibility)
    return Tissue(speed, u**-2, loss * speed / u**2)


def notes_on(units: np.ndarray) -> list[str]:
    """Give what the mapping has made of what is not tissue."""
    notes = [
        "Hounsfield units give the speed, the density and the attenuation, from water at 0 to bone at 1,500"
    ]
    if air := np.mean(units < AIR):
        notes.append(f"Air becomes water: {100 * air:.2g}% of the scan, with any sinuses")
    if metal := np.count_nonzero(units > DENSEST):
        notes.append(f"{metal} voxels are above {DENSEST:g}, and are taken as bone of that density")
    return notes
