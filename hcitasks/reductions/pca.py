"""Full-frame PCA models the star with the principal components of the science frames themselves.

``components`` lists numbers of components in ascending order. ``data`` and residual frames are (frame, flat pixel).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import blas

from ..imaging.patches import Patch
from ..types import Array
from . import asdi
from .algorithm import Algorithm, MultiChannel, Reducer
from .cost import Size, Work, as_textbook_pca, decomposition_seconds, framewise
from .fast import polar
from .fast.accuracy import AccuracyTest
from .fast.components import Components
from .fast.fast_pca import FastPca
from .fast.rings import Mixture, RingReducer
from .framewise import Batched, Direct
from .scene import Reduction, Scene

_STRIP = 2**14  # pixels at a time, which spares a second copy of a wide cube
_CHECKED_IN_REVISION_1 = 20  # the most components for which that revision's polar grid is trusted


def subtract(data: Array, components: Sequence[int]) -> Iterator[Array]:
    """Yield the residual frames by the definition: less the mean frame, then less the leading principal components."""
    data = data - data.mean(axis=0)
    modes = np.linalg.svd(data, full_matrices=False).Vh
    for n_components in components:
        leading = modes[:n_components]
        yield data - (data @ leading.T) @ leading


def subtract_by_gram(data: Array, components: Sequence[int]) -> Iterator[Array]:
    """Yield PCA's residual frames from the smaller of the two Gram matrices, which is several times quicker than SVD.

    It yields the same array each time, changed in place, so use each before asking for the next.
    """
    data = data - data.mean(axis=0)
    n_frames, n_pixels = data.shape
    wide = data if n_frames <= n_pixels else data.T  # a view, so `data` changes with it
    descending = np.linalg.eigh(wide @ wide.T).eigenvectors[:, ::-1]
    leading = np.ascontiguousarray(descending[:, : max(components)])
    del descending
    for _ in _project_out(wide, leading, components):
        yield data


def _subtract_product(data: Array, left: Array, right: Array) -> None:
    """Subtract ``left @ right`` from a contiguous float64 matrix in place, without a second matrix of its size."""
    if not data.flags.f_contiguous:  # BLAS writes in place only in Fortran's order
        data, left, right = data.T, right.T, left.T
    assert data.flags.f_contiguous
    assert data.dtype == float
    if left.size and right.size:
        blas.dgemm(alpha=-1.0, a=left, b=right, beta=1.0, c=data, overwrite_c=True)


def _project_out(data: Array, eigenvectors: Array, components: Sequence[int]) -> Iterator[Array]:
    """Yield ``data`` less its projection on the first n orthonormal columns of ``eigenvectors``, for each n given.

    It works in place, and each step subtracts only the columns that the step before has left.
    """
    coefficients = eigenvectors.T @ data
    for start, stop in pairwise([0, *components]):
        _subtract_product(data, eigenvectors[:, start:stop], coefficients[start:stop])
        yield data


class FramewisePca(RingReducer):
    """FramewisePca derotates every frame, but takes its components from the fast engine's `Components`.

    It needs no more frames than pixels. The residual frames are

        (1 - X X') (Y + f A B)

    ``Y`` is the mean-subtracted cube. A fake planet's frames are its flux ``f`` times a few time series ``A`` times
    images ``B``. ``X`` holds the time series of the leading components, and a prime transposes. Time series are held
    as coordinates in the basis of the planet-free cube's principal time series.
    """

    def __init__(self, decomposition: Components) -> None:
        assert decomposition.basis.from_frames is not None
        self.scene = decomposition.scene
        self.decomposition = decomposition
        self.to_frames = decomposition.basis.from_frames.T  # (frame, coordinate)

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        source = self._planet_frames(separation, position_angle, fluxes, components)
        return self.combiner.combine_planets(source, fluxes, components)

    def _planet_frames(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Iterator[Array]:
        """Yield the residual frames for each flux, and within a flux for each of ``components``, in one array."""
        track = self.decomposition.track(separation, position_angle, fluxes)
        planet_free = self.to_frames @ self.decomposition.basis.images.T  # Y
        planet_images = track.images.whole()  # B
        data = np.empty_like(planet_free) if len(fluxes) > 1 else planet_free  # one flux needs no second cube
        for flux in fluxes:
            data[:] = planet_free
            _subtract_product(data, -flux * self.to_frames @ track.series, planet_images)  # Y + f A B
            leading = self.decomposition.leading(track, flux)[: max(components)]  # X' (component, coordinate)
            yield from _project_out(data, self.to_frames @ leading.T, components)

    def shared_images(self, region: Array) -> list[Patch]:
        """Return the cube's principal images, one for each coordinate, on the pixels of the flat mask ``region``."""
        # As principal images, bright speckles get small weights, and float32 never has to cancel them.
        return [Patch(self.scene.side, np.flatnonzero(region), self.decomposition.basis.images[region].T)]

    def mixture(self, region: Array, track: Patch, fluxes: Sequence[float], components: Sequence[int]) -> Mixture:
        """Return the weights (n_components, flux, frame, image) on the images of the cube, and of a planet's frames."""
        centred = replace(track, values=track.values - track.values.mean(axis=0))
        brightest = max(map(abs, fluxes))
        factored = self.decomposition.factored(self.to_frames.T, centred, brightest)  # A and B
        on_cube = np.empty((len(components), len(fluxes), *self.to_frames.shape))  # 1 - X X', with frames as rows
        for i, flux in enumerate(fluxes):
            leading = self.decomposition.leading(factored, flux)  # X' (component, coordinate)
            series = self.to_frames @ leading.T  # X (frame, component)
            for j, n_components in enumerate(components):
                on_cube[j, i] = self.to_frames - series[:, :n_components] @ leading[:n_components]
        on_planet = on_cube @ factored.series * np.array(fluxes)[:, None, None]  # (1 - X X') f A
        return Mixture(shared=[on_cube], own=[(factored.images, on_planet)])

    def residual_frames(self, cube: Array, chosen: Array, components: Sequence[int]) -> Iterator[Array]:
        """Yield the planet-free residual frames at the indices ``chosen``: the sum of the components that remain."""
        images = self.decomposition.basis.images  # (pixel, coordinate)
        for n_components in components:
            remaining_series = self.to_frames[chosen, n_components:]
            frames = np.empty((len(chosen), len(images)), np.float32)  # half the memory of a wide field's float64
            for start in range(0, len(images), _STRIP):
                strip = slice(start, start + _STRIP)
                frames[:, strip] = remaining_series @ images[strip, n_components:].T
            yield frames


class SplitPca(Reducer):
    """SplitPca uses the reducer ``few`` for up to ``limit`` components, and the reducer ``many`` for more."""

    def __init__(self, few: Reducer, many: Reducer, limit: int) -> None:
        self.scene = few.scene
        self.few = few
        self.many = many
        self.limit = limit

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        low = [n_components for n_components in components if n_components <= self.limit]
        high = [n_components for n_components in components if n_components > self.limit]
        residuals = []
        if low:
            residuals.append(self.few.reduce(separation, position_angle, fluxes, low))
        if high:
            residuals.append(self.many.reduce(separation, position_angle, fluxes, high))
        return np.concatenate(residuals)

    def residual_frames(self, cube: Array, chosen: Array, components: Sequence[int]) -> Iterator[Array]:
        return self.few.residual_frames(cube, chosen, components)


def _on_polar_grid(decomposition: Components, cube: Array, components: Sequence[int]) -> tuple[FastPca | None, int]:
    """Return a reducer on a polar grid and the most components for which it is accurate, or (None, 0).

    The numbers of components are tried from the highest down, and for each the grids from the coarsest.
    """
    scene = decomposition.scene
    # With more components than half the frames, only the cubic spline itself agrees with the cubic spline.
    candidates = [n_components for n_components in components if n_components <= len(cube) / 2]
    for n_components in sorted(candidates, reverse=True):
        trial = AccuracyTest(decomposition, cube, n_components)
        for step in polar.RING_STEPS:
            reducer = FastPca(decomposition, polar.PolarGrid(scene.star, scene.valid, step))
            if trial.passed_by(reducer):
                return reducer, n_components
    return None, 0


def rings_are_quicker(frames: int, side: int) -> bool:
    """Say whether sampling each planet's ring is estimated to beat derotating whole images on the polar grid.

    Both costs are in multiplications, fitted as cost.py says. A ring has about 9 pixels for each px of the side.
    """
    on_ring = frames**2 * (9 * side + 280)  # every frame is mixed from all, on the ring and on a stamp of 280 pixels
    on_grid = side**2 * (1300 + 5 * frames)  # each pixel goes to the grid and back, and meets each frame there
    return on_ring < on_grid


def _allows_polar_grid(reduction: Reduction) -> bool:
    return reduction.engine == "fast" and reduction.combine == "mean"


def _takes_polar_grid(reduction: Reduction, n_frames: int, side: int, *, by_rings: bool) -> bool:
    """Say whether the polar grid is tried. ``by_rings`` means that only each planet's ring will be asked for."""
    if by_rings and rings_are_quicker(n_frames, side):
        return False
    return _allows_polar_grid(reduction)


def prepare(scene: Scene, cube: Array, components: Sequence[int], reference: Array | None) -> Reducer:
    """Choose the quickest accurate route for each number of components: the polar grid, or derotating every frame."""
    if scene.reduction.engine == "direct":
        return Direct(scene, cube, subtract)
    has_few_frames = len(cube) <= scene.side**2
    if scene.reduction.combine == "median" and not has_few_frames:
        return Batched(scene, cube, subtract_by_gram)
    decomposition = Components(scene, cube, components)
    on_grid, limit = None, 0
    if _takes_polar_grid(scene.reduction, len(cube), scene.side, by_rings=scene.by_rings):
        on_grid, limit = _on_polar_grid(decomposition, cube, components)
    if on_grid and limit == max(components):
        return on_grid
    by_frames = FramewisePca(decomposition) if has_few_frames else Batched(scene, cube, subtract_by_gram)
    return SplitPca(on_grid, by_frames, limit) if on_grid else by_frames


def cost(size: Size, reduction: Reduction) -> Work:
    """Estimate the work of the route that `prepare` takes. The factors are fitted as cost.py says."""
    if reduction.engine == "direct":
        return as_textbook_pca(size, reduction)
    if not _takes_polar_grid(reduction, size.frames, size.side, by_rings=bool(size.ring)):
        return framewise(size, reduction, decomposition_seconds(size, reduction), copies=3.5)
    image_values = size.rank * size.pixels  # of the principal images
    # The memory peaks with the images' spectra on the grid, or while the Gram matrix of frames or pixels is solved.
    spectra_bytes = 36 * image_values
    solving_bytes = 21 * image_values + 32 * size.rank**2 if size.frames <= size.pixels else 44 * image_values
    decomposing_seconds = 4e-11 * size.samples * size.rank + 1.6e-10 * size.rank**3
    spectra_seconds = 0.1 + 5e-8 * image_values
    track_seconds = 1e-3 + 8e-7 * size.pixels
    product_seconds = 6e-10 * image_values * (2 + size.n_residuals)
    return Work(
        memory=4 * size.samples + max(spectra_bytes, solving_bytes),
        kept=40 * size.samples,
        setup=decomposing_seconds + spectra_seconds,
        per_planet=track_seconds + product_seconds,
        planet_free=track_seconds + product_seconds,
    )


def _oldest_revision(reduction: Reduction, n_components: int) -> int:
    """Refuse revision 1 for many components on the polar grid, whose accuracy it tested only for few."""
    return 2 if _allows_polar_grid(reduction) and n_components > _CHECKED_IN_REVISION_1 else 1


ALGORITHM = Algorithm(
    prepare=prepare,
    cost=cost,
    multi_channel=MultiChannel(partial(asdi.prepare, subtract), asdi.cost, magnifies=True),
    oldest_revision=_oldest_revision,
)
