"""Sources in batches and in sums, and the two simplest: points and plane waves."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from jax_oft.arrays.arguments import Numbers, as_finite, as_inexact
from jax_oft.arrays.constants import is_traced, namespace, to_device, to_host
from jax_oft.model.grid import rounding_of


class Emitters(NamedTuple):
    """The positions or directions that fire together in each member of a batch, and their amplitudes."""

    vectors: Float[Array, "*batch count d"]
    amplitudes: Inexact[Array, "*batch count"]
    # Without 64-bit, what the positions lost in rounding.
    rounding: Float[Array, "*batch count d"] | None = None

    def _like(self, amplitudes: Array, operation: str) -> "Emitters":
        """Give the emitters with the vectors broadcast or reshaped to match.

        Known ones stay known under jit.
        """

        def arranged(x: Array) -> Array:
            shape = (*amplitudes.shape, x.shape[-1])
            if is_traced(x) or namespace(x) is np:
                return getattr(namespace(x), operation)(x, shape)
            return to_device(getattr(np, operation)(np.asarray(x), shape))

        vectors, rounding = jax.tree.map(arranged, (self.vectors, self.rounding))
        return Emitters(vectors, amplitudes, rounding)

    def broadcast(self, batch: tuple[int, ...]) -> "Emitters":
        shape = (*batch, self.vectors.shape[-2])
        return self._like(namespace(self.amplitudes).broadcast_to(self.amplitudes, shape), "broadcast_to")

    def reshape(self, batch: tuple[int, ...]) -> "Emitters":
        """Change the shape of the batch. Members that the new shape has no room for fire together."""
        return self._like(
            self.amplitudes.reshape(*batch, self.amplitudes.size // math.prod(batch)), "reshape"
        )


def common_batch(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Broadcast the batch shapes of sources."""
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError as error:
        raise ValueError(
            f"Batches of sources and amplitudes must broadcast, but their shapes are {shapes}."
        ) from error


def emitters_at(vectors: Numbers, amplitudes: Numbers, name: str) -> tuple[Emitters, Emitters]:
    """Give one emitter for each member of the batch, and the matching empty set."""
    given = vectors
    vectors = as_finite(vectors, name)
    amplitudes = as_finite(amplitudes, "amplitudes", real=False)
    if vectors.ndim == 0 or vectors.size == 0:
        raise ValueError(f"{name} must have shape (sources, d), not {vectors.shape}.")
    rounding = rounding_of(given) if name == "positions" else None
    if not is_traced(vectors, amplitudes):
        vectors, amplitudes, rounding = to_host((vectors, amplitudes, rounding))
    if name == "directions":
        vectors = unit_vectors(vectors)
    one = Emitters(
        vectors[..., None, :], amplitudes[..., None], None if rounding is None else rounding[..., None, :]
    )
    one = one.broadcast(common_batch(vectors.shape[:-1], amplitudes.shape))
    return to_device((one, Emitters(one.vectors[..., :0, :], one.amplitudes[..., :0])))


class Surfaces(eqx.Module):
    """Spherical caps, or in 2D arcs. Each vector is an apex, a unit normal, a diameter and a curvature."""

    caps: Emitters
    # The greatest diameter, which fixes the number of points that stand for each.
    widest: float = eqx.field(static=True)


class CrossSection(NamedTuple):
    """The cross-section of a guide that runs along `axis`, with one of its modes.

    `sign` says which way the mode goes.
    """

    center: tuple[float, float]
    axis: int
    sign: int
    width: float
    mode: int


class Feed(eqx.Module):
    """One port, with its amplitude in each member of the batch. Each vector is its centre."""

    caps: Emitters
    section: CrossSection = eqx.field(static=True)


class Source(eqx.Module):
    """A batch of sources, each a sum of point sources, plane waves, transducers and ports.

    `a + b` fires both together, `c * a` scales amplitudes, and `a.sum()` fires the members of the last
    batch axis together. Batch shapes broadcast.

    >>> elements = PointSource([[0.0, 0.0], [0.5, 0.0], [1.0, 0.0]])
    >>> steering = jnp.exp(1j * jnp.outer(jnp.array([0.0, 0.4]), jnp.arange(3)))
    >>> elements.shape, (elements * steering).sum().shape
    ((3,), (2,))
    """

    points: Emitters
    waves: Emitters
    # Transducers, in groups of one size, and ports. They are kept out of the public fields.
    _groups: tuple[Surfaces | Feed, ...] = ()

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.points.amplitudes.shape[:-1]

    def sum(self) -> "Source":
        return each_part(self, lambda part: part.reshape(self.shape[:-1]))

    def __add__(self, other: "Source") -> "Source":
        if not isinstance(other, Source):
            raise TypeError(
                "A source adds only to a PointSource, PlaneWave, Bowl, Piston or Port. Solve for an array "
                "apart."
            )
        if self.points.vectors.shape[-1] != other.points.vectors.shape[-1]:
            raise ValueError("Sources that are added must have the same number of coordinates.")
        batch = common_batch(self.shape, other.shape)

        def join(a: Emitters, b: Emitters) -> Emitters:
            pair = a.broadcast(batch), b.broadcast(batch)
            if (a.rounding is None) != (b.rounding is None):
                pair = [x._replace(rounding=0 * x.vectors) if x.rounding is None else x for x in pair]
            return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=len(batch)), *pair)

        alike: dict[PyTree, list] = {}
        for group in (*self._groups, *groups_of(other)):
            alike.setdefault(jax.tree.structure(dataclasses.replace(group, caps=None)), []).append(group)
        groups = tuple(
            dataclasses.replace(own[0], caps=functools.reduce(join, [x.caps.broadcast(batch) for x in own]))
            for own in alike.values()
        )
        return Source(join(self.points, other.points), join(self.waves, other.waves), groups)

    def __mul__(self, factor: ArrayLike) -> "Source":
        scale = as_inexact(factor, "amplitudes")
        batch = common_batch(self.shape, scale.shape)
        return each_part(
            self, lambda p: p._replace(amplitudes=p.amplitudes * scale[..., None]).broadcast(batch)
        )

    __rmul__ = __mul__

    def __sub__(self, other: "Source") -> "Source":
        return self + other * -1


class PointSource(Source):
    """The source `g = amplitude·δ(x - position)`, whatever the spacing.

    Args:
        positions: A position, which need not be a sample's. S rows are a batch of S sources.
        amplitudes: The complex amplitude, or one for each source.
    """

    def __init__(self, positions: Numbers, amplitudes: ArrayLike = 1.0) -> None:
        self.points, self.waves = emitters_at(positions, amplitudes, "positions")


class PlaneWave(Source):
    """The incident field `amplitude·exp(iκ√m₀ d·x)`.

    In `FreeSpace`, m₀ is the background. Otherwise the medium is layered along its last axis, and m₀ is that
    of the half-space which the wave comes from. That end needs `PML` or `Absorbing`, and the other axes need
    one of those or `Periodic`.

    Args:
        directions: The direction d, which is normalised. S rows are a batch of S waves.
        amplitudes: The complex amplitude, or one for each wave.
    """

    def __init__(self, directions: Numbers, amplitudes: ArrayLike = 1.0) -> None:
        self.waves, self.points = emitters_at(directions, amplitudes, "directions")


class PerFrequency(eqx.Module):
    """Sources that differ by frequency.

    Args:
        g: An array or a batch of sources, whose first axis goes with κ.

    Examples:
        >>> spectrum = jnp.array([1.0, 0.5j, 0.2])
        >>> PerFrequency(PointSource([[0.0, 1.0], [2.0, 1.0]]) * spectrum[:, None]).shape
        (3, 2)
    """

    g: Source | Array

    def __init__(self, g: Source | ArrayLike | PyTree) -> None:
        self.g = (
            g if isinstance(g, Source) else as_inexact(g, "The g of PerFrequency, unless it is a source,")
        )
        if not self.g.shape:
            raise ValueError("PerFrequency needs a first axis, with one source for each kappa.")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.g.shape


def without_wrapper(g: PyTree) -> PyTree:
    return g.g if isinstance(g, PerFrequency) else g


def unit_vectors(directions: Array) -> Array:
    if not is_traced(directions) and not np.asarray(directions).any(axis=-1).all():
        raise ValueError("directions contain a zero vector, which points nowhere.")
    return directions / namespace(directions).linalg.norm(directions, axis=-1, keepdims=True)


def weighted(source: Source, factors: Array) -> Source:
    """Give the source with a factor on the amplitude of each point."""
    return Source(source.points._replace(amplitudes=source.points.amplitudes * factors), source.waves)


def is_plane_waves(g: object) -> bool:
    return isinstance(g, Source) and not g.points.amplitudes.size and not groups_of(g)


def has_plane_waves(g: object) -> bool:
    return isinstance(g, Source) and bool(g.waves.amplitudes.size)


def groups_of(source: Source) -> tuple[Surfaces | Feed, ...]:
    return source._groups  # noqa: SLF001 (this module owns the class)


def surfaces_of(source: Source) -> tuple[Surfaces, ...]:
    return tuple(group for group in groups_of(source) if isinstance(group, Surfaces))


def feeds_of(g: object) -> tuple[Feed, ...]:
    return tuple(x for x in groups_of(g) if isinstance(x, Feed)) if isinstance(g, Source) else ()


def no_emitters(batch: tuple[int, ...], ndim: int, dtype: np.dtype) -> Emitters:
    empty = namespace().zeros((*batch, 0, ndim), dtype)
    return to_device(Emitters(empty, empty[..., 0]))


def each_part(source: Source, change: Callable[[Emitters], Emitters]) -> Source:
    groups = tuple(dataclasses.replace(group, caps=change(group.caps)) for group in groups_of(source))
    return Source(change(source.points), change(source.waves), groups)
