"""The options of a fit, each stated once. `plan_fit`, the command and a checkpoint's digest all read this."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

from jaxtyping import ArrayLike

from jax_oft.arrays.arguments import all_positive, one_of

Function = TypeVar("Function", bound=Callable)


def _option(
    help: str, *choices: str, default: Any = None, form: str | None = None, positive: bool = False
) -> Any:
    """Declare one option of a fit.

    `form` shows how the command takes it.
    """
    facts = {
        "help": help,
        "choices": choices,
        "form": form or "|".join(choices) or None,
        "positive": positive,
    }
    return dataclasses.field(default=default, metadata=facts)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The options of a fit, as the user gave them."""

    extent: ArrayLike | Sequence | None = _option("The region to image.", form="X0,X1,Y0,Y1")
    spacing: float | None = _option(
        "The size of a pixel. By default what the highest frequency needs.", positive=True
    )
    frequencies: Sequence[int] | None = _option(
        "The frequencies to step through, counted from 1 for the lowest.", form="1,3,5"
    )
    band: Sequence[float] | None = _option(
        "The frequencies to use, in Hz. For traces, by default where there is signal.",
        form="LOW,HIGH",
        positive=True,
    )
    steps: int | None = _option(
        "The most steps in each stage, or a sinogram's passes over its views. By default what suits the data."
    )
    tv: float | None = _option("The weight of total variation. By default what suits the data.")
    robust: float | None = _option("Residuals above this multiple of the median datum count linearly.")
    lossless: bool = _option("Fit a real m.", default=False)
    min_m: float | None = _option("The least Re m. By default 0, or 1 for Institut Fresnel data.")
    max_m: float | None = _option("The greatest Re m. By default what the grid resolves.")
    unknown_amplitudes: bool = _option("Fit a factor for each source and frequency.", default=False)
    conjugate: bool = _option("The data use the time convention exp(+iωt).", default=False)
    background: float | None = _option("m around the object. By default the file's, or 1.", positive=True)
    start: ArrayLike | None = _option(
        "A starting medium, whose samples span the extent. By default the background, or layers that the "
        "data show."
    )
    quantity: str | None = _option("What `start` holds, by default m. The result has it too.")
    fixed_above: float | None = _option(
        "Hold the medium where the last coordinate is less than this.", form="DEPTH"
    )
    boundary: str | None = _option(
        "As for solve. By default free, or pml if the data have no uniform background."
    )
    polarisation: str | None = _option(
        "For electromagnetic data. By default the file's, or by trial.", form="tm|te"
    )
    time_convention: str | None = _option(
        "exp(-iωt) or exp(+iωt). By default the format's, or by trial.", "physics", "engineering"
    )
    rotation: str | None = _option(
        "Which way a sinogram's angles count. By default by trial.", "stated", "opposite"
    )
    material: str | None = _option(
        "What a small object is made of. By default by trial.", "dielectric", "conductor"
    )
    free_surface: bool | None = _option(
        "Whether the field vanishes at the top of the extent. By default by trial."
    )
    spreading: str | None = _option(
        "Whether a 2D survey has line or point sources. By default by trial.", "2d", "3d"
    )
    smoothing: float | None = _option(
        "The weight against a rough change from the start. By default by trial."
    )
    loss: str | None = _option(
        "The loss in a survey or a ring: none, a constant Q, or a conductivity. By default by trial.",
        "none",
        "q",
        "conductivity",
    )
    dispersion: bool | None = _option(
        "Whether a constant Q has the dispersion that causality asks for. By default by trial."
    )
    clock: bool | None = _option(
        "Whether the pulse sets out at the traces' time 0. By default only for radar, where the arrivals "
        "agree."
    )

    def by_name(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(FitOptions)}

    def checked(self) -> dict[str, Any]:
        """Give the options by name, with each choice in lower case."""
        values = self.by_name()
        for field in dataclasses.fields(FitOptions):
            value = values[field.name]
            if field.metadata["positive"]:
                all_positive(value, f"`{field.name}`")
            if choices := field.metadata["choices"]:
                values[field.name] = one_of(value, f"`{field.name}`", *choices)
        return values


def is_given(name: str, value: object) -> bool:
    """Tell whether the user gave an option.

    A switch that is off by default is not given while it is off.
    """
    return value is not None and (value is not False or getattr(FitOptions, name, False) is None)


def unused_options(options: FitOptions, used: Collection[str]) -> list[str]:
    """Give the names of the other options that were given."""
    return [name for name, value in options.by_name().items() if is_given(name, value) and name not in used]


def require_only(options: FitOptions, used: Collection[str], because: str) -> None:
    """Refuse any other option that was given."""
    if unused := [f"`{name}`" for name in unused_options(options, used)]:
        raise ValueError(f"{because}, so leave out {', '.join(unused)}.")


def with_options(annotate: Callable[[dataclasses.Field], Any]) -> Callable[[Function], Function]:
    """Spell out a function's `**options` in its signature, ahead of its other keyword arguments."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        keyword = inspect.Parameter.KEYWORD_ONLY
        own = [one for one in signature.parameters.values() if one.kind != one.VAR_KEYWORD]
        options = [
            inspect.Parameter(field.name, keyword, default=field.default, annotation=annotate(field))
            for field in dataclasses.fields(FitOptions)
        ]
        parameters = sorted([*options, *own], key=lambda one: one.kind)
        function.__signature__ = signature.replace(parameters=parameters)  # pyright: ignore[reportFunctionMemberAccess]
        function.__annotations__ = {one.name: one.annotation for one in parameters}
        return function

    return decorate
