"""What a run will need, and the chunks that follow from it.

The figures are estimates, fitted to the benchmark's jobs on one core. They decide chunks and refusals,
never a result.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ..reductions.scene import Reduction

DIMS = ("n_components", "contrast", "separation", "position_angle")

_SHORTEST_TASK, _LONGEST_TASK = (0.2, 60.0)  # seconds: above the scheduler's cost, below what a lost worker may waste


@dataclass(frozen=True)
class Cost:
    memory: float  # bytes on one worker
    setup: float  # seconds before the first planet
    per_planet: float  # seconds, all counts


def estimate_cost(frames: int, side: int, counts: int, reduction: Reduction) -> Cost:
    pixels = side**2
    samples = frames * pixels
    rank = min(frames, pixels)
    base = 3e8
    if (reduction.algorithm, reduction.engine, reduction.combine) == ("pca", "fast", "mean"):
        memory = 4 * samples + rank * max(36 * pixels, 21 * pixels + 32 * rank if frames <= pixels else 44 * pixels)
        setup = 0.1 + 4e-11 * samples * rank + 1.6e-10 * rank**3 + 5e-8 * rank * pixels
        return Cost(base + memory, setup, 1e-3 + 8e-7 * pixels + 6e-10 * rank * pixels * (2 + counts))
    decomposition = 3e-11 * samples * rank * (8 if reduction.engine == "direct" else 1)
    if reduction.algorithm == "annular":
        decomposition = 1e-9 * frames * side * min(frames, 200) ** 2 * (100 if reduction.engine == "direct" else 5)
    elif reduction.algorithm in ("cadi", "rdi"):
        decomposition = 1e-8 * samples
    derotation = samples * counts * (7e-8 if reduction.engine == "direct" else 3e-8)
    return Cost(
        base + (56 + 4 * counts) * samples + 32 * rank**2 + min(60 * counts * samples, 2**29),
        decomposition,
        decomposition + derotation,
    )


def default_chunks(sizes: Mapping[str, int], side: int, cost: Cost, workers: int, memory: float) -> dict[str, int]:
    """All counts and contrasts of one position share a task, since they share most of their work.

    That is cut down if a task would be too big or too long, or if workers would stand idle, and it is
    widened over position angles if a task would be too short to be worth scheduling.
    """
    chunks = {**sizes, "separation": 1, "position_angle": 1}
    by_memory = min(memory / 32, 2**27) // (4 * side**2 * sizes["n_components"])
    pieces = math.ceil(sizes["contrast"] / max(min(by_memory, _LONGEST_TASK // cost.per_planet), 1))
    chunks["contrast"] = math.ceil(sizes["contrast"] / pieces)

    def tasks() -> int:
        return math.prod(math.ceil(sizes[dim] / chunks[dim]) for dim in DIMS)

    for dim in ("contrast", "n_components"):
        while tasks() < workers and chunks[dim] > 1:
            chunks[dim] -= 1
    wider = min(
        _SHORTEST_TASK / (cost.per_planet * chunks["contrast"]), tasks() / (4 * workers), by_memory / chunks["contrast"]
    )
    chunks["position_angle"] = math.ceil(
        sizes["position_angle"] / math.ceil(sizes["position_angle"] / max(int(wider), 1))
    )
    return chunks
