"""`LayeredElementSystem`: a plane wave on layers, which enters through the nodes around the grid.

Within those nodes the unknown is the total field, and in the layers outside it is the scattered one.
"""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jax_oft.arrays import lapack
from jax_oft.arrays.batching import map_chunks
from jax_oft.arrays.device import rows_at_once
from jax_oft.model.mesh import mesh_of
from jax_oft.model.problem import elements_of
from jax_oft.status import Status, first_failure
from jax_oft.systems.bounded.line import Wave
from jax_oft.systems.bounded.stencil import Scheme
from jax_oft.systems.elements.assembly import assembled, unscaled
from jax_oft.systems.elements.materials import matter_at
from jax_oft.systems.elements.system import ElementSystem, Term
from jax_oft.systems.layered.incident import Arrival
from jax_oft.systems.layered.system import LayeredSystem


class LayeredElementSystem(ElementSystem, LayeredSystem):
    """The incident field solves the elements' own equations on the first column, so none of it leaks."""

    def _incident(self) -> tuple[Array, Array]:
        """Give its periodic part on the nodes, and a status, for each source."""
        problem = self.problem
        lattice = self.lattice
        dtype = self.settings.dtype
        column = lattice.first_column()
        mesh = mesh_of(
            dataclasses.replace(elements_of(problem).regions, materials=()),
            column,
            elements_of(problem).mesh.shifts.dtype,
        )
        mesh = mesh._replace(shifts=mesh.shifts.astype(self.mesh.shifts.dtype))
        taps = jnp.stack(assembled(problem, column, mesh, dtype)[0].weights).reshape(3, 3, -1)
        axis = lattice.domain.axes[1]
        rows = np.arange(axis.total, dtype=mesh.shifts.dtype)
        columns = np.arange(lattice.shape[0], dtype=rows.dtype)[:, None]
        width, height = lattice.spacing

        def field(wave: tuple[Array, Array]) -> tuple[Array, Array]:
            arrival = Arrival.of(problem, *wave)
            launch = jnp.where(arrival.from_low_end, axis.padding[0] + 1, axis.total - axis.padding[1] - 2)
            entry = jnp.where(arrival.from_low_end, lattice.samples[1].start, lattice.samples[1].stop - 1)
            turn = jnp.sum(arrival.along) * width
            # A wave that runs along the lattice has to have the lattice's own wavenumber.
            level = Wave.of(2 + taps[1, :, launch].sum() / taps[2, :, launch].sum(), "fd2").phase
            turn = jnp.where(arrival.is_level, jnp.sign(turn.real) * level, turn)
            slant = jnp.where(arrival.is_level, 0, turn)
            _, center, above = taps[1] + taps[0] * jnp.exp(-1j * slant) + taps[2] * jnp.exp(1j * slant)
            phase, flux, _ = Wave.of(2 + center[launch] / above[launch], "fd2")
            load = (rows == launch) * 2j * flux * above[launch] * jnp.exp(-1j * phase * abs(entry - launch))
            profile = lapack.solve_tridiagonal(center + (center == 0), above[:-1], load.astype(center.dtype))
            profile = jnp.where(
                arrival.is_level, jnp.exp(1j * arrival.across * height * (rows - entry)), profile
            )
            matter = matter_at(problem, column, jnp.zeros((), rows.dtype), launch.astype(rows.dtype), dtype)
            start = jnp.sum(arrival.along) * problem.grid.origin[0]
            sideways = jnp.exp(1j * (start + turn * (columns - lattice.firsts[0])))
            values = sideways * profile * arrival.value
            status = first_failure((~matter.has_field, Status.no_incidence), otherwise=arrival.status)
            return jnp.where(status == 0, values, 0).astype(dtype), status

        def member(own: tuple[Array, Array]) -> tuple[Array, Array]:
            fields, status = map_chunks(field, own)
            return fields.sum(0) * self.wave(columns, rows, -1), status.max(0)

        waves = self.g.waves
        return map_chunks(member, (waves.vectors, waves.amplitudes), rows_at_once(columns.size * rows.size))

    def terms(self, operator: Scheme) -> list[Term]:
        incident, status = self._incident()
        lines = []
        for axis in self.lattice.domain.axes:
            low, high = (cells and cells + 2 for cells in axis.padding)
            lines.append(np.pad(np.ones(axis.total - low - high, bool), (low, high)))
        is_total = np.outer(*lines)
        load = unscaled(operator, incident * is_total) - unscaled(operator, incident) * is_total
        return [Term(load, status), *super().terms(operator)]

    def scattered_part(self, state: Array) -> Array:
        return state - self._incident()[0]
