"""These experiments of Bonse et al. 2023 need no observation. Each returns a figure and its result as text.

An experiment's docstring is the title of its section on the page.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import hcitasks as hci

NOISES = {"gaussian": "#0072B2", "laplace": "#D55E00"}
SIZES = {11: "2 FWHM", 49: "8 FWHM"}


def counted(t: np.ndarray, n: int, noise: str, draws: int, seed: int = 0) -> np.ndarray:
    """Return the fraction of planet-free experiments, of ``n`` noise values each, that exceed each ``t``.

    T is a pivotal quantity: its distribution does not depend on location or scale, so any sample can be used.
    """
    return hci.bootstrap(t, np.arange(n), noise, draws=draws, seed=seed)["exceedances"].values / draws


def convergence(draws: int) -> tuple[Figure, str]:
    """The bootstrap converges to the t-distribution"""
    figure = Figure((10, 2.8), layout="constrained")
    edges = np.linspace(-5, 5, 41)
    for axes, count in zip(figure.subplots(1, 3, sharey=True), (100, 10_000, draws), strict=True):
        tail = counted(np.append(edges, 2.28), 10, "gaussian", count)
        axes.stairs(-np.diff(tail[:-1]) / np.diff(edges), edges, fill=True, color="#56B4E9", label="bootstrap")
        axes.plot(edges, stats.t.pdf(edges, 9), "k", label="Student's t")
        axes.set(title=f"B = {count:,}: FPF = {tail[-1]:.4f}", xlabel="T")
    figure.axes[0].set_ylabel("Density")
    axes.legend()
    return (
        figure,
        f"T = 2.28 with n = 10 is an FPF of {tail[-1]:.4f} by the bootstrap, and {stats.t.sf(2.28, 9):.4f} exactly.",
    )


def null_distributions(draws: int) -> tuple[Figure, str]:
    """The distribution of T without a planet"""
    figure = Figure((10, 5.5), layout="constrained")
    edges = np.linspace(-12, 12, 97)
    middles = (edges[1:] + edges[:-1]) / 2
    for row, noise in zip(figure.subplots(2, 2, sharex=True, sharey=True), NOISES, strict=True):
        for axes, n in zip(row, SIZES, strict=True):
            axes.stairs(
                -np.diff(counted(edges, n, noise, draws)) / np.diff(edges),
                edges,
                fill=True,
                color="#56B4E9",
                label="bootstrap",
            )
            exact = -np.diff(stats.norm.sf(hci.significance(edges, n, noise))) / np.diff(edges)
            axes.plot(middles, exact, color="#D55E00", linewidth=3, label="integral")
            axes.plot(middles, stats.t.pdf(middles, n - 1), "k", linewidth=1, label="Student's t")
            axes.plot(middles, stats.norm.pdf(middles), "k:", label="normal")
            axes.set(
                yscale="log", ylim=(3 / draws, 1), title=f"{noise.title()} noise, n = {n}", xlabel="T", ylabel="Density"
            )
    figure.axes[1].legend()
    return figure, "Under Laplace noise the tails stay heavier than Student's t, however large n is."


def promised_and_true(draws: int) -> tuple[Figure, str]:
    """Promised against true false-positive fraction"""
    figure = Figure((10, 6.5), layout="constrained")
    promised = np.linspace(1, 5, 9)
    for column, n in zip(figure.subplots(2, 2, sharex=True, sharey=True).T, SIZES, strict=True):
        grid = np.linspace(0, 12, 481)
        lookup = counted(grid, n, "gaussian", draws, seed=1)
        known = lookup >= 10 / draws
        tests = {
            "t-test": (hci.required_t(promised, n), "#0072B2", "o"),
            "Gaussian bootstrap": (
                np.interp(promised, stats.norm.isf(lookup[known]), grid[known], right=np.nan),
                "#009E73",
                "x",
            ),
            "Laplace test": (hci.required_t(promised, n, "laplace"), "#D55E00", "s"),
        }
        thresholds = np.array([t for t, _, _ in tests.values()])
        for axes, noise in zip(column, NOISES, strict=True):
            fooled = counted(np.nan_to_num(thresholds, nan=np.inf), n, noise, draws, seed=2).reshape(thresholds.shape)
            axes.plot([1, 5], [1, 5], "k:")
            for (name, (t, colour, marker)), share in zip(tests.items(), fooled, strict=True):
                axes.plot(promised, hci.significance(t, n, noise), color=colour, linewidth=1)
                axes.plot(
                    promised,
                    stats.norm.isf(np.where(share >= 10 / draws, share, np.nan)),
                    marker,
                    color=colour,
                    fillstyle="none",
                    label=name,
                )
            axes.set(
                title=f"{noise.title()} noise at {SIZES[n]}",
                xlabel="Promised (sigma)",
                ylabel="True (sigma)",
                ylim=(0.5, 7),
            )
    figure.axes[0].legend(title="points: counted; lines: integral")
    true = float(hci.significance(hci.required_t(5, 11), 11, "laplace"))
    return (
        figure,
        f"Laplace noise fools a 5 sigma t-test at n = 11 at an FPF of {stats.norm.sf(true):.1e} ({true:.2f} sigma), "
        f"{stats.norm.sf(true) / stats.norm.sf(5):.0f} times the promise.",
    )


def required_t(draws: int) -> tuple[Figure, str]:
    """The T required for a detection"""
    figure = Figure((10, 3.6), layout="constrained")
    separations = np.arange(1, 15.5, 0.5)
    axes = figure.subplots()
    n = np.floor(2 * np.pi * separations).astype(int) - 1
    for noise, colour in NOISES.items():
        for sigma, style in ((5, "-"), (3, "--")):
            axes.plot(
                separations,
                hci.required_t(sigma, n, noise),
                style,
                color=colour,
                label=f"{noise.title()}, {sigma} sigma",
            )
    axes.set(xlabel="Separation (FWHM)", ylabel="T", ylim=(0, 35))
    axes.legend()
    gaussian, laplace = (hci.required_t(5, [11, 61], noise) for noise in NOISES)
    return (
        figure,
        f"At 2 and 10 FWHM, 5 sigma needs T = {gaussian[0]:.1f} and {gaussian[1]:.1f} under Gaussian noise, "
        f"and {laplace[0]:.1f} and {laplace[1]:.1f} under Laplace noise.",
    )


def shapiro_power(draws: int) -> tuple[Figure, str]:
    """The power of the Shapiro-Wilk test"""
    figure = Figure((10, 3.2), layout="constrained")
    separations = np.arange(1, 9)
    rng = np.random.default_rng(0)
    samples = int(np.clip(draws // 2000, 100, 5000))
    p = {
        noise: np.array([stats.shapiro(draw(size=(samples, int(2 * np.pi * s))), axis=1).pvalue for s in separations])
        for noise, draw in zip(NOISES, (rng.normal, rng.laplace), strict=True)
    }
    for axes, alpha in zip(figure.subplots(1, 2, sharey=True), (0.01, 0.2), strict=True):
        for noise, colour in NOISES.items():
            axes.plot(
                separations, (p[noise] < alpha).mean(axis=1), "o-", color=colour, label=f"{noise.title()} samples"
            )
        axes.set(title=f"p < {alpha}", xlabel="Separation (FWHM)", ylabel="Share rejected", ylim=(0, 1))
    figure.axes[0].legend()
    near, far = (p["laplace"][[1, -1]] < 0.2).mean(axis=1)
    return (
        figure,
        f"Even at p < 0.2 it notices Laplace noise {near:.0%} of the time at 2 FWHM, and {far:.0%} at 8 FWHM.",
    )


EXPERIMENTS = (convergence, null_distributions, promised_and_true, required_t, shapiro_power)
