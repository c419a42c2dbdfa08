"""Write a simulated spectral observation with one planet as data.npz, for run.toml to find."""

from pathlib import Path

import numpy as np

import hcitasks as hci

wavelengths = np.linspace(0.96, 1.63, 8)
spectrum = [0.3, 0.7, 0.2, 0.9, 0.6, 0.2, 0.7, 0.5]
data = hci.simulate(12, 71, rotation=25, planets=[(3.5, 70, 8.0)], wavelengths=wavelengths, spectrum=spectrum)
np.savez(
    Path(__file__).with_name("data.npz"), **{name: data[name] for name in ("cube", "angles", "psf", "wavelengths")}
)
