"""Fields in the background of `FreeSpace`: from sources to the grid, and from the grid to receivers.

A point next to the grid is band-limited, and a distant one goes through the Green's function. Sources and
receivers are treated alike, so reciprocity is exact.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jax_oft.arrays.batching import any_member, map_chunks
from jax_oft.arrays.constants import namespace
from jax_oft.arrays.device import rows_at_once
from jax_oft.arrays.dtypes import in_precision
from jax_oft.arrays.products import matmul, outer_product, outer_sum
from jax_oft.arrays.slabs import DeviceSlabs, resized
from jax_oft.model.boundaries import Dirichlet, background_of, per_side
from jax_oft.model.domain import Domain, domain_of
from jax_oft.model.grid import Grid, axes_of, slabs_of
from jax_oft.model.interpolation import MANY_POINTS, deltas, sample
from jax_oft.model.problem import Helmholtz
from jax_oft.model.sinc import HALF_WIDTH
from jax_oft.model.sources import Emitters, Source
from jax_oft.systems.free_space.green import (
    convolve,
    far_field_factor,
    green,
    kernel,
    shifted_spectrum,
    spectrum,
)

# A point within this many cells of the grid is next to it.
_NEAR = 3
# So its band-limited spread reaches this far beyond the grid.
_MARGIN = _NEAR + HALF_WIDTH
# The Green's function to distant receivers is formed this many entries at a time.
_TABLE_ENTRIES = 2**22
# Points are summed one by one while that takes fewer entries than this, which is about a second's work.
_FEW_ENTRIES = 2**26
# Beyond that they are spread on a box of their own. Its convolution costs this many entries for each of its
# own.
_BOX_COST = 8
# And it may have this many times the samples of the grid's own convolution.
_LARGEST_BOX = 4

# The cells along each axis that hold a set of points, if that is known.
Span = tuple[int, ...] | None


def may_need_box(count: int, grid: Grid) -> bool:
    """Tell whether so many points may go on a box of their own.

    Only then does their span shape the program.
    """
    return count >= MANY_POINTS and count * math.prod(grid.shape) >= _FEW_ENTRIES


def where_any(flags: Array, compute: Callable[[], Array], zero: Array) -> Array:
    """Give `compute()`, or `zero` if no flag is set, in which case it does not run."""
    if namespace(flags) is np:
        return compute() if flags.any() else zero
    return lax.cond(any_member(flags.any()), compute, lambda: zero)


class Radiation(eqx.Module):
    """One frequency's Green's function. It holds NumPy arrays where it is worked out on the host."""

    grid: Grid
    background: Array
    kappa: Array
    k: Array
    weights: Array
    # L⁻¹ for `convolve`, from the grid to itself.
    multiplier: Array
    # The sources whose incident fields are in work together, each as a member of a `vmap`.
    sources: int = eqx.field(static=True, default=1)

    @classmethod
    def of(cls, problem: Helmholtz, dtype: np.dtype) -> "Radiation":
        # A real background keeps the Hankel functions real in their argument, which is far cheaper.
        background = in_precision(background_of(problem.boundary), dtype)
        return _compiled_radiation(problem.grid, in_precision(problem.kappa, dtype), background)

    def _wide_multiplier(self) -> Array:
        """Give the same between the grid and the grid with a margin."""
        return spectrum(self.weights, [n + _MARGIN for n in self.grid.shape], self._slabs)

    @property
    def _slabs(self) -> DeviceSlabs | None:
        return slabs_of(self.grid)

    def _with_margin(self, shape: Sequence[int], origin: Sequence[float]) -> Domain:
        spacing = self.grid.spacing
        first = [start - _MARGIN * h for start, h in zip(origin, spacing, strict=True)]
        domain = domain_of(
            Grid([n + 2 * _MARGIN for n in shape], spacing, first), per_side(Dirichlet(), len(shape))
        )
        return dataclasses.replace(domain, slabs=self._slabs)

    @property
    def _wide(self) -> Domain:
        return self._with_margin(self.grid.shape, self.grid.origin)

    def _box_for(self, count: int, span: Span) -> Domain | None:
        """Give a box for that many points, with its origin at 0, if it saves work."""
        volume = math.prod(self.grid.shape)
        if span is None or not may_need_box(count, self.grid):
            return None
        box = self._with_margin(span, [0.0] * len(span))
        entries = math.prod(a + b for a, b in zip(self.grid.shape, box.shape, strict=True))
        fits = entries < max(_LARGEST_BOX * self.multiplier.size, _FEW_ENTRIES / 2)
        return box if fits and _BOX_COST * entries < count * volume else None

    def _boxed(self, points: Array) -> tuple[Array, Array]:
        """Give the points in their box, and the cells from the grid's first sample to the box's."""
        origin, spacing = (jnp.asarray(x, points.dtype) for x in (self.grid.origin, self.grid.spacing))
        # The minimum is a reduction, so it is stored, and cannot be rounded two ways.
        corner = jnp.min(jnp.floor((lax.stop_gradient(points) - origin) / spacing), 0)
        return points - origin - corner * spacing, corner - _MARGIN

    def _across(self, x: Array, shift: Array, shape: Sequence[int]) -> Array:
        """Give L⁻¹x on another box of that shape, whose first sample is `shift` cells further on."""

        def far(squares: Array) -> Array:
            return green(self.grid, self.k, squares) * -(self.kappa**2 * self.grid.cell_volume)

        multiplier = shifted_spectrum(self.grid, self.weights, far, shift, (x.shape, shape))
        return convolve(multiplier, x, shape, self._slabs)

    def radiate(self, w: Array) -> Array:
        """Give L⁻¹w on the grid."""
        return convolve(self.multiplier, w, w.shape[-self.grid.ndim :], self._slabs)

    def near(self, points: Array) -> tuple[Array, Array]:
        """Tell which points are next to the grid, and give the points with the others moved onto it."""
        xp = namespace(self.k)
        origin = xp.asarray(self.grid.origin, points.dtype)
        cells = (points - origin) / xp.asarray(self.grid.spacing, points.dtype)
        near = ((cells > -_NEAR) & (cells < np.array(self.grid.shape) - 1 + _NEAR)).all(axis=-1)
        return near, xp.where(near[..., None], points, origin)

    def _point_field(self, position: Array, points: Array | None = None) -> Array:
        xp = namespace(self.k)
        if points is None:
            offsets = [
                (x - position[a]).astype(self.kappa.dtype) for a, x in enumerate(axes_of(self.grid, xp))
            ]
            squares = outer_sum([offset**2 for offset in offsets])
        else:
            squares = xp.sum((points - position).astype(self.kappa.dtype) ** 2, axis=-1)
        return green(self.grid, self.k, squares) * -(self.kappa**2)

    def _wave(self, direction: Array, points: Array | None = None) -> Array:
        xp = namespace(self.k)

        def wave(distance: Array) -> Array:
            return xp.exp(1j * self.k * distance.astype(self.kappa.dtype))

        if points is None:
            return outer_product([wave(x * direction[a]) for a, x in enumerate(axes_of(self.grid, xp))])
        return wave(xp.sum(points * direction, axis=-1))

    def _zeros(self, points: Array | None = None) -> Array:
        xp = namespace(self.k)
        return xp.zeros(self.grid.shape if points is None else len(points), self.multiplier.dtype)

    def _superpose(self, field: Callable[[Array], Array], emitters: Emitters, zero: Array) -> Array:
        """Add the emitters' fields to `zero`."""
        count = len(emitters.amplitudes)
        if namespace(zero) is np or count <= 1:
            for index in range(count):
                zero = zero + emitters.amplitudes[index].astype(zero.dtype) * field(emitters.vectors[index])
            return zero

        def add(total: Array, few: tuple[Array, Array]) -> tuple[Array, None]:
            terms = map_chunks(lambda one: one[1].astype(zero.dtype) * field(one[0]), few, count)
            return total + terms.sum(0), None

        chunk = 1 if self._slabs else min(rows_at_once(self.sources * zero.size), count)
        spare = -count % chunk
        vectors = jnp.pad(emitters.vectors, ((0, spare), (0, 0)), "edge").reshape(-1, chunk, self.grid.ndim)
        return lax.scan(add, zero, (vectors, jnp.pad(emitters.amplitudes, (0, spare)).reshape(-1, chunk)))[0]

    def incident(self, source: Source, points: Array | None = None) -> Array:
        """Give the analytic field of one source, at the points or on the grid."""
        total = self._superpose(
            lambda position: self._point_field(position, points), source.points, self._zeros(points)
        )
        return self._superpose(lambda direction: self._wave(direction, points), source.waves, total)

    def on_grid(self, source: Source, span: Span) -> Array:
        """Give the incident field. That of many points is band-limited, which differs only next to them."""
        return (
            self.incident(source)
            if len(source.points.amplitudes) < MANY_POINTS
            else self.exciting(source, span)
        )

    def exciting(self, source: Source, span: Span = None) -> Array:
        """Give the incident field on the grid, without the singularities of point sources that lie there."""
        total = self._superpose(self._wave, source.waves, self._zeros())
        positions, amplitudes, _ = source.points
        if not len(amplitudes):
            return total
        if (box := self._box_for(len(amplitudes), span)) is not None:
            inside, shift = self._boxed(positions)
            return total + self._across(
                deltas(box, inside, amplitudes.astype(total.dtype)), -shift, self.grid.shape
            )
        near, moved = self.near(positions)

        def band_limited() -> Array:
            wide = deltas(self._wide, moved, namespace(near).where(near, amplitudes, 0).astype(total.dtype))
            field = convolve(self._wide_multiplier(), wide, wide.shape, self._slabs)
            return resized(self._slabs, field, [(-_MARGIN, -_MARGIN)] * wide.ndim)

        distant = Emitters(positions, namespace(near).where(near, 0, amplitudes))
        total += where_any(
            ~near, lambda: self._superpose(self._point_field, distant, self._zeros()), self._zeros()
        )
        return total + where_any(near, band_limited, self._zeros())

    def _integrate(self, field: Callable[[Array], Array], vectors: Array, w: Array) -> Array:
        """Give ∫ field(vector)·w for each vector and each w.

        A large table is made in pieces, and never kept.
        """

        def one(vector: Array) -> Array:
            if (slabs := self._slabs) is not None:
                return (
                    jnp.sum(w * slabs.placed(field(vector), 0), tuple(range(1, w.ndim)))
                    * self.grid.cell_volume
                )
            return matmul(w.reshape(len(w), -1), (field(vector) * self.grid.cell_volume).ravel())

        chunk = 1 if self._slabs else max(1, _TABLE_ENTRIES // math.prod(self.grid.shape))
        return map_chunks(one if chunk >= len(vectors) else jax.checkpoint(one), vectors, chunk).T  # pyright: ignore[reportPrivateImportUsage]

    def received(self, w: Array, points: Array, chunk: int, span: Span = None) -> Array:
        """Give L⁻¹w at the points."""
        if (box := self._box_for(len(points), span)) is not None:
            inside, shift = self._boxed(points)
            return map_chunks(
                lambda w: sample(box, self._across(w, shift, box.shape)[None], inside)[0], w, chunk
            )
        near, moved = self.near(points)

        def band_limited() -> Array:
            multiplier = self._wide_multiplier()
            wide = self._wide

            def one(w: Array) -> Array:
                padded = resized(self._slabs, w, [(_MARGIN, _MARGIN)] * w.ndim)
                return sample(wide, convolve(multiplier, padded, wide.shape, self._slabs)[None], moved)[0]

            return map_chunks(one, w, chunk)

        zero = jnp.zeros((len(w), len(points)), w.dtype)
        distant = where_any(~near, lambda: self._integrate(self._point_field, points, w), zero)
        return jnp.where(near, where_any(near, band_limited, zero), distant)

    def of_points(self, sources: Emitters, points: Array) -> Array:
        """Give the field of point sources that lie in the same places in every member of the batch."""

        def at(point: Array) -> Array:
            return matmul(sources.amplitudes, self._point_field(point, sources.vectors))

        return map_chunks(at, points, max(_TABLE_ENTRIES // len(sources.vectors), 1)).T

    def far_field(self, w: Array, directions: Array) -> Array:
        factor = far_field_factor(self.grid.ndim, self.k) * -(self.kappa**2)
        return factor * self._integrate(lambda direction: self._wave(-direction), directions, w)

    def far_field_of_points(self, points: Emitters, directions: Array) -> Array:
        waves = jax.vmap(lambda direction: self._wave(-direction, points.vectors), out_axes=-1)(directions)
        factor = far_field_factor(self.grid.ndim, self.k) * -(self.kappa**2)
        return factor * jnp.sum(points.amplitudes[..., None].astype(waves.dtype) * waves, axis=-2)


def radiation_at(grid: Grid, kappa: Array, background: Array) -> Radiation:
    k = kappa * namespace(background).sqrt(background)
    weights = kernel(grid, k, _MARGIN) * -((kappa * grid.spacing[0]) ** 2)
    return Radiation(grid, background, kappa, k, weights, spectrum(weights, grid.shape, slabs_of(grid)))


_compiled_radiation = eqx.filter_jit(radiation_at)
