"""`classify`: which kind a recording is."""

import numpy as np

from jax_oft.inverse.experiment import highest_kappa
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.geometry import has_point_sources, stations_of, surrounds
from jax_oft.recordings.kinds import holograms, objects, rings, sinograms, surveys
from jax_oft.recordings.kinds.kind import Kind
from jax_oft.recordings.request import Request

# An object of this many wavelengths, which fills half of its ring, is cheaper with the stations on the grid.
_WIDE = 12


def _fills_a_ring(recording: Recording, request: Request) -> bool:
    stations = stations_of(recording.experiment)
    if not surrounds(stations) or request.dispersive_background is not None:
        return False
    width = np.ptp(objects.region_of_object(recording, request), axis=1).max()
    wavenumber = request.background_index * highest_kappa(recording.experiment)
    return width > 0.5 * np.ptp(stations, axis=0).min() and width * wavenumber / (2 * np.pi) > _WIDE


def classify(recording: Recording, request: Request) -> Kind:
    """Give the kind whose plans suit the recording."""
    experiment = recording.experiment
    if experiment.detector is not None:
        return holograms.KIND if recording.intensities else sinograms.KIND
    if experiment.scattered or not has_point_sources(experiment):
        return objects.KIND
    if recording.scattered is not None:
        return rings.KIND if _fills_a_ring(recording, request) else objects.KIND
    is_in_own_units = recording.timed or request.start_in_speeds or request.spacing is not None
    return surveys.KIND if is_in_own_units else objects.KIND
