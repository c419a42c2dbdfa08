"""How often noise alone is detected, against the FPF that was promised."""

import numpy as np
from scipy import ndimage, stats

import hcitasks as hci
from hcitasks.statistics.noise.model import median_significance
from hcitasks.statistics.t_statistic import Measurement, source_test


def calibration(root, python):
    """Gaussian noise, correlated over a FWHM of 4 px like speckles or white, tested at 3.5 FWHM."""
    rng = np.random.default_rng(0)
    for name, smoothing in (("speckles", 1.2), ("white noise", 0)):
        sigmas = {("fixed", 1): [], ("fixed", 20): [], ("fit", 20): [], ("peak", 20): []}
        for _ in range(20):
            images = ndimage.gaussian_filter(rng.normal(size=(1000, 41, 41)), smoothing, axes=(1, 2), mode="wrap")
            for (signal, turns), found in sigmas.items():
                for angle in rng.uniform(0, 45) + np.arange(0, 360, 45):
                    test = source_test(images, 14, angle, Measurement(4.0, signal=signal, rotations=turns))
                    found.append(median_significance(hci.significance(test.t, test.n)))
        for (signal, turns), found in sigmas.items():
            two, three = (np.mean(np.array(found) >= sigma) / stats.norm.sf(sigma) for sigma in (2, 3))
            yield (
                f"False detections over promised, {name}, {signal}, {turns} turns",
                f"{two:.2f} at 2 sigma, {three:.2f} at 3",
                "",
                True,
            )
