"""Your own algorithm is a plain function. These show the three things that it may return.

A "count" below is a number of principal components.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def textbook_pca(cube: NDArray[Any], angles: NDArray[Any], n_components: int) -> NDArray[Any]:
    """Returns residual frames, which hcitasks derotates and combines. It is called once for each count."""
    data = (cube - cube.mean(axis=0)).reshape(len(cube), -1)
    components = np.linalg.svd(data, full_matrices=False)[2][:n_components]
    return (data - data @ components.T @ components).reshape(cube.shape)


def vip_pca(cube: NDArray[Any], angles: NDArray[Any], components: list[int], collapse: str = "mean") -> NDArray[Any]:
    """Returns a finished residual for each count. It needs `pip install vip-hci`, and odd frames."""
    from vip_hci.psfsub import pca

    options = {"scaling": "temp-mean", "imlib": "skimage", "interpolation": "bicubic", "verbose": False}
    return np.array([pca(cube, angles, ncomp=count, collapse=collapse, **options) for count in components])


def vip_paco(cube: NDArray[Any], angles: NDArray[Any], psf: NDArray[Any], fwhm: float) -> NDArray[Any]:
    """Returns PACO's signal-to-noise map, so paco.toml sets detection_map. It takes minutes for each planet."""
    from vip_hci.invprob.paco import FastPACO

    # VIP's PACO rotates about N/2, so odd-sized frames get one more row and column before their first.
    even = np.pad(cube, ((0, 0), (1, 0), (1, 0)), mode="reflect")
    return FastPACO(even, angles, psf, fwhm=fwhm).run()[0][1:, 1:]
