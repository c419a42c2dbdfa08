"""This module estimates what a whole run will need, from its algorithm's own estimate, and chooses chunks by that."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..reductions import algorithm_of, together_of
from ..reductions.cost import Size
from ..reductions.scene import Reduction
from ..statistics.analysis import Statistics

#: The dimensions along which planets' residuals are laid out.
DIMS = ("n_components", "contrast", "separation", "position_angle")

_SHORTEST_TASK, _LONGEST_TASK = (0.2, 60.0)  # seconds: above the scheduler's cost, below what a lost worker may waste
_SHORTEST_RING_TASK = 20.0  # seconds; longer, since the planets of one ring share much of their work
_FIXED = 4.0  # seconds to start and to write the report
_WORKER_BYTES = 3e8  # of a worker that has only imported its libraries
_SEARCH_SECONDS = 2e-5  # for each pixel of a planet-free residual, for its maps and diagnostics
_CIRCLE = 0.8  # the share of a square residual that holds values, about pi / 4; the rest compresses to nothing
_SMALL_FIELD = 128  # px; below it a ring and its stamp are a large part of the image

# The prices of the limits, fitted to runs of beta Pic with up to 2,001 thresholds. A curve is the limit for one noise
# model, threshold and count. It is made from values: each planet's test, and each aperture of each placed ring.
_VALUE_SECONDS = 5e-8
_PLANET_BYTES, _APERTURE_BYTES = 22, 45
_ROW_SECONDS, _ROW_BYTES = 2e-5, 1000  # for a curve at one separation, which is a row of limits.csv
_ROW_DISK = 250  # bytes in the results, which are compressed


@dataclass(frozen=True)
class Cost:
    """A Cost is the estimated memory, time and storage of a run."""

    memory: float  # bytes on one worker
    setup: float  # seconds before the first planet
    per_planet: float  # seconds, all counts
    planet_free: float  # seconds for its residual, maps and diagnostics
    pixels: float  # that are kept of a residual, on average
    by_rings: bool = False  # whether only each planet's ring and stamp are kept
    finish: float = 0  # seconds after the last planet, for the limits and maps
    finish_disk: float = 0  # bytes that those take

    def seconds(self, planets: int, workers: int) -> float:
        """Estimate the wall time of a run of so many planets."""
        return _FIXED + self.setup + (self.planet_free + planets * self.per_planet) / workers + self.finish

    def with_finish(self, finish: "Finish") -> "Cost":
        """Add the work that follows the reductions. It has the worker's memory to itself."""
        return replace(self, memory=max(self.memory, finish.memory), finish=finish.seconds, finish_disk=finish.disk)


@dataclass(frozen=True)
class Finish:
    """A Finish is the estimated work of turning the planets' tests into limits and maps, in one process."""

    memory: float = 0  # bytes
    seconds: float = 0
    disk: float = 0  # bytes
    keys: str = ""  # of the run file, that this work grows with


def estimate_finish(
    statistics: Statistics, counts: int, separations: Sequence[float], planets: int, stages: Sequence[Finish]
) -> Finish:
    """Estimate the work for the limits at some ``separations`` in FWHM, together with that of the ``stages``."""
    thresholds = len(statistics.noise) * len(statistics.sigma)
    curves = thresholds * counts
    apertures = [2 * math.pi * separation * statistics.measurement.rotations for separation in separations]
    rows = curves * len(separations)
    shared = len(statistics.shares) * rows
    seconds = _VALUE_SECONDS * (curves * (planets + sum(apertures)) + shared) + _ROW_SECONDS * rows
    # The rings are worked on one at a time.
    per_curve = max(_PLANET_BYTES * planets, _APERTURE_BYTES * max(apertures, default=0))
    memory = curves * per_curve + _APERTURE_BYTES * shared + _ROW_BYTES * rows
    return Finish(
        memory=_WORKER_BYTES + max([memory, *(stage.memory for stage in stages)]),
        seconds=seconds + sum(stage.seconds for stage in stages),
        disk=_ROW_DISK * rows + sum(stage.disk for stage in stages),
        keys=", ".join(stage.keys for stage in stages if stage.keys) or "rotations",
    )


def ring_pixels(
    frames: int, side: int, residuals: int, fwhm: float, separation: float, reduction: Reduction
) -> float | None:
    """Return the pixels in a planet's ring and stamp, or None if whole residuals are to be kept.

    Rings are kept if, with the frames that they need, they take less space. ``separation`` is the planets' mean, in px.
    A plug-in's code may go away, and the direct engine is there to be the plain computation, so they keep whole images.
    """
    # The ring and the stamp of `statistics/footprint.py`.
    pixels = 2 * math.pi * separation * (fwhm + 1.5) + (4 * fwhm + 3) ** 2
    can = algorithm_of(reduction).built_in and reduction.engine == "fast" and side >= _SMALL_FIELD
    return pixels if can and residuals * pixels + frames * side**2 < _CIRCLE * residuals * side**2 else None


def estimate_cost(
    frames: int, side: int, counts: int, reduction: Reduction, ring: float | None = None, channels: int = 1
) -> Cost:
    """Estimate a run on ``channels`` of so many ``frames`` each. ``ring`` is what `ring_pixels` gave."""
    size, cubes = Size(frames, side, counts, ring), channels
    if channels > 1 and (together := together_of(reduction, channels)):
        work, cubes = together.cost(replace(size, frames=frames * channels), reduction), 1
    else:
        work = algorithm_of(reduction).cost(size, reduction)
    return Cost(
        memory=_WORKER_BYTES + work.memory + (cubes - 1) * work.kept,
        setup=cubes * work.setup,
        per_planet=cubes * work.per_planet,
        planet_free=work.planet_free + (cubes - 1) * work.per_planet + _SEARCH_SECONDS * size.pixels * counts,
        pixels=ring or _CIRCLE * size.pixels,
        by_rings=ring is not None,
    )


def default_chunks(sizes: Mapping[str, int], cost: Cost, workers: int, memory: float) -> dict[str, int]:
    """Choose the size of a task's block of residuals along each of `DIMS`.

    All counts and contrasts of one position share a task, since they share most of their work. That is cut down if a
    task would be too big or too long, or if workers would stand idle, and it is widened over position angles if a task
    would be too short to be worth scheduling.
    """
    chunks = {**sizes, "separation": 1, "position_angle": 1}
    # The contrasts that fit, at about 5 bytes a pixel, into a 32nd of a worker's memory and into 128 MiB.
    by_memory = min(memory / 32, 2**27) // (5 * cost.pixels * sizes["n_components"])
    pieces = math.ceil(sizes["contrast"] / max(min(by_memory, _LONGEST_TASK // cost.per_planet), 1))
    chunks["contrast"] = math.ceil(sizes["contrast"] / pieces)

    def tasks() -> int:
        return math.prod(math.ceil(sizes[dim] / chunks[dim]) for dim in DIMS)

    for dim in ("contrast", "n_components"):
        while tasks() < workers and chunks[dim] > 1:
            chunks[dim] -= 1
    shortest = _SHORTEST_RING_TASK if cost.by_rings else _SHORTEST_TASK
    wider = min(
        shortest / (cost.per_planet * chunks["contrast"]), tasks() / (4 * workers), by_memory / chunks["contrast"]
    )
    chunks["position_angle"] = math.ceil(
        sizes["position_angle"] / math.ceil(sizes["position_angle"] / max(int(wider), 1))
    )
    return chunks
