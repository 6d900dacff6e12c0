"""A guide's modes as the elements have them, so that a port sends and reads them exactly."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jax_oft.arrays.arithmetic import ratio
from jax_oft.model.mesh import Lattice
from jax_oft.model.problem import Helmholtz
from jax_oft.model.sources import CrossSection
from jax_oft.systems.bounded.modes import Guide, Modes, Pencils, PortLine, cell_of, window_of
from jax_oft.systems.bounded.stencil import Scheme


def _tridiagonal(taps: Array) -> Array:
    return jnp.diag(taps[1]) + jnp.diag(taps[0, 1:], -1) + jnp.diag(taps[2, :-1], 1)


def guide_of(problem: Helmholtz, lattice: Lattice, scheme: Scheme) -> Guide:
    """Give the guide on the nodes. Along it, the elements are second differences times a mass matrix."""
    grid = lattice.grid

    def line_of(section: CrossSection) -> PortLine:
        window_of(problem.grid, section)
        own = window_of(grid, section)
        across = lattice.domain.axes[1 - section.axis]
        # One more node at each end holds a wall that lies just at the port's width.
        window = range(max(own.start - 1, 0), min(own.stop + 1, across.total))
        return PortLine.of(grid, section, window, across, 0)

    def pencil_of(section: CrossSection, window: range, size: int) -> tuple[Pencils, Array]:
        row = round(cell_of(grid, section, section.axis))
        nodes = (row, slice(window.start, window.stop))[:: 1 - 2 * section.axis]
        taps = jnp.stack([x[nodes] for x in scheme.stencil.taps.weights]).reshape(3, 3, -1)
        before, own, after = taps.swapaxes(0, section.axis)
        scale = scheme.scale[nodes]
        # A node with no field gets a mode of its own, which decays at once.
        is_idle = jnp.diag(scale == 0)
        stiffness = jnp.where(is_idle, -100, _tridiagonal(before + own + after))
        mass = jnp.where(is_idle, 1, _tridiagonal(before + after) / 2)
        uniform = jnp.where(scale == 0, 1, ratio(1, scale))
        ends = jnp.sum(stiffness * uniform, 1) / jnp.sum(mass * uniform, 1)
        spare = (0, size - len(window))
        aspect = grid.spacing[section.axis] / grid.spacing[1 - section.axis]
        pencil = Pencils(jnp.pad(stiffness, spare), jnp.pad(mass, spare), ends[jnp.array([1, -2])])
        return pencil, jnp.pad(ratio(aspect**0.5, scale), spare)

    def modes(
        sections: Sequence[CrossSection], *derive: Callable[[Array], Array]
    ) -> tuple[list[PortLine], Modes]:
        lines = list(map(line_of, sections))
        size = max(len(line.window) for line in lines)
        parts = [pencil_of(x, line.window, size) for x, line in zip(sections, lines, strict=True)]
        pencils, factors = jax.tree.map(lambda *x: jnp.stack(x), *parts)
        found = Modes.of(lines, pencils, *derive)
        return lines, found._replace(profiles=found.profiles * factors)

    return Guide(grid, problem.kappa, "fd2", modes)
