"""Users' files, as they are: media, receiver lists and measurements. Nothing is ever unpickled."""

from jax_oft.inverse.experiment import Measurements
from jax_oft.io.measurements import read_measurements
from jax_oft.io.media import read_array, read_points

__all__ = ["Measurements", "read_array", "read_measurements", "read_points"]
