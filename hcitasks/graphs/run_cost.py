"""This module estimates what a whole run will need, from its algorithm's own estimate, and chooses chunks by that."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..reductions import algorithm_of, multi_channel_of
from ..reductions.cost import Size
from ..reductions.scene import Reduction
from ..statistics.analysis import Statistics

#: The dimensions along which planets' residuals are laid out.
DIMS = ("n_components", "contrast", "separation", "position_angle")

_SHORTEST_TASK = 0.2  # seconds; well above the scheduler's cost for a task
_LONGEST_TASK = 60.0  # seconds; the most work that a lost worker may waste
_SHORTEST_RING_TASK = 20.0  # seconds; longer, since the planets of one ring share much of their work
_TASKS_PER_WORKER = 4  # that are left when tasks are merged, so that the workers end at about the same time
_BLOCK_PIXEL_BYTES = 5  # a float32, and a margin
_BLOCKS_IN_MEMORY = 32  # a block of residuals takes at most this part of a worker's memory,
_LARGEST_BLOCK = 2**27  # and at most so many bytes
_FIXED_SECONDS = 4.0  # to start and to write the report
_WORKER_BYTES = 3e8  # of a worker that has only imported its libraries
_SEARCH_SECONDS = 2e-5  # for each pixel of a planet-free residual, for its maps and diagnostics
_CIRCLE = 0.8  # the fraction of a square residual that holds values, about pi / 4; the rest compresses to nothing
_SMALL_FIELD = 128  # px; below it a ring and its stamp are a large part of the image

# The costs of the limits, fitted to runs of beta Pic with up to 2,001 thresholds. A curve is the limit for one noise
# model, threshold and number of components. Its values are each planet's test, and each aperture of each placed ring.
_VALUE_SECONDS = 5e-8
_PLANET_BYTES = 22
_APERTURE_BYTES = 45
# A row of limits.csv is one curve at one separation.
_ROW_SECONDS = 2e-5
_ROW_BYTES = 1000
_ROW_DISK = 250  # bytes in the results, which are compressed


@dataclass(frozen=True)
class Cost:
    """A Cost is the estimated memory, time and storage of a run."""

    memory: float  # bytes on one worker
    setup: float  # seconds before the first planet
    per_planet: float  # seconds, for all numbers of components
    planet_free: float  # seconds for its residual, maps and diagnostics
    pixels: float  # that are kept of a residual, on average
    by_rings: bool = False  # whether only each planet's ring and stamp are kept
    finish: float = 0  # seconds after the last planet, for the limits and maps
    finish_disk: float = 0  # bytes that those take

    def seconds(self, planets: int, workers: int) -> float:
        """Estimate the wall time of a run of so many planets."""
        return _FIXED_SECONDS + self.setup + (self.planet_free + planets * self.per_planet) / workers + self.finish

    def with_finish(self, finish: "FinishCost") -> "Cost":
        """Add the work that follows the reductions. It has the worker's memory to itself."""
        return replace(self, memory=max(self.memory, finish.memory), finish=finish.seconds, finish_disk=finish.disk)


@dataclass(frozen=True)
class FinishCost:
    """A Finish is the estimated work of turning the planets' tests into limits and maps, in one process."""

    memory: float = 0  # bytes
    seconds: float = 0
    disk: float = 0  # bytes
    keys: str = ""  # of the run file, that this work grows with


def estimate_finish(
    statistics: Statistics, n_images: int, separations: Sequence[float], planets: int, stages: Sequence[FinishCost]
) -> FinishCost:
    """Estimate the work for the limits at some ``separations`` in FWHM, together with that of the ``stages``.

    Each of the fake ``planets`` has ``n_images`` residuals, one for each number of components.
    """
    thresholds = len(statistics.noise) * len(statistics.sigma)
    curves = thresholds * n_images
    apertures = [2 * math.pi * separation * statistics.measurement.rotations for separation in separations]
    rows = curves * len(separations)
    share_limits = len(statistics.shares) * rows
    values = curves * (planets + sum(apertures)) + share_limits
    seconds = _VALUE_SECONDS * values + _ROW_SECONDS * rows
    # The rings are worked on one at a time.
    bytes_per_curve = max(_PLANET_BYTES * planets, _APERTURE_BYTES * max(apertures, default=0))
    memory = curves * bytes_per_curve + _APERTURE_BYTES * share_limits + _ROW_BYTES * rows
    return FinishCost(
        memory=_WORKER_BYTES + max([memory, *(stage.memory for stage in stages)]),
        seconds=seconds + sum(stage.seconds for stage in stages),
        disk=_ROW_DISK * rows + sum(stage.disk for stage in stages),
        keys=", ".join(stage.keys for stage in stages if stage.keys) or "rotations",
    )


def can_use_rings(side: int, reduction: Reduction) -> bool:
    """Say whether residuals of ``side`` px may be made on rings alone.

    A plug-in's code may go away, and the direct engine is there to be the plain computation, so they make whole images.
    """
    return algorithm_of(reduction).built_in and reduction.engine == "fast" and side >= _SMALL_FIELD


def ring_pixels(
    frames: int, side: int, residuals: int, fwhm: float, separation: float, reduction: Reduction
) -> float | None:
    """Return the pixels in a planet's ring and stamp, or None if whole residuals are to be kept.

    Rings are kept if, with the frames that they need, they take less space. ``separation`` is the planets' mean, in px.
    """
    if not can_use_rings(side, reduction):
        return None
    # The sizes are those of `statistics/footprint.py`.
    ring_width = fwhm + 1.5
    stamp_side = 4 * fwhm + 3
    pixels = 2 * math.pi * separation * ring_width + stamp_side**2
    stored_by_rings = residuals * pixels + frames * side**2
    stored_whole = _CIRCLE * residuals * side**2
    return pixels if stored_by_rings < stored_whole else None


def estimate_cost(
    frames: int, side: int, n_images: int, reduction: Reduction, ring: float | None = None, channels: int = 1
) -> Cost:
    """Estimate a run on ``channels`` of so many ``frames`` each, which are ``side`` px wide.

    A planet has ``n_images`` residuals, one for each number of components. ``ring`` is what `ring_pixels` gave.
    """
    size = Size(frames, side, n_images, ring)
    joint_algorithm = multi_channel_of(reduction, channels) if channels > 1 else None
    if joint_algorithm:  # it reduces all channels as one cube
        cubes = 1
        work = joint_algorithm.cost(replace(size, frames=frames * channels), reduction)
    else:
        cubes = channels
        work = algorithm_of(reduction).cost(size, reduction)
    return Cost(
        memory=_WORKER_BYTES + work.memory + (cubes - 1) * work.kept,
        setup=cubes * work.setup,
        per_planet=cubes * work.per_planet,
        planet_free=work.planet_free + (cubes - 1) * work.per_planet + _SEARCH_SECONDS * size.pixels * n_images,
        pixels=ring or _CIRCLE * size.pixels,
        by_rings=ring is not None,
    )


def _even_chunk(size: int, longest: float) -> int:
    """Return the chunk length that cuts an axis evenly into the fewest pieces of at most ``longest``, or else 1."""
    pieces = math.ceil(size / max(longest, 1))
    return math.ceil(size / pieces)


def default_chunks(sizes: Mapping[str, int], cost: Cost, workers: int, memory: float) -> dict[str, int]:
    """Choose the size of a task's block of residuals along each of `DIMS`.

    All numbers of components and contrasts of one position are in one task, since they share most of their work. That
    is cut down if a task would be too big or too long, or if workers would stand idle, and it is widened over position
    angles if a task would be too short to be worth scheduling. ``memory`` is that of one worker, in bytes.
    """
    chunks = {**sizes, "separation": 1, "position_angle": 1}
    block_bytes = min(memory / _BLOCKS_IN_MEMORY, _LARGEST_BLOCK)
    planet_bytes = _BLOCK_PIXEL_BYTES * cost.pixels * sizes["n_components"]
    planets_by_memory = block_bytes // planet_bytes
    planets_by_time = _LONGEST_TASK // cost.per_planet
    chunks["contrast"] = _even_chunk(sizes["contrast"], min(planets_by_memory, planets_by_time))

    def tasks() -> int:
        return math.prod(math.ceil(sizes[dim] / chunks[dim]) for dim in DIMS)

    for dim in ("contrast", "n_components"):
        while tasks() < workers and chunks[dim] > 1:
            chunks[dim] -= 1
    shortest = _SHORTEST_RING_TASK if cost.by_rings else _SHORTEST_TASK
    angles_by_time = shortest / (cost.per_planet * chunks["contrast"])
    angles_by_workers = tasks() / (_TASKS_PER_WORKER * workers)
    angles_by_memory = planets_by_memory / chunks["contrast"]
    angles = int(min(angles_by_time, angles_by_workers, angles_by_memory))
    chunks["position_angle"] = _even_chunk(sizes["position_angle"], angles)
    return chunks
