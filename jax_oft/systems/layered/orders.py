"""The power in the orders of a periodic field."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.products import matmul
from jax_oft.model.boundaries import is_open, sides_of
from jax_oft.model.grid import OTHER_MEDIUM, axes_of, widths_of
from jax_oft.model.problem import Helmholtz
from jax_oft.systems.layered.incident import Arrival, normal_wave
from jax_oft.transform.low_rank import as_dense

# An order that dies out faster than the direct one is made up for at most this much more decay.
_MOST_DECAY = 3.0


def _depth_of_half_space(problem: Helmholtz, end: int) -> Array:
    """Count the cells from the end row of the last axis to the first interface. With none, give 0."""
    shape = problem.grid.shape
    m = jnp.broadcast_to(as_dense(problem.m), shape).reshape(-1, shape[-1])[:, :: -1 if end else 1]
    if problem.laplacian != "elements":
        # This takes out the ringing of a band-limited edge, and keeps its place.
        wide = jnp.pad(m, [(0, 0), (1, 1)], "edge")
        m = (wide[:, 2:] + 2 * m + wide[:, :-2]) / 4
    changes = jnp.sqrt(squared(m - m[:, :1]) + 1e-30)
    rows = np.arange(shape[-1])
    is_other = (changes > OTHER_MEDIUM * abs(m[:, :1])).any(0)
    first = jnp.argmax(is_other)
    # The rows that the edge is spread over count by their share of the whole change.
    spread = jnp.where((rows >= first - 1) & (rows <= first + 3), changes.mean(0), 0)
    last = jnp.argmax(spread > 0.97 * spread.max())
    depth = last - 0.5 - jnp.sum(jnp.where(rows < last, spread, 0)) / spread[last]
    return jnp.where(is_other.any(), depth, 0).astype(m.real.dtype)


def shares_of_power(
    problem: Helmholtz, arrival: Arrival, v: Complex[Array, "*grid"], orders: Float[Array, "count sides"]
) -> Float[Array, "2 count"]:
    """Give the reflected and transmitted shares, as the flux through the face of each half-space."""
    grid = problem.grid
    m = as_dense(problem.m)
    periods = np.array(widths_of(grid)[:-1])
    spacing = np.array(grid.spacing)[:-1]
    along = arrival.along + orders * (2 * np.pi / periods)
    places = np.array(np.meshgrid(*axes_of(grid, np)[:-1], indexing="ij")).reshape(
        len(periods), v[..., 0].size
    )
    analysis = jnp.exp(-1j * matmul(along, jnp.asarray(places, along.dtype))) / places.shape[1]
    # An order that the grid cannot hold would be taken for another.
    is_held = (abs(along.real) * spacing < np.pi).all(-1)
    density = jnp.broadcast_to(1.0 if problem.density is None else problem.density, grid.shape)
    powers = []
    incident = 0.0
    for end, side, enters in zip(
        (0, -1), sides_of(problem.boundary)[-1], (arrival.from_low_end, ~arrival.from_low_end), strict=True
    ):
        own_m, own_density = (x[..., end].ravel()[0] for x in (m, density))
        wave = normal_wave(problem, own_m, along)
        depth = _depth_of_half_space(problem, end)
        # Little of the wave may reach the end of a half-space that absorbs, so it is read near the face.
        is_inside = ~enters & (own_m.imag > 0)
        row = jnp.where(is_inside, jnp.maximum(jnp.floor(depth) - 2, 0), 0).astype(np.int32)
        amplitudes = matmul(analysis, v[..., -1 - row if end else row].ravel().astype(analysis.dtype))
        amplitudes -= jnp.where(enters & ~orders.any(-1), arrival.value, 0)
        direct = normal_wave(problem, own_m, arrival.along).phase.imag * (depth - row)
        decay = jnp.minimum(wave.phase.imag * (depth - row), direct + _MOST_DECAY)
        flux = (wave.flux / own_density).real * jnp.exp(2 * jnp.where(own_m.imag > 0, decay, 0))
        powers.append(jnp.where(is_held & is_open(side), flux * squared(amplitudes), 0))
        arriving = (arrival.wave.flux / own_density).real * squared(arrival.value)
        incident += jnp.where(enters, arriving * jnp.exp(-2 * direct), 0)
    return jnp.where(arrival.from_low_end, jnp.stack(powers), jnp.stack(powers[::-1])) / incident
