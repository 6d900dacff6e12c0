"""Migration: echoes sent back through a uniform background, which is the adjoint of single scattering.

It is one step from no object, in NumPy, with the Green's function in its far form. The sources' pulse is not
known, so the image is the envelope, and has no unit.
"""

from typing import ClassVar

import numpy as np
import scipy.sparse.linalg
from scipy.spatial.distance import cdist

from jax_oft.arrays.threads import SINGLE_BLAS, on_every_core
from jax_oft.inverse.checkpoint import Position
from jax_oft.inverse.loop import Budget, Ending, Optimiser
from jax_oft.inverse.loss import Loss, misfit_of_prediction, misfit_on_host
from jax_oft.inverse.optimisers.recovery import smooth_change
from jax_oft.inverse.plan import Plan
from jax_oft.inverse.verdict.validation import Evidence
from jax_oft.model.boundaries import FreeSpace
from jax_oft.model.grid import axes_of
from jax_oft.model.sources import Source

# The image stands in m, as a change of up to this share of the background.
STRONGEST_ECHO = 0.01
# Pixels are taken this many at a time, so that their waves stay in cache.
_PIXELS = 2**11


class Migration(Optimiser):
    evaluates_start: ClassVar[bool] = False

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        loss = plan.loss
        experiment = loss.experiment
        grid = loss.grid
        assert isinstance(experiment.sources, Source) and isinstance(loss.boundary, FreeSpace)
        self._background = float(np.real(np.asarray(loss.boundary.background)))
        self._k = np.asarray(experiment.kappa, float) * self._background**0.5
        sources = np.asarray(experiment.sources.points.vectors).reshape(-1, grid.ndim)
        # An element that both sends and receives has one table.
        self._stations, places = np.unique(
            np.vstack([sources, experiment.receivers]), axis=0, return_inverse=True
        )
        self._sending, self._receiving = np.split(places.ravel(), [len(sources)])
        self._points = np.stack(np.meshgrid(*axes_of(grid, np), indexing="ij"), -1).reshape(-1, grid.ndim)
        self._parts = [slice(first, first + _PIXELS) for first in range(0, len(self._points), _PIXELS)]
        self._weights = np.asarray(experiment.weights)
        self._prediction: np.ndarray | None = None

    def _waves(self, part: slice, k: float) -> tuple[np.ndarray, np.ndarray]:
        """Give the waves from each source and from each receiver to these pixels.

        Their spreading is left out, as a gain.
        """
        turns = (k / (2 * np.pi) * cdist(self._stations, self._points[part]) % 1).astype(np.float32)
        waves = np.cos(2 * np.pi * turns) + 1j * np.sin(2 * np.pi * turns)
        return waves[self._sending], waves[self._receiving]

    def _sent_back(self, data: np.ndarray) -> np.ndarray:
        """Give the image of the first frequencies, as many as the data have."""
        weighted = (self._weights[: len(data)] * data).conj().astype(np.complex64)

        def image(part: slice) -> np.ndarray:
            pairs = (self._waves(part, k) for k in self._k)
            terms = (np.sum(out * (d @ back), 0) for d, (out, back) in zip(weighted, pairs, strict=False))
            return np.conj(sum(terms))

        with SINGLE_BLAS.held():
            return np.concatenate(on_every_core(image, self._parts))

    def _scattered(self, image: np.ndarray, frequencies: int) -> np.ndarray:
        def data(k: float) -> np.ndarray:
            pairs = ((self._waves(part, k), image[part].astype(np.complex64)) for part in self._parts)
            return np.asarray(sum((out * own) @ back.T for (out, back), own in pairs))

        with SINGLE_BLAS.held():
            return np.stack(on_every_core(data, self._k[:frequencies].tolist()))

    def _image_and_prediction(self) -> tuple[np.ndarray, np.ndarray]:
        loss = self.plan.loss
        data = np.asarray(loss.experiment.data)
        image = self._sent_back(data / np.abs(data).max())
        image /= np.abs(image).max()
        scattered = self._scattered(image, len(data)) * np.abs(data).max()
        return np.abs(image), np.asarray(misfit_on_host(loss).with_best_amplitudes(scattered))  # pyright: ignore[reportArgumentType]

    def init(self, position: Position) -> tuple[Position, Budget]:
        return position, Budget(steps=1)

    def step(self, position: Position) -> tuple[Position, None]:
        envelope, self._prediction = self._image_and_prediction()
        misfit = misfit_of_prediction(self.plan.loss, self._prediction)
        x = (self._background * (1 + STRONGEST_ECHO * envelope)).astype(position.x.dtype)
        return position._replace(x=x).with_row(1, misfit, misfit), None

    def _recovery(self, x: np.ndarray) -> float:
        """Measure the recovery at the lowest frequency, by the same single scattering."""
        grid = self.plan.loss.grid
        m = x.reshape(self.plan.loss.grid.shape)
        bump = smooth_change(grid, m, m - self._background, self._k[0] / self._background**0.5).ravel()
        normal = scipy.sparse.linalg.LinearOperator(
            (x.size,) * 2,
            lambda y: np.real(self._sent_back(self._scattered(y, 1))),
            dtype=float,  # pyright: ignore[reportCallIssue]
        )
        return float(scipy.sparse.linalg.cg(normal, normal @ bump, maxiter=10)[0] @ bump / (bump @ bump))

    def ending(self, position: Position) -> Ending:
        prediction = self._image_and_prediction()[1] if self._prediction is None else self._prediction
        return Ending(prediction, Evidence(), recovery=self._recovery(position.x))

    def predictions(self, position: Position) -> list[tuple[Loss, np.ndarray]]:
        return [(self.plan.loss, np.asarray(self.ending(position).prediction))]

    def progress(self, position: Position) -> tuple[float, str]:
        return 1.0, "migrated"
