"""These functions go between the test statistic T and significance. Only `bootstrap` loads Dask and xarray."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, warn
from ..statistics.noise import frozen, noise_model
from ..types import Array, Noise

if TYPE_CHECKING:
    import xarray as xr

#: A number, an array or a DataArray, whichever was given.
Numbers: TypeAlias = Any

_FEWEST_DRAWS = 100
_FEWEST_EXCEEDANCES = 10  # draws above T, below which the bootstrap's graph does not resolve an FPF


def _sizes(n: ArrayLike) -> Array:
    """Return ``n`` as integers, once it is known to hold numbers of noise values."""
    sizes = np.asarray(n)
    if sizes.dtype.kind not in "iuf" or not ((sizes >= 2) & (sizes % 1 == 0)).all():
        raise InputError(f"n is the number of noise values, and must be a whole number from 2, not {n!r}.")
    return sizes.astype(int)


def _elementwise(method: Callable[[Array, Array], Array], values: ArrayLike, n: ArrayLike) -> Numbers:
    """Apply a noise model's method to numbers, arrays or DataArrays, and return the same kind."""

    def plain(values: ArrayLike, n: ArrayLike) -> Numbers:
        result = method(np.asarray(values), _sizes(n))
        return result[()]  # an array without dimensions becomes a number

    if hasattr(values, "dims") or hasattr(n, "dims"):
        import xarray as xr

        return xr.apply_ufunc(plain, values, n, dask="parallelized", output_dtypes=[float])
    return plain(values, n)


def significance(t: ArrayLike, n: ArrayLike, noise: Noise = "gaussian") -> Numbers:
    """Return the significance of a test statistic.

    This is Equations 2 and 3 of Bonse et al. 2023 for Gaussian noise, and its Equation 9 for any other.

    Parameters
    ----------
    t : float or array
        The test statistic of its Equation 1. It is broadcast against ``n``.
    n : int or array
        The number of noise values, from 2.
    noise : str or distribution, default "gaussian"
        "gaussian", "laplace", a name such as "logistic" or "t(5)", or a continuous scipy.stats distribution, whose
        location and scale do not matter.

    Returns
    -------
    float or array
        The significance in sigma. The false-positive fraction is ``scipy.stats.norm.sf`` of it.

    Raises
    ------
    InputError
        If ``n`` is no whole number from 2, or the noise model is unknown.

    Examples
    --------
    >>> import hcitasks as hci
    >>> round(float(hci.significance(t=2.28, n=10)), 2)
    1.97
    """
    return _elementwise(noise_model(noise).significance, t, n)


def required_t(sigma: ArrayLike, n: ArrayLike, noise: Noise = "gaussian") -> Numbers:
    """Return the test statistic that a detection needs.

    This is Equation B2 of Bonse et al. 2023, and the inverse of `significance`.

    Parameters
    ----------
    sigma : float or array
        The threshold in sigma. It is broadcast against ``n``.
    n : int or array
        The number of noise values, from 2.
    noise : str or distribution, default "gaussian"
        "gaussian", "laplace", a name such as "logistic" or "t(5)", or a continuous scipy.stats distribution, whose
        location and scale do not matter.

    Returns
    -------
    float or array
        The T that reaches the threshold.

    Raises
    ------
    InputError
        If ``n`` is no whole number from 2, or the noise model is unknown.

    Examples
    --------
    >>> import hcitasks as hci
    >>> hci.required_t(sigma=5, n=[11, 61]).round(1).tolist()
    [11.2, 5.6]
    """
    return _elementwise(noise_model(noise).required_t, sigma, n)


def _scipy_family(name: str) -> Any:
    """Return the scipy.stats family or frozen distribution that a name such as "laplace" or "t(5)" stands for."""
    from scipy import stats

    scipy_name = "norm" if name.lower() == "gaussian" else name.lower()
    family = getattr(stats, scipy_name, None)
    if family:
        return family
    model = noise_model(name)
    distribution = getattr(model, "distribution", None)
    if distribution:
        return distribution
    return stats.norm if model.name == "gaussian" else stats.laplace


def _unfrozen(family: Any) -> tuple[Any, dict[str, float]]:
    """Return the family of a distribution that may be frozen, and the keywords that hold its shape in a fit."""
    if not hasattr(family, "dist"):
        return family, {}
    shape_names = (family.dist.shapes or "").split(", ")
    # A location and a scale may follow the shapes among its arguments.
    shapes = dict(zip(shape_names, family.args, strict=False)) | family.kwds
    return family.dist, {f"f{name}": shapes[name] for name in shape_names if name}


def bootstrap(
    t: ArrayLike, sample: ArrayLike, family: Noise = "laplace", *, draws: int = 10**6, seed: int = 0
) -> "xr.Dataset":
    """Find the false-positive fraction of a test statistic by the explicit parametric bootstrap.

    This is Section 5.1 and Equation 4 of Bonse et al. 2023. A family is fitted to the noise values by maximum
    likelihood, and the experiment is repeated with values drawn from that fit, in Dask chunks of bounded memory.

    Parameters
    ----------
    t : float or array
        The test statistics.
    sample : array
        The noise values, in any unit.
    family : str or distribution, default "laplace"
        A scipy.stats family or its name, whose shape is fitted too, or a frozen one, whose shape is held.
    draws : int, default 1000000
        How often the experiment is repeated.
    seed : int, default 0
        The seed of the draws.

    Returns
    -------
    xarray.Dataset
        Along ``t``: ``fpf``, its Monte Carlo error ``fpf_error``, ``significance`` in sigma, ``exceedances`` and
        ``resolved``. Where fewer than ten draws exceed T, it warns, ``resolved`` is false and ``fpf`` is
        ``10 / draws``, never 0.

    Raises
    ------
    InputError
        If the sample lacks two different finite values, the family cannot be fitted, or the draws are too few.

    Examples
    --------
    >>> import hcitasks as hci
    >>> result = hci.bootstrap(t=0, sample=[-1.2, 0.3, 0.8, -0.1, 2.0], draws=20_000)
    >>> round(result["fpf"].item(), 1)
    0.5
    """
    from ..graphs.bootstrap_graph import bootstrap as graph

    sample = np.asarray(sample, float).ravel()
    t = np.atleast_1d(np.asarray(t, float)).ravel()
    if len(sample) < 2 or not np.isfinite(sample).all() or not np.ptp(sample):
        raise InputError("sample must hold at least two different finite noise values. Leave out the NaNs.")
    if draws < _FEWEST_DRAWS or seed < 0 or np.isnan(t).any():
        raise InputError(f"draws must be {_FEWEST_DRAWS} or more, seed not negative, and t not NaN.")
    if isinstance(family, str):
        family = _scipy_family(family)
    family, held = _unfrozen(family)
    if not hasattr(family, "fit"):
        raise InputError(
            f"{family!r} has no maximum-likelihood fit. "
            "Give a continuous scipy.stats family, such as scipy.stats.laplace."
        )
    parameters = family.fit(sample, **held)
    fitted = frozen(family(*parameters))
    result = graph(fitted, len(sample), t, int(draws), seed).compute()
    result.attrs |= {"family": str(family.name), "parameters": np.array(parameters, float)}
    if not result["resolved"].all():
        unresolved = result["t"].values[~result["resolved"].values]
        smallest_fpf = _FEWEST_EXCEEDANCES / draws
        note = (
            f"{draws:,} draws cannot resolve an FPF below {smallest_fpf:.2g}, "
            f"as that of T = {unresolved.min():.4g} is. Draw more, or use significance()."
        )
        warn([note])
    return result
