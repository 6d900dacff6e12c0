"""What each kind of recording provides."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

from jax_oft.inverse.experiment import Experiment, conjugated
from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.plan import FitPlan
from jax_oft.recordings.request import Request


class Question(NamedTuple):
    """A choice that the data do not state, and that a trial can make."""

    # The field of `Request` that holds the answer.
    name: str
    # For the printed plan: the question, the words for each answer, and the option that skips the trial.
    title: str
    # The first answer stands unless another is significantly better.
    answers: Mapping[Hashable, str]
    option: str
    # The first answer stands untried if the start leaves a misfit below this, beyond the noise.
    needless_below: float = 0.0
    # Another answer must lower the misfit by this many standard errors, and to below this share.
    standard_errors: float = 1.0
    margin: float = 1.0
    # It also stands if its own trial leaves a misfit below this. A rival could then win only by its freedom.
    # That does not suit a question whose wrong answer fits well, as the other time convention may.
    settled_below: float = 0.0
    # A question of yes or no whose answer, if it is open, turns with this one. Each change alone would fit
    # worse than both together, so one question after another would never find them.
    turns_with: str | None = None
    # Whether the standing candidate gives cause to try the others. If not, nothing is printed.
    is_in_doubt: Callable[[FitPlan], bool] = lambda _: True
    # Whether the others are tried even if an option gives the first answer. The option is obeyed, but the fit
    # is not trusted if another answer wins. That is for a fault which the medium can mimic.
    is_always_tried: bool = False


class Kind(NamedTuple):
    """How one kind of recording is planned, and what its trials ask."""

    # A complete plan. An open question takes its first answer.
    plan: Callable[[Recording, Request], FitPlan]
    # What is in doubt. Those that the request answers are not tried.
    questions: Callable[[Recording, Request], list[Question]] = lambda recording, request: []
    # Whether its plans take their weight against roughness from the noise. The others have their own.
    smooths: bool = False


TIME_CONVENTION = Question(
    "conjugate", "Time convention", {False: "exp(-iωt)", True: "exp(+iωt)"}, "`time_convention`"
)
POLARISATION = Question("polarisation", "Polarisation", {"tm": "TM", "te": "TE"}, "`polarisation`")


def oriented(experiment: Experiment, recording: Recording, request: Request) -> Experiment:
    """Give the experiment in our time convention, where conditioning had to leave that to a trial."""
    if recording.convention_known or not request.conjugate:
        return experiment
    return conjugated(experiment)
