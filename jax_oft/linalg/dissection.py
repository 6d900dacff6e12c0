"""The index tables of nested dissection on a regular 2D grid. They hold no values, and serve every platform.

Each axis is halved until the boxes, called leaves, are a few cells wide. Neighbours share the line of
samples between them. A leaf eliminates its inner samples. Each level above joins two boxes and eliminates
the face between them. The second box of a pair is mirrored, so that all boxes of a level have the same
tables, and a level is one batch of dense matrices.

Where an axis does not halve evenly, some leaves have a spare line that couples to nothing. The lines just
outside the grid are spare too. A line that is spare in every box of a level is dropped from it.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

# The most cells of a leaf along an axis. Wider leaves cost more arithmetic, and narrower ones more copying.
_WIDEST_LEAF = 7
# In place of a sample's index.
SPARE = -1


class Merge(NamedTuple):
    """How two boxes become one. Positions count the samples on the rim of a box."""

    # The samples of the shared face, which are eliminated.
    face: int
    # The two ends of that face, unless they are dropped. They stay on the rim, and both boxes add to them.
    corners: int
    # The positions in the first box of the face, its own part of the new rim, and the corners.
    first: np.ndarray
    # Those in the second box of the face, the corners, and its own part.
    second: np.ndarray
    # For each position in the first box and then in the second: its place in the face and the new rim.
    back: np.ndarray

    @property
    def rim(self) -> int:
        return len(self.first) + len(self.second) - 2 * self.face - self.corners

    @property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The position in each box of the nodes of the face and the new rim.

        A node that a box does not have gets the position one beyond that box.
        """
        size = self.face + self.rim
        beyond = len(self.back)
        first = np.pad(self.first, (0, size - len(self.first)), constant_values=beyond)
        return first, np.insert(self.second, [self.face] * (size - len(self.second)), beyond)


class LeafAxis(NamedTuple):
    """One axis of every leaf."""

    # Which row of the tables below each leaf has.
    row: np.ndarray
    # The sample on each line, or 0 on a spare one, and whether no earlier leaf has it.
    samples: np.ndarray
    owns: np.ndarray
    # The pairs of lines that can be coupled.
    pairs: np.ndarray
    # For each pair: the step on the grid from its first line to its second, and the leaf's share of their
    # coupling.
    steps: np.ndarray
    weights: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Dissection:
    """The tree of boxes into which a grid is cut."""

    shape: tuple[int, int]
    axes: tuple[LeafAxis, LeafAxis]
    # The lines of each sample of a leaf. The first `inner` are eliminated, and the rest are its rim.
    nodes: np.ndarray
    inner: int
    merges: tuple[Merge, ...]
    # What is left of a periodic axis: the positions of its first line, and of the same line one period on.
    seam: np.ndarray

    @property
    def leaves(self) -> int:
        return 2 ** len(self.merges)

    @property
    def fronts(self) -> list[tuple[int, int, int]]:
        """The count of boxes, and of the nodes that each eliminates and keeps, at each level.

        The levels are the leaves, each merge and the seam.
        """
        levels = [(self.leaves >> n, merge.face, merge.rim) for n, merge in enumerate(self.merges, 1)]
        return [(self.leaves, self.inner, len(self.nodes) - self.inner), *levels, (1, self.seam.shape[1], 0)]


class Share(NamedTuple):
    """The samples that some consecutive leaves own, which fill a box of the grid."""

    box: tuple[slice, slice]
    # For each sample of each leaf: its flat place in the box, or the box's size if the leaf does not own it.
    in_box: np.ndarray
    # For each sample of the box: its flat place in the leaves.
    in_leaves: np.ndarray


@functools.lru_cache(maxsize=32)
def shares_of(tables: Dissection, count: int) -> list[Share]:
    """Give the shares of so many equal parts of the tree."""
    (i, x_owns), (j, y_owns) = (
        [np.split(table[axis.row].take(lines, 1), count) for table in (axis.samples, axis.owns)]
        for axis, lines in zip(tables.axes, tables.nodes.T, strict=True)
    )

    def share(i: np.ndarray, j: np.ndarray, owned: np.ndarray) -> Share:
        x, y = (slice(n.min(), n.max() + 1) if n.size else slice(0, 0) for n in (i[owned], j[owned]))
        in_box = np.where(owned, (i - x.start) * (y.stop - y.start) + j - y.start, owned.sum())
        in_leaves = np.argsort(in_box, None)[: owned.sum()]
        return Share((x, y), in_box.astype(np.int32), in_leaves.astype(np.int32))

    return list(map(share, i, j, map(np.logical_and, x_owns, y_owns)))


def _lines(size: int, wraps: bool) -> list[np.ndarray]:
    """Give the sample on each line of each box, from the leaves up.

    The boxes are in the order of the tree.
    """
    samples = np.arange(size + 1) % size if wraps else np.r_[SPARE, np.arange(size), SPARE]
    cells = len(samples) - 1
    halvings = max(math.ceil(math.log2(cells / _WIDEST_LEAF)), 0)
    width = max(-(-cells // 2**halvings), 2)
    boxes = [np.arange(width * 2**halvings + 1)[None]]
    for _ in range(halvings):
        half = boxes[0].shape[1] // 2 + 1
        boxes.insert(0, np.stack([boxes[0][:, :half], boxes[0][:, ::-1][:, :half]], 1).reshape(-1, half))
    # Each binary digit of the excess puts one spare line at the same place in every box of its level.
    excess = width * 2**halvings - cells
    leaves = boxes[0]
    is_spare = np.zeros(boxes[-1].size, bool)
    for digit in range(excess.bit_length()):
        if excess >> digit & 1:
            per_box = 2 ** (halvings - digit)
            is_spare[leaves[per_box // 2 :: per_box, 1]] = True
    on_line = np.full(len(is_spare), SPARE)
    on_line[~is_spare] = samples
    return [on_line[lines] for lines in boxes]


def _leaf_axis(lines: np.ndarray, row: np.ndarray) -> LeafAxis:
    last = lines.shape[1] - 1
    # Lines 0 and 2 are neighbours where line 1 is spare.
    pairs = [(i, j) for i in range(last + 1) for j in range(last + 1) if abs(i - j) <= 1 or {i, j} == {0, 2}]
    low, high = np.sort(pairs).T
    real = lines != SPARE
    shares = real * np.r_[0.5, np.ones(last - 1), 0.5]
    coupled = real[:, low] & real[:, high] & ((high - low < 2) | ~real[:, [1]])
    # A leaf's number has a binary 1 for each time that it was mirrored.
    directions = np.where(np.bitwise_count(np.arange(len(lines))) % 2, -1, 1)
    steps = np.outer(directions, np.sign(np.diff(pairs)))
    weights = np.where(low == high, shares[:, low], coupled)
    first = np.isin(np.arange(lines.size), np.unique(lines, return_index=True)[1]).reshape(lines.shape)
    return LeafAxis(row, lines.clip(0), real & first, np.array(pairs), steps, weights)


def _merge(rim: list[tuple[int, int]], axis: int, width: int, live: list[np.ndarray]) -> tuple[Merge, list]:
    """Give the merge, and the joined box's rim.

    `width` is the cells of one box along the axis, and `live` is of the joined.
    """

    def mirrored(node: tuple[int, int]) -> tuple[int, int]:
        return (2 * width - node[0], node[1]) if axis == 0 else (node[0], 2 * width - node[1])

    first, second = (
        {node: place for place, node in enumerate(nodes) if live[0][node[0]] and live[1][node[1]]}
        for nodes in (rim, list(map(mirrored, rim)))
    )
    shared = [node for node in first if node in second]
    ends = (0, len(live[1 - axis]) - 1)
    face, corners = ([n for n in shared if (n[1 - axis] in ends) == is_end] for is_end in (False, True))
    own_first, own_second = ([node for node in box if node[axis] != width] for box in (first, second))
    joined = own_first + corners + own_second
    places = {node: place for place, node in enumerate(face + joined)}
    merge = Merge(
        face=len(face),
        corners=len(corners),
        first=np.array([first[node] for node in face + own_first + corners], np.int32),
        second=np.array([second[node] for node in face + corners + own_second], np.int32),
        # A dropped sample couples to nothing, so any value serves.
        back=np.array([places.get(node, 0) for node in (*rim, *map(mirrored, rim))], np.int32),
    )
    return merge, joined


@functools.lru_cache(maxsize=32)
def dissect(shape: tuple[int, int], wraps: tuple[bool, bool]) -> Dissection:
    """Make the tables of a nested dissection for a grid of this shape.

    At most one axis may wrap around.
    """
    lines = [_lines(size, periodic) for size, periodic in zip(shape, wraps, strict=True)]
    levels = [0, 0]
    widths = [axis[0].shape[1] - 1 for axis in lines]

    def live() -> list[np.ndarray]:
        return [(axis[level] != SPARE).any(0) for axis, level in zip(lines, levels, strict=True)]

    nodes = [(i, j) for i in np.flatnonzero(live()[0]).tolist() for j in np.flatnonzero(live()[1]).tolist()]
    inner = [(i, j) for i, j in nodes if 0 < i < widths[0] and 0 < j < widths[1]]
    rim = leaf_rim = [node for node in nodes if node not in inner]
    leaves = np.arange(len(lines[0][0]) * len(lines[1][0]))
    merges = []
    rows = np.zeros((2, len(leaves)), int)
    while unfinished := [a for a in (0, 1) if levels[a] + 1 < len(lines[a])]:
        axis = min(unfinished, key=widths.__getitem__)
        rows[axis] += (leaves >> len(merges) & 1) << levels[axis]
        levels[axis] += 1
        merge, rim = _merge(rim, axis, widths[axis], live())
        widths[axis] *= 2
        merges.append(merge)
    periodic = int(wraps[1])
    seam = np.array(sorted(range(len(rim)), key=lambda n: (rim[n][periodic], rim[n])), np.int32).reshape(
        2, -1
    )
    x, y = (_leaf_axis(axis[0], row) for axis, row in zip(lines, rows, strict=True))
    return Dissection(shape, (x, y), np.array(inner + leaf_rim), len(inner), tuple(merges), seam)
