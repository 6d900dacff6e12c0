"""Which array of a file is meant, and what the arrays and attributes beside it say of its axes."""

import itertools
import re

import numpy as np

from jax_oft.io.formats.containers import Container, check_ours
from jax_oft.io.formats.reading import Entry, listed, remark
from jax_oft.io.gridded import Axis, Labelled, rank_of
from jax_oft.model.media.units import LENGTHS, spelled

_COMPLEX = re.compile(r"(?P<stem>.*?)(?:(?:^|[./_])(?P<a>r|re|real)|(?P<b>Re|Real))")
_IMAGINARY = {"r": "i", "re": "im", "real": "imag", "Re": "Im", "Real": "Imag"}

# Attributes of a coordinate that change none of its values.
_DESCRIPTIVE = {"unit", "units", "long_name", "standard_name", "axis", "description", "actual_range"}
# Variables that may change what an array means. They are named even where the user has chosen the array.
_OF_THE_GRID = re.compile(
    r"(.*[/_])?(units?|scale|scale_factor|offset|origin|spacing|d[xyz]|[xyz]0|fill_?value|no_?data|alpha_power)",
    re.I,
)


def _shapes(container: Container) -> dict[str, tuple[int, ...]]:
    return {name: entry.shape for name, entry in container.entries.items() if entry is not None}


def unit_of(entry: Entry | None) -> str:
    said = {name.lower(): value for name, value in (entry.attributes if entry else {}).items()}
    return spelled(str(said.get("units", said.get("unit", ""))))


def _with_pairs(container: Container) -> tuple[Container, dict[str, set[str]]]:
    """Add the complex arrays that are stored in two parts, such as `eps` for `eps.r` and `eps.i`.

    The names of each such array's parts are returned too.
    """
    entries = dict(container.entries)
    parts = {}
    for name, entry in container.entries.items():
        if entry and (match := _COMPLEX.fullmatch(name)):
            ending = match["a"] or match["b"]
            other = container.entries.get(twin := name[: -len(ending)] + _IMAGINARY[ending])
            stem = match["stem"] or "complex"
            if other and other.shape == entry.shape and stem not in entries:
                entries[stem] = entry._replace(load=lambda a=entry, b=other: a.load() + 1j * b.load())
                parts[stem] = {name, twin}
    return container._replace(entries=entries), parts


def _chosen(container: Container, variable: str | None, hidden: set[str]) -> str:
    """Give the named array, or else the only one with the most axes, at the top level if that decides."""
    shapes = {name: shape for name, shape in _shapes(container).items() if name not in hidden}
    if variable is None or "" in container.entries:
        ranks = {
            name: (
                min(sum(n > 1 for n in shape), 2),
                rank_of(name.rpartition("/")[2]) is None,
                "/" not in name,
            )
            for name, shape in shapes.items()
            if max(shape, default=0) > 1
        }
        best = max(ranks.values(), default=None)
        names = [name for name, rank in ranks.items() if rank == best] or list(container.entries)
    else:
        names = [
            name for name in container.entries if name in (variable, variable.strip("/").replace(".", "/"))
        ]
        names = names or [name for name in container.entries if name.endswith(f"/{variable}")]
    if len(names) != 1:
        listing = listed(f"{name} {shape}" for name, shape in shapes.items()) or "no array of numbers"
        cause = f"has no variable {variable!r}" if variable else "does not have exactly one array"
        raise ValueError(f"{container.path} {cause}. Choose with `variable`. It holds {listing}.")
    return names[0]


class _Beside:
    """The arrays at the top of the file or in an array's own group, and its attributes."""

    def __init__(self, container: Container, name: str, entry: Entry) -> None:
        self.container = container
        self.attributes = entry.attributes
        self.shapes = _shapes(container)
        self.used: set[str] = set()
        self.values_unit = unit_of(entry)
        self.names = {
            own.rpartition("/")[2].lower(): own
            for level in ("", name.rpartition("/")[0])
            for own in self.shapes
            if own != name and own.rpartition("/")[0] == level
        }

    def fits(self, label: str, size: int) -> bool:
        return [n for n in self.shapes.get(self.names.get(label.lower(), ""), ()) if n != 1] == [size]

    def axis(self, label: str, size: int) -> Axis:
        if not self.fits(label, size):
            return Axis(label)
        self.used.add(own := self.names[label.lower()])
        return Axis(label, self.container.read(own).ravel(), self.unit(label.lower()))

    def remark_on_coordinates(self) -> None:
        """Name what the arrays that were used say of themselves, beyond their unit and their title."""
        for name in sorted(self.used & self.shapes.keys()):
            entry = self.container.entries[name]
            assert entry is not None
            said = {
                key.lower(): value
                for key, value in entry.attributes.items()
                if key.lower() not in _DESCRIPTIVE and key not in self.attributes
            }
            if str(said.get("positive", "")).lower() == "up":
                text = f'{name} has positive="up", so it is a height. Depth runs the other way.'
                remark(self.container.path, text)
            if others := [f"{key}={value}" for key, value in said.items() if key != "positive"]:
                remark(self.container.path, f"{name} has {listed(others)}, which is not used.")

    def unit(self, label: str) -> str:
        """Give the unit of a length that is an array or an attribute.

        The values of a medium are never lengths.
        """
        if own := self.names.get(label):
            stated = unit_of(self.container.entries[own])
            if stated and stated != self.values_unit:
                return stated
        for name in (f"{label}_units", f"{label}_unit", "spacing_units", "length_units", "length_unit"):
            if name in self.attributes:
                self.used.add(name)
                return spelled(self.attributes[name])
        return self.values_unit if self.values_unit in LENGTHS else ""

    def stated(self, label: str) -> list[float]:
        own = self.names.get(label)
        small = own is not None and np.prod(self.shapes[own]) <= 3
        value = self.container.read(own) if own and small else np.asarray(self.attributes.get(label, ""))
        return value.ravel().tolist() if value.dtype.kind in "iuf" else []

    def _of_vectors(
        self, labels: list[str], sizes: list[int], *, transpose: bool, known_order: bool
    ) -> list[Axis] | None:
        """Make the axes from vectors of coordinates.

        They may match the axes in any order, as MATLAB's meshgrid swaps the first two.
        """
        orders = [labels[::-1], labels] if transpose else [labels, labels[::-1]]
        orders += map(list, itertools.permutations(labels[:3]))
        fitting = [
            order for order in orders if len(order) == len(sizes) and all(map(self.fits, order, sizes))
        ]
        if not known_order and any(order != fitting[0] for order in fitting):
            remark(
                self.container.path,
                f"{listed(labels)} fit its axes in more than one order, and are taken as "
                f"{listed(fitting[0])}. "
                "MATLAB's meshgrid puts y first: then add `transpose=True`, or in 3D permute the array.",
            )
        return list(map(self.axis, fitting[0], sizes)) if fitting else None

    def _of_grids(self, labels: list[str], sizes: list[int]) -> list[Axis] | None:
        """Find the axes from arrays of the medium's own shape, each of which varies along one axis."""
        found = {}
        for label in labels:
            own = self.names[label]
            if [n for n in self.shapes[own] if n > 1] == sizes:
                points = self.container.read(own).reshape(sizes)
                varying = [a for a in range(len(sizes)) if np.diff(points, axis=a).any()]
                if len(varying) == 1:
                    line = np.moveaxis(points, varying[0], -1).reshape(-1, sizes[varying[0]])[0]
                    found[varying[0]] = Axis(label, line, self.unit(label))
        if len(found) < len(sizes):
            return None
        self.used |= {self.names[axis.name] for axis in found.values()}
        return [found[a] for a in range(len(sizes))]

    def _of_steps(self, sizes: list[int], *, transpose: bool) -> list[Axis] | None:
        """Make the axes from a stated spacing.

        `spacing` is in the stored order. dx, dy and dz are for the axes after any transposition.
        """
        labels = ["spacing"] if self.stated("spacing") else [x for x in ("dx", "dy", "dz") if self.stated(x)]
        steps = [(step, self.unit(label)) for label in labels for step in self.stated(label)]
        origin = self.stated("origin") or [0.0]
        if {len(steps), len(origin)} - {1, len(sizes)} or min(steps)[0] <= 0:
            return None
        if len(steps) < len(sizes) and labels[0] not in ("spacing", "dx"):
            return None
        origin_unit = self.unit("origin") if self.stated("origin") else ""
        if origin_unit and any(unit != origin_unit for _, unit in steps):
            return None
        if transpose and labels != ["spacing"]:
            steps = steps[::-1]
            origin = origin[::-1]
        self.used |= {self.names.get(label, label) for label in (*labels, "origin")}
        return [
            Axis(
                "",
                origin[a % len(origin)] + steps[a % len(steps)][0] * np.arange(n),
                steps[a % len(steps)][1],
            )
            for a, n in enumerate(sizes)
        ]

    def axes(self, sizes: list[int], *, transpose: bool, known_order: bool) -> list[Axis]:
        """Find the axes from the coordinates x, y and z, or else from a spacing."""
        labels = sorted((x for x in self.names if rank_of(x) is not None), key=lambda x: rank_of(x) or 0)
        return (
            self._of_vectors(labels, sizes, transpose=transpose, known_order=known_order or transpose)
            or self._of_grids(labels, sizes)
            or self._of_steps(sizes, transpose=transpose)
            or [Axis()] * len(sizes)
        )


def picked(
    container: Container, variable: str | None, usual: str = "", *, transpose: bool = False
) -> Labelled:
    """Pick one array of a file, with its axes and its unit.

    `usual` names the array to take if the file has it, and none is asked for.
    """
    ours = check_ours(container)
    container, parts = _with_pairs(container)
    hidden = set().union(*parts.values())
    usual = usual if usual in container.entries else "m" if ours and "m" in container.entries else ""
    values = container.read(name := _chosen(container, variable or usual or None, hidden))
    entry = container.entries[name]
    assert entry is not None
    beside = _Beside(container, name, entry)
    if any(entry.axes):
        axes = list(map(beside.axis, entry.axes, entry.shape))
    else:
        found = iter(beside.axes([n for n in entry.shape if n > 1], transpose=transpose, known_order=ours))
        axes = [next(found) if n > 1 else Axis() for n in entry.shape]
    unit = unit_of(entry)
    used = beside.used
    if not unit and name.endswith("alpha_coeff") and len(power := beside.stated("alpha_power")) == 1:
        # k-Wave's power law.
        unit = spelled(f"dB/cm/MHz^{power[0]:g}")
        used.add(beside.names.get("alpha_power", "alpha_power"))
    beside.remark_on_coordinates()
    others = [
        own
        for own in container.entries
        if own not in {name, *used, *hidden} and (variable is None or _OF_THE_GRID.fullmatch(own))
    ]
    said = [
        f"{key}={value}"
        for key, value in entry.attributes.items()
        if key.lower() not in {"unit", "units", *used}
    ]
    if (others or said) and not ours:
        remark(container.path, f"{name} is read. It also has {listed(others + said)}, which is not used.")
    is_length = unit in LENGTHS and any(axis.unit == unit for axis in axes)
    return Labelled(values, axes, "" if is_length and not usual else unit)
