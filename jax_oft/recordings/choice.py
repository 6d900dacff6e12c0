"""Which kind a recording is."""

from jax_oft.recordings.conditioning import Recording
from jax_oft.recordings.kinds import echoes, holograms, objects, rings, sinograms, surveys
from jax_oft.recordings.kinds.kind import Kind
from jax_oft.recordings.request import Request

# The first that suits is taken, and the last suits all.
_KINDS = (holograms.KIND, sinograms.KIND, echoes.KIND, rings.KIND, surveys.KIND, objects.KIND)


def kind_of_recording(recording: Recording, request: Request) -> Kind:
    return next(kind for kind in _KINDS if kind.suits(recording, request))
