"""This package finds noise models by name. A new one is a `NoiseModel` in a file of its own, listed in `MODELS`."""

import re
from functools import cache, lru_cache
from types import SimpleNamespace

import numpy as np

from ...errors import InputError, did_you_mean
from ...types import Distribution, Noise
from .family import Family
from .gaussian import Gaussian
from .laplace import Laplace
from .model import NoiseModel

#: The models that have an implementation of their own, by name. Any other distribution becomes a `Family`.
MODELS: dict[str, NoiseModel] = {model.name: model for model in (Gaussian(), Laplace())}
#: The name of the noise that is counted in the data. It is not in `MODELS`: `statistics.calibration` makes it.
MEASURED = "measured"
#: Other spellings that people and scipy.stats use, and the names that they stand for.
_ALIASES = {"normal": "gaussian", "norm": "gaussian", "gauss": "gaussian", "laplacian": "laplace"}
_ALIASES |= dict.fromkeys(("student", "student_t", "students_t", "studentt"), "t")


#: A name, and optionally its parameters in brackets.
_NAME_AND_PARAMETERS = r"\s*(?P<name>[^()]+?)\s*(?:\((?P<parameters>.*)\))?\s*"


def _parse(text: str) -> tuple[str, tuple[float, ...]]:
    """Split a text such as "Student-t(df=5)" into a canonical name and its shape parameters."""
    unreadable = InputError(f'Cannot read the noise model {text!r}. Write a name, such as "laplace" or "t(5)".')
    match = re.fullmatch(_NAME_AND_PARAMETERS, text.lower())
    if not match:
        raise unreadable
    name = re.sub(r"[ -]", "_", match["name"].replace("'", ""))
    parameters = (match["parameters"] or "").split(",")
    shapes = []
    for parameter in parameters:
        if not parameter.strip():
            continue
        _keyword, _, number = parameter.rpartition("=")
        try:
            shapes.append(float(number))
        except ValueError:
            raise unreadable from None
    return _ALIASES.get(name, name), tuple(shapes)


@cache
def _named(name: str, shapes: tuple[float, ...]) -> NoiseModel:
    """Return the model with this canonical name and these shape parameters, or refuse them."""
    if name == MEASURED:
        raise InputError(
            'The noise "measured" is counted in an observation, so it has no thresholds of its own. '
            "List it in a run, or name a distribution here."
        )
    if name in MODELS and not shapes:
        return MODELS[name]
    from scipy import stats

    family = getattr(stats, "norm" if name == "gaussian" else name, None)
    if not isinstance(family, stats.rv_continuous):
        raise InputError(
            f"Unknown noise model {name!r}.{did_you_mean(name, [*MODELS, MEASURED, 'logistic', 'cauchy'])} Use "
            '"gaussian", "laplace", "measured", or a continuous scipy.stats distribution such as "t(5)".'
        )
    if len(shapes) != family.numargs or np.isnan(family.support(*shapes)).any():
        form = f"{name}({family.shapes})" if family.shapes else name
        raise InputError(
            f'The noise model {name!r} has the wrong parameters. Write it as "{form}", with valid numbers.'
        )
    numbers = ", ".join(f"{shape:g}" for shape in shapes)
    full_name = f"{name}({numbers})" if shapes else name
    return Family(family(*shapes), full_name)


def frozen(distribution: Distribution) -> Distribution:
    """Give any continuous scipy.stats distribution the methods of a frozen one, and refuse anything else."""
    if hasattr(distribution, "icdf"):  # SciPy's newer classes, such as stats.Normal()
        return SimpleNamespace(
            logpdf=distribution.logpdf,
            logsf=distribution.logccdf,
            logcdf=distribution.logcdf,
            support=distribution.support,
            ppf=lambda probability: distribution.icdf(np.array(probability)),
            rvs=lambda size, random_state: distribution.sample(size, rng=random_state),
        )
    if not hasattr(distribution, "logpdf"):
        raise InputError(
            f"{distribution!r} is not a noise model. Give a name or a continuous scipy.stats distribution."
        )
    if getattr(distribution, "numargs", 0):
        raise InputError(
            f"The noise model {distribution.name} needs its shape ({distribution.shapes}). Call it with one."
        )
    return distribution


@lru_cache(maxsize=16)
def _custom(distribution: Distribution) -> NoiseModel:
    """Return the model of a distribution that no name describes."""
    family = getattr(distribution, "dist", distribution)  # a frozen distribution keeps its family in ``dist``
    name = str(getattr(family, "name", "custom"))
    return Family(frozen(distribution), name)


def portable(noise: Noise) -> Noise:
    """Return a noise model's canonical name, or the distribution itself if no name describes it.

    ``noise`` is a name or a scipy.stats distribution. T does not depend on a location or a scale, so those are dropped.
    """
    if isinstance(noise, str):
        name, shapes = _parse(noise)
        if name == MEASURED and not shapes:
            return MEASURED
        return _named(name, shapes).name
    from scipy import stats

    frozen(noise)  # refuses what is no distribution
    family: Distribution = getattr(noise, "dist", noise)
    scipy_family = getattr(stats, str(getattr(family, "name", "")), None)
    if not isinstance(scipy_family, type(family)):
        return noise
    shape_names = family.shapes.split(", ") if family.shapes else []
    # A frozen distribution was given its shapes by position or by keyword.
    arguments = dict(zip(shape_names, getattr(noise, "args", ()), strict=False))
    arguments |= getattr(noise, "kwds", {})
    shapes = tuple(float(arguments[shape_name]) for shape_name in shape_names)
    return _named(_ALIASES.get(family.name, family.name), shapes).name


def noise_model(noise: Noise) -> NoiseModel:
    """Return the model for a name such as "laplace" or "t(5)", or for a scipy.stats distribution."""
    noise = portable(noise)
    return _named(*_parse(noise)) if isinstance(noise, str) else _custom(noise)
