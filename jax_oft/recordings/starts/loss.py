"""Loss in surveys and rings: its laws, and how much of it the waves' decay with distance shows."""

import numpy as np
from scipy.spatial.distance import cdist

from jax_oft.arrays.constants import to_host
from jax_oft.inverse.absorption import Absorption
from jax_oft.inverse.checkpoint import Position
from jax_oft.inverse.experiment import source_positions
from jax_oft.inverse.loss import Loss
from jax_oft.inverse.optimisers.descent import Descent
from jax_oft.inverse.plan import Plan
from jax_oft.recordings.request import Request

# The power of the frequency that Im m follows.
_POWERS = {"q": 0.0, "conductivity": -1.0}
# In nepers from the near receivers to the far ones. The least is what a wrong start's focusing easily gives.
_LEAST_DECAY = 0.1
_DECAYS = np.r_[0, np.geomspace(0.01, 10, 100)]


def absorption_of(request: Request, kappa: np.ndarray, dtype: np.dtype) -> Absorption | None:
    """Give the law of loss, with m at the middle of these wavenumbers."""
    if request.loss not in _POWERS:
        return None
    law = (kappa.min() + kappa.max()) / 2, _POWERS[request.loss], request.dispersion is not False
    return Absorption(*np.array(law, dtype))


def _decay(plan: Plan) -> tuple[float, float]:
    """Give by how much the data fall off faster than the start's waves, and over what distance.

    That is at the middle frequency of the first stage.
    """
    point = Descent(plan).init(Position(plan.parameters))[0].point
    experiment = to_host(plan.loss_of(plan.solved_stages[0]).experiment)
    assert point is not None
    offsets = cdist(source_positions(experiment), experiment.receivers)
    f = len(experiment.kappa) // 2
    weights = np.asarray(experiment.weights[f], float)
    measured = np.abs(experiment.data[f]).astype(float)
    span = float(np.ptp(np.quantile(offsets[weights > 0], [0.1, 0.9]))) or float(offsets.max())

    def explained(decay: float) -> float:
        """Give the energy that a decay explains, with the best factor for each source."""
        predicted = np.abs(np.asarray(point.prediction)[f]) * np.exp(-decay * offsets / span)
        overlap, size = (np.sum(weights * predicted * x, 1) for x in (measured, predicted))
        return float(np.sum(overlap[size > 0] ** 2 / size[size > 0]))

    return float(max(_DECAYS, key=explained)), span


def shows_loss(plan: Plan) -> bool:
    return _decay(plan)[0] > _LEAST_DECAY


def with_uniform_loss(plan: Plan) -> np.ndarray:
    """Add to a plan's start, whose Im m is 0, the absorption that the first stage's data show."""
    decay, span = _decay(plan)
    first = plan.stages[0]
    assert isinstance(first, Loss) and first.absorption is not None
    kappa = np.asarray(first.experiment.kappa)[len(first.experiment.kappa) // 2]
    # The index has this imaginary part, and Re m stays as it is.
    extinction = decay / (span * kappa)
    law = to_host(first.absorption)
    imaginary = 2 * extinction * np.sqrt(np.real(plan.start) + extinction**2)
    return (plan.start + 1j * imaginary / np.imag(law(np.array(1j), kappa))).astype(plan.start.dtype)  # pyright: ignore[reportArgumentType]
