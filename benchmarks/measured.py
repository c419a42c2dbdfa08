"""The measured noise against the truth, which is counted on fresh sequences."""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import noises
import numpy as np
from harness import TUTORIAL, run, simulated
from noises import FWHM
from scipy import stats

import hcitasks as hci
from hcitasks.graphs.calibration_graph import calibration_of
from hcitasks.imaging.blas import one_thread
from hcitasks.statistics import null_tests
from hcitasks.statistics.calibration import Calibration
from hcitasks.statistics.t_statistic import Measurement

HOW = Measurement(FWHM)
SEPARATIONS = np.arange(4, 19) / 2
TESTS = int(os.environ.get("NULL_TESTS", "500000"))  # of each kind
FITS = 30


@one_thread()
def _truth(kind, seeds):
    """Per ring, the Gaussian significances of tests on true residuals."""
    residuals = np.concatenate([noises.images(noises.sequence(kind, seed), nulls=False)[0] for seed in seeds])
    return [sigma.ravel() for sigma, _ in null_tests.tested(residuals, SEPARATIONS * FWHM, HOW)]


@one_thread()
def _fit(kind, seed):
    return Calibration(null_tests.count(*noises.images(noises.sequence(kind, 10**6 + seed)), [], HOW))


def _share(truth, thresholds):
    return sum(np.sum(ring > at) for ring, at in zip(truth, thresholds, strict=True)) / sum(map(len, truth))


def _error(truth, fit, sigma, promise):
    """By how many mag the limits at a fit's threshold of ``sigma`` are deeper than the true ones for a ``promise``."""
    sizes = [fit.n(s) for s in SEPARATIONS]
    t = hci.required_t(np.array([fit.required(np.array(sigma), s)[0] for s in SEPARATIONS]), np.array(sizes))
    tried = np.linspace(-1, 1, 41)
    shares = [_share(truth, hci.significance(t * 10 ** (0.4 * mag), np.array(sizes))) for mag in tried]
    return np.interp(-np.log(stats.norm.sf(promise)), -np.log(np.maximum(shares, 1e-9)), tried)


def measured(root, python):
    sequences = np.arange(-(-TESTS // int(np.sum(2 * np.pi * SEPARATIONS))))
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        for kind in noises.KINDS:
            parts = pool.map(partial(_truth, kind), np.array_split(sequences, -(-len(sequences) // 25)))
            truth = [np.concatenate(ring) for ring in zip(*parts, strict=True)]
            fits = list(pool.map(partial(_fit, kind), range(FITS)))
            assumed, ours = [], []
            for sigma in (3.0, 4.0):
                assumed.append(_share(truth, np.full(len(truth), sigma)) / stats.norm.sf(sigma))
                shares = [_share(truth, [fit.required(np.array(sigma), s)[0] for s in SEPARATIONS]) for fit in fits]
                ours.append(np.mean(shares) / stats.norm.sf(sigma))
            result = "{:.2f} and {:.1f}; Gaussian {:.1f} and {:.0f}".format(*ours, *assumed)
            name = f"{kind}, {sum(map(len, truth)):,} tests"
            met = 0.6 <= ours[0] <= 1.6 and ours[1] <= 3
            yield f"{name}: false alarms over promised at 3 and 4 sigma", result, "0.6 to 1.6; at most 3", met
            error = np.mean([_error(truth, fit, 3.5, 3.5) for fit in fits])
            yield f"{kind}: 3.5 sigma limit less the true one", f"{error:+.2f} mag", "0.1", abs(error) <= 0.1
            ends = [fit.interval(np.array([3.5]), 5)[0, 0] for fit in fits]
            errors = [[_error(truth, fit, end, 3.5) for end in pair] for fit, pair in zip(fits, ends, strict=True)]
            held = np.mean([faint >= 0 >= bright for faint, bright in errors])
            yield f"{kind}: sequences whose 90% interval holds it", f"{held:.0%}", "80%", held >= 0.8


def measured_cost(root, python):
    folder = simulated(root, 594)
    plain, counted = (
        run(folder, TUTORIAL, repeats=3, noise=n).seconds for n in (None, ["gaussian", "laplace", "measured"])
    )
    extra = counted / plain - 1
    yield (
        "Tutorial job, extra time for measured noise",
        f"{counted:.1f} s and {plain:.1f} s: {extra:.0%}",
        "20%",
        extra <= 0.2,
    )


def best_count(root, python):
    """Six angles choose the count, and thirty others judge it."""
    flattery = []
    for seed in range(8):
        observation = hci.observation(**hci.simulate(60, 65, seed=seed))
        grid = {"separations": [2, 3, 4, 5, 6], "contrasts": list(np.arange(6, 14, 0.75)), "position_angles": 36}
        residuals = hci.reduce(observation, components=[5, 10, 20], **grid)[
            ["planet_residual", "residual", "psf"]
        ].compute()
        six = np.arange(36) % 6 == 0
        few, rest = (
            hci.contrast_grid(residuals.isel(position_angle=some), noise="gaussian", sigma=5).compute()
            for some in (six, ~six)
        )
        # The counts' mean takes out what the two sets of angles differ by anyway.
        gain, true = (r["grid_limit"] - r["grid_limit"].mean("n_components") for r in (few, rest))
        chosen = few["n_components"] == few["best_n_components"]
        held = few["best_limit"] - few["held_out_limit"]
        flattery.append([float((gain - true).where(chosen).mean()), float(held.mean())])
    mean, error = np.mean(flattery, axis=0), stats.sem(flattery)
    yield (
        "best_limit is flattered by, with six angles and three counts",
        f"{mean[0]:.3f} +- {error[0]:.3f} mag",
        "",
        True,
    )
    yield "best_limit less held_out_limit", f"{mean[1]:.3f} +- {error[1]:.3f} mag", "", True


def planet_left_in(root, python):
    """At 4 FWHM, and the 5 sigma threshold at 8."""

    def needed(seed, *planets):
        residuals = hci.reduce(hci.observation(**hci.simulate(40, 85, planets=planets, seed=seed)), components=[5])
        gaussian = calibration_of(hci.search(residuals, noise="measured")).required(np.array(5.0), 8)[0]
        return 2.5 * np.log10(hci.required_t(gaussian, 48))

    clean = [needed(seed) for seed in range(6)]
    for contrast in (3, 6, 8, 9.5):
        moves = np.array([needed(seed, (4, 60, contrast)) for seed in range(6)]) - clean
        result = f"{moves.mean():+.2f} mag on average, {np.sqrt(np.mean(moves**2)):.2f} rms"
        yield f"A {contrast} mag planet left in moves the 5 sigma threshold by", result, "0.1", np.mean(moves**2) < 0.01
