"""From a table with one measurement in each row to an array of frequencies, sources and receivers."""

from collections.abc import Sequence

import numpy as np

from jax_oft import memory
from jax_oft.io.text import Table


def pivot(table: Table, keys: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """Give the distinct frequencies, sources and receivers, and the row of each triple, or -1 if it has none.

    Frequencies are sorted. Sources and receivers keep the order in which they first appear.
    """
    distinct = []
    indices = []
    for axis, key in enumerate(keys):
        values, first, inverse = np.unique(key + 0.0, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(first) if axis and key.ndim > 1 else np.arange(len(values))
        distinct.append(values[order])
        indices.append(np.argsort(order)[inverse.ravel()])
    shape = tuple(map(len, distinct))
    memory.require(
        100.0 * np.prod(shape, dtype=float),
        f"{table.path} has {shape} distinct frequencies, sources and receivers, and their table",
        "Write each position with the same digits every time.",
    )
    rows = np.full(shape, -1)
    count = np.arange(len(keys[0]))
    np.maximum.at(rows, tuple(indices), count)
    if (repeated := np.flatnonzero(rows[tuple(indices)] != count)).size:
        again = int(rows[tuple(indices)][repeated[0]])
        raise table.error(
            again,
            f"this is a duplicate of the source, receiver and frequency of line {table.lines[repeated[0]]} "
            f"({len(repeated)} duplicate rows in all). Remove or average them.",
        )
    return distinct, rows
