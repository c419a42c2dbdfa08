"""The matched filter against the best PCA at an equal, counted false-alarm rate, and beside VIP's PACO."""

import warnings
from pathlib import Path

import numpy as np
from agreement import BETAPIC
from harness import peer, per_planet, write_data

import hcitasks as hci
from hcitasks.imaging import injection

PLUGINS = Path(__file__).parents[1] / "workflows" / "plugin" / "algorithms.py"
ALGORITHMS = {"matched": {"algorithm": "matched"}, "pca": {"components": [3, 5, 10, 15, 20, 30, 40]}}
SEPARATIONS = [2, 3, 4, 6, 7, 8, 9]


def _betapic():
    """The field with planet b removed."""
    warnings.simplefilter("ignore", hci.DataWarning)
    observation = hci.open_observation(BETAPIC / "run.toml")
    return {name: observation[name].values for name in ("cube", "angles", "psf")} | {"psf_scale": 1.0, "fwhm": 4.6}


def _gain(root, data, contrasts):
    """Matched less PCA, in their best measured 5 sigma limits by separation."""
    tables = {
        "data": data,
        "injection": {"separations": SEPARATIONS, "contrasts": contrasts, "position_angles": 12},
        "statistics": {"noise": "measured"},
    }
    matched, pca = (
        hci.run(tables | {"reduction": measurement}, root / name, workers=2) for name, measurement in ALGORITHMS.items()
    )
    return (matched["best_limit"] - pca["best_limit"]).sel(noise="measured", sigma=5)


def _listed(gain):
    return ", ".join(f"{value:+.2f}" for value in gain.values) + f" mag at {SEPARATIONS} FWHM"


def depth(root, python):
    data = _betapic()
    for name, sign in (("true", 1), ("mirrored", -1)):
        gain = _gain(root / f"depth-{name}", data | {"angles": sign * data["angles"]}, list(np.arange(5, 13.1, 0.8)))
        outer, inner = (float(gain.sel(separation=part).mean()) for part in (slice(6, None), slice(4)))
        label = f"Matched over the best PCA, beta Pic with {name} angles"
        yield label, _listed(gain), "", True
        yield f"{label}, mean from 6 FWHM", f"{outer:+.2f} mag", "0.3", outer >= 0.3
        met = inner >= -0.3 and gain.notnull().all()
        yield f"{label}, mean to 4 FWHM where both have a limit", f"{inner:+.2f} mag", "-0.3", met
    gain = _gain(root / "depth-simulated", hci.simulate(50, 91), list(range(6, 15)))
    yield "Matched over the best PCA, simulated", _listed(gain), "", True


def paco(root, python):
    """Four planets in one cube, far enough apart not to meet, since each of PACO's maps takes minutes."""
    data = _betapic()
    grid = {"separations": [2, 3, 4, 6, 8], "contrasts": list(range(6, 13)), "position_angles": 1}
    ours = per_planet(write_data(root / "matched", data, [0]), grid, 4, algorithm="matched")
    planets = [(3, 20, 8.0), (5, 110, 9.5), (7, 200, 10.3), (8.5, 290, 10.6)]
    cube = data["cube"].astype(float)
    for separation, angle, contrast in planets:
        places = injection.track((49, 49), 4.6 * separation, angle, data["angles"])
        injection.add_psf(cube, data["psf"], places, injection.flux_ratio(contrast))
    folder = write_data(root / "paco", data := data | {"cube": cube})
    theirs = peer(python, "paco", folder, PLUGINS)[0]
    result = f"{1e3 * ours:.0f} ms against {theirs:.0f} s: {theirs / ours:.0f} times"
    yield "Matched, one more planet on beta Pic, against one FastPACO map", result, "1,500", theirs / ours >= 1500
    images = {
        name: hci.reduce(hci.observation(**data), **measurement)["residual"].values
        for name, measurement in ALGORITHMS.items()
    }
    for name, stack in {"FastPACO": [np.load(folder / "paco.npy")], **images}.items():
        sigmas = [
            max(hci.detect(image, s, angle, fwhm=4.6, noise="gaussian")["significance"].item() for image in stack)
            for s, angle, _ in planets
        ]
        yield f"{name}: Gaussian significance of planets at 3, 5, 7 and 8.5 FWHM", np.round(sigmas, 1), "", True
