"""This module says in a sentence which planets a run rules out.

Its separations and masses are round numbers, and what is read off at them is interpolated. So a small change of the
limits makes a small change of the sentence.
"""

import numpy as np
import xarray as xr

from ..statistics.noise import MEASURED
from ..types import Array

_ROUND_SEPARATIONS = np.outer(10.0 ** np.arange(-3, 5), [1, 1.5, 2, 3, 5, 7]).ravel()  # au
_ROUND_MASSES = (0.3, 1, 3, 10, 30, 100)  # Jupiters; they are far apart, so that the choice seldom changes
_EVEN_CHANCE = 0.5
#: The chance of the quoted mass has to peak above this, and at this fraction of the map's highest. The orbits of a mass
#: that barely reaches an even chance would change much with the limits.
_LEAST_PEAK, _FRACTION_OF_HIGHEST = 0.6, 0.9


def quoted_noise(data: xr.Dataset, name: str) -> str:
    """Return the noise model to quote: the measured one if a variable has values for it, else the cautious Laplace."""
    noises = data["noise"].values.tolist()
    usable = [noise for noise in (MEASURED, "laplace") if noise in noises]
    if MEASURED in usable and not (data[name].sel(noise=MEASURED) > 0).any():
        usable.remove(MEASURED)
    return (usable or noises)[0]


def ages_text(results: xr.Dataset) -> str:
    """Return the star's age as text, with its range if it has one."""
    text = f"{float(results['star_age']):g} Myr"
    young, old = float(results["star_age_young"]), float(results["star_age_old"])
    return f"{text} ({young:g} to {old:g})" if young < old else text


def _round_limits(separations: Array, masses: Array) -> list[tuple[float, float]]:
    """Return up to three round separations that span the mass limits, each with the limit there."""
    at_round = np.exp(np.interp(_ROUND_SEPARATIONS, separations, np.log(masses), np.nan, np.nan))
    if np.isfinite(at_round).sum() >= 2:
        separations, masses = _ROUND_SEPARATIONS, at_round
    known = np.flatnonzero(np.isfinite(masses))
    if not len(known):
        return []
    chosen = np.unique(known[[0, len(known) // 2, -1]])
    return [(separations[i], masses[i]) for i in chosen]


def _limits_clause(results: xr.Dataset) -> str:
    """Say above which masses planets are ruled out, from the results of one model, noise and threshold."""
    is_below_table = results["mass_status"].values == "below_table"
    masses = np.where(is_below_table, float(results.get("model_lightest", np.nan)), results["mass_limit"].values)
    limits = _round_limits(results["separation_au"].values, masses)
    if not limits:
        return "no planet is ruled out, since no separation has a mass limit"
    separation, mass = limits[0]
    parts = [f"above {mass:.3g} Jupiter masses at a projected {separation:.3g} au"]
    parts += [f"above {mass:.3g} at {separation:.3g} au" for separation, mass in limits[1:]]
    listed = f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else parts[0]
    exception = ", apart from any candidate" if results.sizes.get("candidate") else ""
    return f"planets are ruled out {listed}{exception}"


def _even_chance_orbits(axes: Array, chances: Array) -> tuple[float, float]:
    """Return the semi-major axes on either side of the peak at which the chance falls to `_EVEN_CHANCE`."""
    peak = int(chances.argmax())
    ends = []
    for side in (slice(peak, None, -1), slice(peak, None)):
        falling = np.minimum.accumulate(chances[side])
        ends.append(float(np.exp(np.interp(-_EVEN_CHANCE, -falling, np.log(axes[side])))))
    return ends[0], ends[1]


def _orbits_sentence(results: xr.Dataset) -> str:
    """Say on which orbits a planet of a round mass has an even chance, from one model, noise and threshold."""
    masses, chances = results["mass"].values, results["detection_probability"].values
    if not (chances > 0).any():
        return ""
    needed = max(_LEAST_PEAK, _FRACTION_OF_HIGHEST * chances.max())
    for mass in [*(mass for mass in _ROUND_MASSES if masses[0] <= mass < masses[-1]), masses[-1]]:
        row = np.array([np.interp(np.log(mass), np.log(masses), column) for column in chances.T])
        subject = f" A planet of {mass:.3g} Jupiter masses would have been found with a chance of"
        if row.max() >= needed:
            inner, outer = _even_chance_orbits(results["semi_major_axis"].values, row)
            return f"{subject} {_EVEN_CHANCE:.0%} or more on orbits of {inner:.3g} to {outer:.3g} au."
    return f"{subject} at most {row.max():.0%} on any orbit."


def ruled_out(results: xr.Dataset) -> list[str]:
    """Return for each model a text that gives mass limits at round separations, and the orbits of a round mass."""
    noise = quoted_noise(results, "detection_probability")
    sigma = float(results["sigma"][-1])
    texts = []
    for name in results["model"].values.tolist():
        own = results.sel(model=name, noise=noise, sigma=sigma)
        conditions = f"By the model {name} at {ages_text(results)}, and at {sigma:g} sigma under {noise} noise"
        texts.append(f"{conditions}, {_limits_clause(own)}.{_orbits_sentence(own)}")
    return texts
