"""This module says in a sentence which planets a run rules out.

Its separations and masses are round numbers, and what is read off at them is interpolated. So a small change of the
limits makes a small change of the sentence.
"""

import numpy as np
import xarray as xr

from ..statistics.noise import MEASURED
from ..types import Array

_ROUND_SEPARATIONS = np.outer(10.0 ** np.arange(-3, 5), [1, 1.5, 2, 3, 5, 7]).ravel()  # au
_ROUND_MASSES = (0.3, 1, 3, 10, 30, 100)  # Jupiter masses; they are far apart, so that the choice seldom changes
_QUOTED_PROBABILITY = 0.5  # the detection probability whose range of orbits is quoted
#: The probability of the quoted mass has to peak above this, and at this fraction of the map's highest. The orbits of
#: a mass that barely reaches `_QUOTED_PROBABILITY` would change much with the limits.
_LEAST_PEAK, _FRACTION_OF_HIGHEST = 0.6, 0.9


def quoted_noise(data: xr.Dataset, name: str) -> str:
    """Return the noise model to quote for the variable ``name``.

    That is measured noise if the variable has any positive value for it, else the conservative Laplace model, else
    the first.
    """
    noises = data["noise"].values.tolist()
    if MEASURED in noises and (data[name].sel(noise=MEASURED) > 0).any():
        return MEASURED
    return "laplace" if "laplace" in noises else noises[0]


def ages_text(results: xr.Dataset) -> str:
    """Return the star's age as text, with its range if it has one."""
    text = f"{float(results['star_age']):g} Myr"
    young = float(results["star_age_young"])
    old = float(results["star_age_old"])
    return f"{text} ({young:g} to {old:g})" if young < old else text


def _quoted_limits(separations: Array, masses: Array) -> list[tuple[float, float]]:
    """Return the innermost, middle and outermost separation (au) that has a mass limit, each with that limit.

    The limits ``masses`` at ``separations`` are interpolated in log mass to round separations, if at least two of
    those then have a limit.
    """
    log_masses = np.interp(_ROUND_SEPARATIONS, separations, np.log(masses), left=np.nan, right=np.nan)
    at_round_separations = np.exp(log_masses)
    if np.isfinite(at_round_separations).sum() >= 2:
        separations = _ROUND_SEPARATIONS
        masses = at_round_separations
    known = np.flatnonzero(np.isfinite(masses))
    if not len(known):
        return []
    chosen = sorted({known[0], known[len(known) // 2], known[-1]})
    return [(float(separations[index]), float(masses[index])) for index in chosen]


def _listed(phrases: list[str]) -> str:
    """Join phrases as in "a, b and c"."""
    *others, last = phrases
    return f"{', '.join(others)} and {last}" if others else last


def _limits_clause(results: xr.Dataset) -> str:
    """Say above which masses planets are ruled out, from the results of one model, noise and threshold."""
    # Where the limit is fainter than any planet in the evolutionary model's table, the table's lightest is ruled out.
    is_below_table = results["mass_status"].values == "below_table"
    lightest = float(results.get("model_lightest", np.nan))
    masses = np.where(is_below_table, lightest, results["mass_limit"].values)
    limits = _quoted_limits(results["separation_au"].values, masses)
    if not limits:
        return "no planet is ruled out, since no separation has a mass limit"
    (first_separation, first_mass), *further_limits = limits
    phrases = [f"above {first_mass:.3g} Jupiter masses at a projected {first_separation:.3g} au"]
    phrases += [f"above {mass:.3g} at {separation:.3g} au" for separation, mass in further_limits]
    exception = ", apart from any candidate" if results.sizes.get("candidate") else ""
    return f"planets are ruled out {_listed(phrases)}{exception}"


def _first_crossing(semi_major_axes: Array, probabilities: Array) -> float:
    """Return the semi-major axis at which the probability first falls to `_QUOTED_PROBABILITY`, or else the last.

    Both arrays start at the peak of the probability, and lead away from it.
    """
    falling = np.minimum.accumulate(probabilities)  # a later rise does not count
    # The signs are changed because np.interp needs ascending values.
    log_axis = np.interp(-_QUOTED_PROBABILITY, -falling, np.log(semi_major_axes))
    return float(np.exp(log_axis))


def _quoted_orbits(semi_major_axes: Array, probabilities: Array) -> tuple[float, float]:
    """Return the semi-major axes on either side of the peak at which the probability falls to `_QUOTED_PROBABILITY`."""
    peak = int(probabilities.argmax())
    inner = _first_crossing(semi_major_axes[peak::-1], probabilities[peak::-1])
    outer = _first_crossing(semi_major_axes[peak:], probabilities[peak:])
    return inner, outer


def _orbits_sentence(results: xr.Dataset) -> str:
    """Say on which orbits a planet would probably have been found, from the results of one model, noise and threshold.

    The planet has the lightest round mass whose probability peaks high enough, or else the map's heaviest mass.
    """
    masses = results["mass"].values
    probabilities = results["detection_probability"].values  # (mass, semi_major_axis)
    if not (probabilities > 0).any():
        return ""
    needed_peak = max(_LEAST_PEAK, _FRACTION_OF_HIGHEST * probabilities.max())
    lightest, heaviest = masses[0], masses[-1]
    round_masses = [mass for mass in _ROUND_MASSES if lightest <= mass < heaviest]
    for mass in [*round_masses, heaviest]:
        by_orbit = np.array([np.interp(np.log(mass), np.log(masses), by_mass) for by_mass in probabilities.T])
        opening = f" A planet of {mass:.3g} Jupiter masses would have been found with a chance of"
        if by_orbit.max() >= needed_peak:
            inner, outer = _quoted_orbits(results["semi_major_axis"].values, by_orbit)
            return f"{opening} {_QUOTED_PROBABILITY:.0%} or more on orbits of {inner:.3g} to {outer:.3g} au."
    return f"{opening} at most {by_orbit.max():.0%} on any orbit."


def ruled_out(results: xr.Dataset) -> list[str]:
    """Return a text for each evolutionary model, with its mass limits and the orbits on which a planet is detectable.

    The texts are for the highest threshold.
    """
    noise = quoted_noise(results, "detection_probability")
    sigma = float(results["sigma"][-1])
    texts = []
    for name in results["model"].values.tolist():
        selected = results.sel(model=name, noise=noise, sigma=sigma)
        conditions = f"By the model {name} at {ages_text(results)}, and at {sigma:g} sigma under {noise} noise"
        texts.append(f"{conditions}, {_limits_clause(selected)}.{_orbits_sentence(selected)}")
    return texts
