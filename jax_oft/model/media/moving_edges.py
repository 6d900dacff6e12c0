"""Noticing a derivative in the geometry that passes through a sharp density, where it is wrong.

Only the order of the derivative rules tells that from a derivative in a material's value, which is right: a
shape's rule runs, and then the density's, with no smooth edge's in between. So each passes through a rule
that changes nothing, and those keep one flag for each thread.
"""

import contextvars
import warnings
from collections.abc import Callable

import jax
from jaxtyping import Array, PyTree

from jax_oft.arrays.constants import is_traced
from jax_oft.status import AccuracyWarning

_EDGE_MOVES = contextvars.ContextVar("edge_moves", default=False)


def _noticing(action: Callable[[], object]) -> Callable[[PyTree], PyTree]:
    """The identity, which acts when it is differentiated."""
    identity = jax.custom_jvp(lambda x: x)

    @identity.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        action()
        return primals[0], tangents[0]

    return lambda x: identity(x) if is_traced(x) else x


def _warn() -> None:
    if _EDGE_MOVES.get():
        warnings.warn(
            "A shape with a sharp density (in TE, m) is differentiated in its geometry. That derivative "
            "ripples as the edge crosses a cell, and can have the wrong sign. Build the medium with "
            "mix(shape, inside, outside, smooth=True).",
            AccuracyWarning,
            stacklevel=2,
        )


# For the samples of a shape, and for what makes its edge harmless.
movable = _noticing(lambda: _EDGE_MOVES.set(True))
harmless = _noticing(lambda: _EDGE_MOVES.set(False))
_as_density = _noticing(_warn)


def watched_for_sharp_edges(m: PyTree, density: Array | None) -> tuple[PyTree, Array | None]:
    """For a problem, which is where a shape's way ends."""
    if density is not None and density.ndim:
        density = _as_density(density)
    return jax.tree.map(harmless, (m, density))
