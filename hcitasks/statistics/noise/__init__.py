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


def _parse(text: str) -> tuple[str, tuple[float, ...]]:
    """Split a text such as "Student-t(df=5)" into a canonical name and its shape parameters."""
    match = re.fullmatch(r"\s*([^()]+?)\s*(?:\((.*)\))?\s*", text.lower())
    try:
        if match:
            name = re.sub(r"[ -]", "_", match[1].replace("'", ""))
            shapes = [float(part.split("=")[-1]) for part in (match[2] or "").split(",") if part.strip()]
            return _ALIASES.get(name, name), tuple(shapes)
    except ValueError:
        pass
    raise InputError(f'Cannot read the noise model {text!r}. Write a name, such as "laplace" or "t(5)".')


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
    return Family(family(*shapes), f"{name}({', '.join(f'{v:g}' for v in shapes)})" if shapes else name)


def frozen(distribution: Distribution) -> Distribution:
    """Give any continuous scipy.stats distribution the methods of a frozen one, and refuse anything else."""
    if hasattr(distribution, "icdf"):  # SciPy's newer classes, such as stats.Normal()
        d = distribution
        methods = {"logpdf": d.logpdf, "logsf": d.logccdf, "logcdf": d.logcdf, "support": d.support}
        return SimpleNamespace(
            **methods,
            ppf=lambda p: d.icdf(np.array(p)),
            rvs=lambda size, random_state: d.sample(size, rng=random_state),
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
    return Family(frozen(distribution), str(getattr(getattr(distribution, "dist", distribution), "name", "custom")))


def portable(noise: Noise) -> Noise:
    """Return a noise model's canonical name, or the distribution itself if no name describes it."""
    if isinstance(noise, str):
        return MEASURED if _parse(noise) == (MEASURED, ()) else _named(*_parse(noise)).name
    from scipy import stats

    frozen(noise)
    family = noise.dist if hasattr(noise, "dist") else noise
    if not isinstance(getattr(stats, str(getattr(family, "name", "")), None), type(family)):
        return noise
    given = dict(zip((family.shapes or "").split(", "), getattr(noise, "args", ()), strict=False))
    given |= getattr(noise, "kwds", {})
    shapes = tuple(float(given[shape]) for shape in (family.shapes or "").split(", ") if shape)
    return _named(_ALIASES.get(family.name, family.name), shapes).name


def noise_model(noise: Noise) -> NoiseModel:
    """Return the model for a name such as "laplace" or "t(5)", or for a scipy.stats distribution."""
    noise = portable(noise)
    return _named(*_parse(noise)) if isinstance(noise, str) else _custom(noise)
