"""What is done to time traces before their spectra are taken: their places, their baseline, and bursts."""

import dataclasses
import warnings

import numpy as np
import scipy

from jax_oft.recordings.traces import Traces

# A line is projected if that changes no offset by more than this share of its length.
_OFFSET_ERROR = 2e-3
# A trace has a burst if its energy is this many times that of all but one of its neighbours.
_BURST = 4.0
_NEIGHBOURS = 3


def along_line(sources: np.ndarray, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Go from the map coordinates (x, y) of each trace's two ends to distances along the line.

    None if they are no line. Where it runs along x or y, that coordinate is kept.
    """
    points = np.vstack([sources, receivers])
    centered = points - points.mean(0)
    offsets = np.linalg.norm(receivers - sources, axis=1)
    principal = np.linalg.eigh(centered.T @ centered)[1][:, 1]
    for direction, name in (([1.0, 0.0], "x"), ([0.0, 1.0], "y"), (principal * np.sign(principal[0]), None)):
        along = points @ direction
        across = np.ptp(points @ [-direction[1], direction[0]])
        first, second = np.split(along, 2)
        error = np.abs(offsets - np.abs(second - first))
        # Traces next to their source are left out of a fit, so their offsets do not count.
        if across > 0.1 * np.ptp(along) or error[
            offsets >= 0.1 * offsets.max()
        ].max() > _OFFSET_ERROR * np.ptp(along):
            continue
        if name is None:
            start = points[along.argmin()].tolist()
            warnings.warn(
                f"The traces lie on a slanted line, so x is the distance along it from {start}.", stacklevel=2
            )
        if across > 1e-3 * np.ptp(along):
            text = (
                f"The line strays by {across:.3g} to the side, and is projected onto "
                f"{name or 'a straight one'}."
            )
            warnings.warn(text, stacklevel=2)
        shift = along.min() if name is None else 0.0
        return first - shift, second - shift
    return None


def _in_section(traces: Traces) -> Traces:
    sources, receivers = traces.ends
    if (line := along_line(sources[:, :2], receivers[:, :2])) is None:
        raise ValueError(
            "The sources and receivers spread over an area, so `extent` needs 6 numbers and a 3D start."
        )
    ends = (np.c_[x, own[:, 2]] for x, own in zip(line, (sources, receivers), strict=True))
    section = Traces.gather(traces.samples, traces.step, traces.delays, *ends)
    return dataclasses.replace(
        section,
        depths_in_doubt=traces.depths_in_doubt,
        scattered=traces.scattered,
        left_out=(traces.left_out[0], section.left_out[1]),
    )


def placed(traces: Traces, extent: np.ndarray | None) -> Traces:
    """Give the traces in the coordinates of the extent, which settles what the file leaves open."""
    if extent is None:
        return traces
    if len(extent) == 2 and traces.sources.shape[1] == 3:
        traces = _in_section(traces)
    # Only ground above the datum needs a medium at negative depths.
    if traces.depths_in_doubt and extent[-1, 0] <= -max(
        traces.sources[:, -1].max(), traces.receivers[:, -1].max()
    ):
        warnings.warn(
            "`extent` reaches above the datum, so those heights are elevations after all.", stacklevel=2
        )
        flip = np.r_[np.ones(len(extent) - 1), -1]
        return dataclasses.replace(traces, sources=traces.sources * flip, receivers=traces.receivers * flip)
    return traces


def without_offset(traces: Traces) -> Traces:
    """Subtract each trace's median where that is far from 0, as it is for the counts of a converter."""
    offsets = np.median(traces.samples, axis=1, keepdims=True)
    if (np.abs(offsets) <= 0.01 * np.ptp(traces.samples.astype(float), axis=1, keepdims=True)).mean() > 0.5:
        return traces
    return dataclasses.replace(traces, samples=traces.samples - offsets.astype(float))


def _detrended(traces: Traces) -> Traces:
    """Give the traces less a straight line, whose spectrum would reach every frequency.

    A window keeps waves out of it.
    """
    time = np.linspace(-1, 1, traces.samples.shape[1])
    lines = np.stack([np.ones_like(time), time])
    window = np.cos(np.pi / 2 * time) ** 2
    coefficients = traces.samples @ (lines * window / np.sum(lines**2 * window, 1, keepdims=True)).T
    return dataclasses.replace(traces, samples=traces.samples - coefficients @ lines)


def _without_bursts(traces: Traces) -> Traces:
    energy = np.sum(traces.samples**2, 1)
    bursts = np.zeros(len(traces.samples), bool)
    # Waves weaken with the offset, so each trace is compared with those of its shot at the nearest offsets.
    order = np.lexsort((traces.offsets, traces.pairs[:, 0]))
    for rows in np.split(order, np.flatnonzero(np.diff(traces.pairs[order, 0])) + 1):
        if len(rows) > 4 * _NEIGHBOURS:
            usual = scipy.ndimage.rank_filter(energy[rows], -3, 2 * _NEIGHBOURS + 1, mode="mirror")
            bursts[rows[_NEIGHBOURS:]] = (energy[rows] > _BURST * usual)[_NEIGHBOURS:]
    if bursts.any():
        warnings.warn(
            f"{bursts.sum()} traces are far louder than their neighbours, and are left out.", stacklevel=2
        )
    counts = (*traces.left_out, ("far louder than their neighbours", np.count_nonzero(bursts)))
    return dataclasses.replace(traces.select(~bursts), left_out=counts)


def edited(traces: Traces) -> Traces:
    # An echo may well be far louder at some receivers than at their neighbours.
    return _detrended(traces) if traces.scattered else _without_bursts(_detrended(traces))
