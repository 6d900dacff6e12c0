"""Users' files, as they are: media, receiver lists and measurements. Nothing is ever unpickled."""

from jax_oft.io.gridded import Gridded
from jax_oft.io.measurements import read_measurements
from jax_oft.io.media import read_array, read_medium
from jax_oft.io.points import read_points
from jax_oft.recordings.measurements import Measurements

__all__ = ["Gridded", "Measurements", "read_array", "read_measurements", "read_medium", "read_points"]
