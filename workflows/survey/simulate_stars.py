"""Write a few simulated stars under stars/, for survey.toml to find: simulate_stars.py [COUNT]."""

import sys
from pathlib import Path

import numpy as np

import hcitasks as hci

RUN_FILE = """\
[data]
cube = "data.npz:cube"
angles = "data.npz:angles"
psf = "data.npz:psf"
psf_scale = {psf_scale}
pixel_scale = {pixel_scale}

[star]
distance = {distance}
magnitude = 7
age = {age}
"""

#: Absolute magnitudes by age in Myr and mass in Jupiter masses.
TOY_MODEL = """\
# A toy, and no real model.
age,mass,L
10,0.5,17.4
10,100,4.7
100,0.5,19.9
100,100,7.2
"""


def write_star(folder: Path, seed: int) -> None:
    planets = [(3.5, 40.0 * seed, 6.5)] if seed % 3 == 1 else []
    data = hci.simulate(50 + 20 * (seed % 3), 49, fwhm=3.8 + 0.2 * (seed % 4), planets=planets, seed=seed)
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(folder / "data.npz", cube=data["cube"], angles=data["angles"], psf=data["psf"])
    star = {"distance": 30 + 10 * (seed % 5), "age": 15 + 10 * (seed % 4), "pixel_scale": (0.027, 0.02)[seed % 2]}
    (folder / "run.toml").write_text(RUN_FILE.format(psf_scale=data["psf_scale"], **star))
    (folder.parent / "toy.csv").write_text(TOY_MODEL)


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 6):
        write_star(Path(__file__).parent / "stars" / f"star-{seed + 1}", seed)
