"""These are the experiments of Bonse et al. 2023 on an observation. Each returns a figure and its result as text.

An experiment's docstring is the title of its section on the page.
"""

from dataclasses import dataclass

import dask
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from noise_experiments import NOISES

import hcitasks as hci


@dataclass
class Study:
    observation: xr.Dataset
    count: int
    limits: xr.Dataset
    noise: dict[str, xr.Dataset]


def study(observation: xr.Dataset, step: float) -> Study:
    """Compute the paper's grid, from 1 to 8 FWHM and 5 to 11 mag with 30 components, as far as the data allow."""
    count = min(30, observation.sizes["time"] // 2)
    outermost = min(8, (observation.sizes["x"] / 2 - 2) / observation.attrs["fwhm"])
    separations, contrasts = ({"start": a, "stop": b, "step": step} for a, b in ((1, outermost), (5, 11)))
    residuals = hci.reduce(observation, separations=separations, contrasts=contrasts, components=count)
    parts = dask.compute(hci.contrast_grid(residuals), hci.contrast_curve(residuals, rotations=360))
    annuli = [2, min(4, outermost), min(6, outermost), outermost]
    noise = {"PCA": residuals, "classical ADI": hci.reduce(observation, algorithm="cadi")}
    noise = {name: hci.diagnose(value, separations=annuli).isel(n_components=0) for name, value in noise.items()}
    return Study(observation, count, xr.merge(parts).isel(n_components=0), noise)


def _mesh(values: xr.DataArray, label: str, **scale: float) -> Figure:
    figure = Figure((10, 4), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(
        axes.pcolormesh(values["separation"], values["contrast"], values, edgecolors="face", **scale), label=label
    )
    axes.set(xlabel="Separation (FWHM)", ylabel="Contrast (mag)", ylim=axes.get_ylim()[::-1])
    return figure


def placement(data: Study) -> tuple[Figure, str]:
    """Rotating the noise positions"""
    figure = Figure((10, 3.2), layout="constrained")
    found = []
    for axes, separation in zip(figure.subplots(1, 2), (2, 3), strict=True):
        limit = data.limits["analytic_limit"].sel(noise="gaussian", sigma=3, separation=separation)
        contrast = round(float(limit.fillna(6)) - 0.75, 1)
        residuals = hci.reduce(
            data.observation, separations=separation, contrasts=contrast, position_angles=[60], components=data.count
        )
        image = residuals["planet_residual"].squeeze().values
        test = hci.detect(
            image, separation, 60, fwhm=residuals.attrs["fwhm"], photometry="aperture", noise="gaussian", rotations=90
        ).squeeze()
        axes.plot(np.arange(90) / 90, test["placement_t"], color="#D55E00", label="T")
        axes.plot(
            np.arange(90) / 90, test["placement_significance"], "--", color="#0072B2", label="significance (sigma)"
        )
        axes.set(title=f"{contrast} mag at {separation} FWHM", xlabel="Turn of the ring (spacings)")
        found.append(
            f"{float(test['significance_min']):.1f} to {float(test['significance_max']):.1f} sigma at {separation} FWHM"
        )
    axes.legend()
    return figure, f"Where the noise apertures happen to lie moves one planet from {', and another from '.join(found)}."


def grid(data: Study) -> tuple[Figure, str]:
    """The contrast grid, with the analytic curve over it"""
    gaussian = data.limits.sel(noise="gaussian")
    figure = _mesh(gaussian["significance"], "Significance (sigma)", vmin=0, vmax=8)
    five = gaussian.sel(sigma=5)
    axes, x = figure.axes[0], gaussian["separation"]
    axes.plot(x, five["grid_limit"], "k.-", label="5 sigma")
    axes.plot(x, gaussian["grid_limit"].sel(sigma=3), "k.--", label="3 sigma")
    axes.plot(x, five["analytic_limit"], "D", color="#D55E00", markeredgecolor="white", label="analytic, 5 sigma")
    axes.legend(loc="upper right")
    never = ", ".join(f"{s:g}" for s in x.values[five["grid_status"].values == "never_detected"]) or "no"
    gap = abs(five["analytic_limit"] - five["grid_limit"]).to_series().median()
    return (
        figure,
        f"With {data.count} components, no planet reaches 5 sigma at {never} FWHM. "
        f"Elsewhere the analytic curve is typically within {gap:.2f} mag of the grid.",
    )


def throughput(data: Study) -> tuple[Figure, str]:
    """Throughput"""
    values = data.limits["throughput"]
    bright, faint = values.values[[0, -1], -1]
    return _mesh(
        values, "Throughput", vmin=0
    ), f"At the outermost separation it is {faint:.2f} for the faintest planet, and {bright:.2f} for the brightest."


def both_noises(data: Study) -> tuple[Figure, str]:
    """Gaussian beside Laplace limits"""
    figure = Figure((10, 3.6), layout="constrained")
    five = data.limits.sel(sigma=5)
    axes = figure.subplots()
    limit = five["analytic_limit"]
    spread = five["analytic_limit_mad"]
    for noise, colour in NOISES.items():
        axes.plot(five["separation"], limit.sel(noise=noise), color=colour, label=noise.title())
        axes.fill_between(
            five["separation"],
            *((limit + sign * spread).sel(noise=noise) for sign in (-1, 1)),
            color=colour,
            alpha=0.25,
        )
    axes.set(xlabel="Separation (FWHM)", ylabel="Analytic 5 sigma limit (mag)", ylim=axes.get_ylim()[::-1])
    axes.legend()
    cost = (limit.sel(noise="gaussian") - limit.sel(noise="laplace")).sel(separation=slice(2.1, None))
    return figure, f"Beyond 2 FWHM, assuming Laplace noise costs {cost.to_series().median():.2f} mag."


def quantile_plots(data: Study) -> tuple[Figure, str]:
    """Q-Q plots against Gaussian noise"""
    figure = Figure((10, 3.6), layout="constrained")
    for axes, (name, noise) in zip(figure.subplots(1, 2, sharey=True), data.noise.items(), strict=True):
        axes.axline((0, 0), slope=1, color="grey")
        for i, marker in zip(range(noise.sizes["separation"]), "o^sx", strict=False):
            one = noise.sel(noise="gaussian").isel(separation=i)
            axes.plot(
                one["qq_model"],
                one["qq_observed"],
                marker,
                markersize=4,
                label=f"{float(one['separation']):.2g} FWHM: R² = {float(one['qq_r_squared']):.3f}",
            )
        axes.set(title=name, xlabel="Gaussian quantile", ylabel="Quantile of the pixels")
        axes.legend()
    means = (
        f"{float(noise['qq_r_squared'].sel(noise='gaussian').mean()):.3f} with {name}"
        for name, noise in data.noise.items()
    )
    return figure, f"The mean R² is {' and '.join(means)}."


def correlations(data: Study) -> tuple[Figure, str]:
    """Spatial correlation of the noise"""
    figure = Figure((10, 3.2), layout="constrained")
    found = []
    for axes, separation in zip(figure.subplots(1, 2, sharey=True), (2, 6), strict=True):
        for (name, noise), style in zip(data.noise.items(), ("-", "-."), strict=True):
            one = noise.sel(separation=separation, method="nearest")
            lags = noise["lag"] / noise.attrs["fwhm"]
            axes.plot(lags, one["correlation"], style, label=name)
            width = float(one["correlation_width"])
            found.append(
                f"{f'{width:.2f}' if np.isfinite(width) else 'over 5'} "
                f"for {name} at {float(one['separation']):.2g} FWHM"
            )
        axes.plot(lags, one["psf_profile"], "k--", label="PSF")
        axes.set(title=f"{float(one['separation']):.2g} FWHM", xlabel="Distance (FWHM)", ylabel="Correlation")
    axes.legend()
    return figure, f"Its width over the PSF's is {', '.join(found)}."


EXPERIMENTS = (placement, grid, throughput, both_noises, quantile_plots, correlations)
