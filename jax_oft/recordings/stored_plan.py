"""A plan as arrays for its checkpoint, so that any later release can resume it with no planner.

The array `plan` is JSON. An object in it is the name of a class and the arguments of its constructor, and
arrays are stored beside it as `plan_0`, `plan_1` and so on. So a class below may gain optional arguments, and
must keep those that it has.
"""

import inspect
import json
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from jax_oft.arrays.constants import to_device
from jax_oft.inverse.absorption import Absorption
from jax_oft.inverse.experiment import Experiment, rounding_of_receivers
from jax_oft.inverse.images.detector import Detector
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.misfit import Intensities
from jax_oft.inverse.parameters import Bath, Conductor, Immersed
from jax_oft.inverse.penalties import Smoothness, Tikhonov, TotalVariation
from jax_oft.inverse.verdict.checks import Refuted, WithinBounds
from jax_oft.model.boundaries import PML, Absorbing, Dirichlet, FreeSpace, Neumann, Periodic
from jax_oft.model.grid import Grid
from jax_oft.model.sources import Emitters, PerFrequency, Source, groups_of
from jax_oft.recordings.priors import NoisePrior
from jax_oft.recordings.starts.arrivals import Clock, Layers, Timing
from jax_oft.recordings.starts.picking import Arrivals
from jax_oft.solvers.direct import Direct
from jax_oft.solvers.one_way import OneWay
from jax_oft.solvers.resolvent import Resolvent

_CLASSES = {
    kind.__name__: kind
    for kind in (
        *(Loss, Experiment, Detector, Source, Emitters, Grid, Resolvent, Direct, OneWay),
        *(Conductor, Immersed, Bath, PerFrequency, Intensities, Absorption),
        *(Clock, Timing, Arrivals, Layers, WithinBounds, Refuted),
        *(TotalVariation, Smoothness, Tikhonov, NoisePrior),
        *(FreeSpace, PML, Absorbing, Dirichlet, Neumann, Periodic),
    )
}


class NotStorable(TypeError):
    """The plan holds something of the user's own, such as a function."""


def _arguments(value: PyTree, kind: type) -> dict[str, PyTree]:
    arguments = {
        name: getattr(value, name) for name in inspect.signature(kind).parameters if name != "_groups"
    }
    if isinstance(value, Source) and groups_of(value):
        raise NotStorable("transducers and ports")
    if isinstance(value, Experiment) and not callable(value.receivers):
        rounding = rounding_of_receivers(value)
        exact = np.asarray(value.receivers, float) + (0 if rounding is None else np.asarray(rounding))
        arguments["receivers"] = value.detector or (value.receivers if rounding is None else exact)
    return arguments


def encode(fields: Mapping[str, PyTree]) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}

    def plain(value: PyTree) -> PyTree:
        if isinstance(value, jax.Array | np.ndarray):
            arrays[name := f"plan_{len(arrays)}"] = np.asarray(value)
            return {
                "array": name,
                "jax": isinstance(value, jax.Array),
                "weak": getattr(value, "weak_type", False),
            }
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, complex):
            return {"real": value.real, "imag": value.imag}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        kind = Source if isinstance(value, Source) else type(value)
        if kind in _CLASSES.values():
            return {
                "class": kind.__name__,
                "arguments": {k: plain(x) for k, x in _arguments(value, kind).items()},
            }
        if isinstance(value, tuple | list):
            return {"tuple" if isinstance(value, tuple) else "list": [plain(x) for x in value]}
        raise NotStorable(kind.__name__)

    text = json.dumps({name: plain(value) for name, value in fields.items()})
    return arrays | {"plan": np.asarray(text), "plan_version": np.asarray(2)}


def decode(arrays: Mapping[str, np.ndarray]) -> dict[str, PyTree]:
    def built(value: PyTree) -> PyTree:
        match value:
            case {"array": name, "jax": True, "weak": True} if arrays[name].size == 1:
                # Only a plain number comes back weakly typed, so that it does not raise the precision.
                return to_device(arrays[name].item()).reshape(arrays[name].shape)
            case {"array": name, "jax": on_device}:
                return to_device(arrays[name]) if on_device else arrays[name]
            case {"real": real, "imag": imag}:
                return complex(real, imag)
            case {"class": name, "arguments": arguments}:
                return _CLASSES[name](**{key: built(x) for key, x in arguments.items()})
            case {"tuple": items}:
                return tuple(map(built, items))
            case {"list": items}:
                return list(map(built, items))
        return value

    fields = {name: built(value) for name, value in json.loads(str(arrays["plan"])).items()}
    if fields.get("by_views") and "plan_version" not in arrays:
        # Version 1 has no number. Its passes over the views had no tolerance, whatever the plan said.
        fields["tolerance"] = 0.0
    return fields
