"""This module holds the terms in which algorithms estimate their time and memory, and the factors common to them.

The factors are fitted to the benchmark's jobs on one core. `make bench ARGS=costs` tests them for each algorithm.
They decide chunks, refusals and whether rings or whole images are kept, and never a number beyond rounding.
"""

from dataclasses import dataclass

from .scene import Reduction

GRAM_SECONDS = 3e-11  # for one multiplication in the product of a cube with itself
PASS_SECONDS = 1e-8  # for one sample, which is a pixel of a frame, in one plain pass over a cube
_DEROTATION_SECONDS = {"fast": 3e-8, "direct": 7e-8}  # for one sample
_SVD_OVER_GRAM = 8  # how much longer the direct engine takes to decompose
_RING_SECONDS = 1.2e-10  # for one multiplication while images are mixed on a ring
_RING_START_SECONDS = 3e-3  # for each planet, however small its ring
_RING_SAMPLING = 30  # the multiplications that reading the spline once is worth
_DEROTATION_BYTES = 60  # for a sample of each residual
_MOST_DEROTATION_BYTES = 2**29  # the limit of one batch of the combiner


@dataclass(frozen=True)
class Size:
    """A Size holds what the cost of a reduction depends on."""

    frames: int
    side: int  # px
    n_residuals: int  # for each planet: one for each number of components
    ring: float | None = None  # the pixels of a planet's ring, if no more of its residual is made

    @property
    def pixels(self) -> int:
        return self.side**2

    @property
    def samples(self) -> int:
        return self.frames * self.pixels

    @property
    def rank(self) -> int:
        return min(self.frames, self.pixels)


@dataclass(frozen=True, kw_only=True)
class Work:
    """Work is an algorithm's estimate for one cube."""

    memory: float  # bytes, at the peak
    kept: float = 0  # bytes that stay while other channels are worked on
    setup: float  # seconds before the first planet
    per_planet: float  # seconds, for all numbers of components
    planet_free: float  # seconds for the whole planet-free residual


def decomposition_seconds(size: Size, reduction: Reduction) -> float:
    """Estimate the time that one PCA of the whole cube takes."""
    seconds = GRAM_SECONDS * size.samples * size.rank
    return seconds * _SVD_OVER_GRAM if reduction.engine == "direct" else seconds


def framewise(
    size: Size,
    reduction: Reduction,
    subtraction: float,
    *,
    copies: float = 7,
    more_bytes: float = 0,
    sets_on_ring: float = 1,
) -> Work:
    """Estimate an algorithm that takes ``subtraction`` seconds for a cube, whose frames are then all derotated.

    It holds ``copies`` of the cube as float64, and ``more_bytes``. On a ring it mixes ``sets_on_ring`` sets of images.
    """
    whole_seconds = subtraction + size.samples * size.n_residuals * _DEROTATION_SECONDS[reduction.engine]
    planet_seconds = whole_seconds
    if size.ring:
        per_pixel = size.frames * (size.frames + _RING_SAMPLING)
        multiplications = per_pixel * size.ring * (1 + size.n_residuals) * sets_on_ring
        mixing_seconds = _RING_SECONDS * multiplications
        if reduction.combine == "median":
            mixing_seconds *= 2
        planet_seconds = min(whole_seconds, _RING_START_SECONDS + mixing_seconds)
    cube_bytes = (8 * copies + 4 * size.n_residuals) * size.samples  # with a float32 cube for each residual
    eigenvector_bytes = 4 * 8 * size.rank**2  # the Gram matrix, its vectors, and LAPACK's room for them
    batch_bytes = min(_DEROTATION_BYTES * size.n_residuals * size.samples, _MOST_DEROTATION_BYTES)
    return Work(
        memory=cube_bytes + eigenvector_bytes + batch_bytes + more_bytes,
        kept=16 * size.samples,
        setup=subtraction,
        per_planet=planet_seconds,
        planet_free=whole_seconds,
    )


def as_textbook_pca(size: Size, reduction: Reduction) -> Work:
    """Estimate an algorithm that decomposes the cube anew for each planet, and makes whole images."""
    return framewise(size, reduction, decomposition_seconds(size, reduction))


def as_one_pass(size: Size, reduction: Reduction) -> Work:
    """Estimate an algorithm that subtracts a model which is quick to make."""
    return framewise(size, reduction, PASS_SECONDS * size.samples)
