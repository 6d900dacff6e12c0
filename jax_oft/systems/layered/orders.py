"""The power in the orders of a periodic field."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jax_oft.arrays.arithmetic import squared
from jax_oft.arrays.products import matmul
from jax_oft.model.boundaries import is_open, sides_of
from jax_oft.model.grid import axes_of
from jax_oft.model.problem import Helmholtz
from jax_oft.systems.layered.incident import Arrival, normal_wave
from jax_oft.transform.low_rank import as_dense


def shares_of_power(
    problem: Helmholtz, arrival: Arrival, v: Complex[Array, "*grid"], orders: Float[Array, "count sides"]
) -> Float[Array, "2 count"]:
    """Give the reflected and transmitted shares, as the flux through the grid's first and last rows."""
    grid = problem.grid
    m = as_dense(problem.m)
    periods = np.multiply(grid.shape, grid.spacing)[:-1]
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
        amplitudes = matmul(analysis, v[..., end].ravel().astype(analysis.dtype))
        amplitudes -= jnp.where(enters & ~orders.any(-1), arrival.value, 0)
        flux = (normal_wave(problem, own_m, along).flux / own_density).real
        powers.append(jnp.where(is_held & is_open(side), flux * squared(amplitudes), 0))
        incident += jnp.where(enters, (arrival.wave.flux / own_density).real * squared(arrival.value), 0)
    return jnp.where(arrival.from_low_end, jnp.stack(powers), jnp.stack(powers[::-1])) / incident
