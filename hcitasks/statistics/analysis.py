"""`Statistics` holds a run's choices for testing sources: how they are measured, and under which noise models."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..types import Array, Noise
from .calibration import Calibration
from .noise import MEASURED, noise_model
from .t_statistic import Measurement


@dataclass(frozen=True)
class Statistics:
    """Statistics says how sources are measured, and for which noise models, thresholds and completeness."""

    measurement: Measurement
    noise: tuple[Noise, ...] = ("gaussian", "laplace")
    sigma: tuple[float, ...] = (3.0, 5.0)  # the detection thresholds
    shares: tuple[float, ...] = (0.5, 0.95)  # the fractions of planets found, for which limits are given

    @property
    def names(self) -> list[str]:
        return [MEASURED if noise == MEASURED else noise_model(noise).name for noise in self.noise]

    @property
    def assumed(self) -> tuple[Noise, ...]:
        """Return the noise models with Gaussian in place of the measured one, which `calibrated` then corrects."""
        return tuple("gaussian" if noise == MEASURED else noise for noise in self.noise)

    @property
    def measured(self) -> int | None:
        """Return the index of the measured noise among the noise models, or None if it is not asked for."""
        return self.noise.index(MEASURED) if MEASURED in self.noise else None

    def calibrated(self, sigma: Array, separations: Iterable[float], calibration: Calibration | None) -> Array:
        """Return significances under `assumed`, with the row of the measured noise corrected by the calibration.

        ``sigma`` is (noise, n_components, ..., position), and ``separations`` has each position's, in FWHM.
        """
        if self.measured is None:
            return sigma
        assert calibration is not None
        sigma = sigma.copy()
        measured = sigma[self.measured]  # a view
        for index, separation in enumerate(separations):
            measured[..., index] = calibration.significance(measured[..., index], separation)
        return sigma


def placement_significance(t: Array, n: Array, noise: Sequence[Noise]) -> Array:
    """Return the significance of each T with ``n`` noise values, for each noise model along a new first axis.

    ``t`` and ``n`` are usually (image, placement), where a placement is one rotation of the ring of noise apertures.
    """
    return np.array([noise_model(model).significance(t, n) for model in noise])
