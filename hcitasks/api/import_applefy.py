"""This module makes limits and a report from residuals that applefy made."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import numpy as np
import tomli_w
import xarray as xr

from ..clusters.choice import choose_site
from ..errors import InputError, warn
from ..graphs import residual_graph
from ..graphs.observation_graph import digest
from ..graphs.residual_graph import Grid, Layout
from ..graphs.tasks.cells import Group
from ..imaging import geometry
from ..imaging.psf import centred
from ..inputs.applefy import Checkpoint, read_checkpoint
from ..outputs import folder, run_files, store
from ..planning.psf_preparation import prepare_psf
from ..planning.settings import statistics_of
from ..runfile.data_keys import DataTable
from ..runfile.keys import StatisticsTable
from ..running.assembly import Provenance, results_of
from ..schema.scales import Scales
from ..schema.validation import validated, without_required
from ..stages import planned_stages
from ..stages.stage import Request
from ..types import Array, Given, PathName, Record
from .documented import IMPORT_KEYS, with_keys
from .keywords import ImportKeys


class _CheckpointImages:
    """_CheckpointImages stands in for a reduction: it finds each residual in the checkpoint, or else gives NaN.

    applefy's position angles differ from one separation to the next, so most of their union is empty.
    """

    def __init__(self, checkpoint: Checkpoint, side: int) -> None:
        self.checkpoint = checkpoint
        self.valid = geometry.inscribed(side)
        self.radii = np.unique([radius for radius, _, _ in checkpoint.planets])

    def image(self, separation: float, angle: float, n_components: int, contrast: float) -> Array:
        """Return the residual of a fake planet at a separation in px, or at 0 the planet-free one."""
        planet = None
        if separation:
            nearest = np.abs(self.radii - separation).argmin()  # the grid's separations are rounded
            planet = (float(self.radii[nearest]), angle, contrast)
            if planet not in self.checkpoint.planets:
                return np.full(self.valid.shape, np.nan)
        image = self.checkpoint.residual(n_components, planet)
        if image.shape != self.valid.shape:
            raise InputError(
                f"{self.checkpoint.file(n_components, planet)} is {image.shape}, not {self.valid.shape}. "
                "Residuals must be squares of one size."
            )
        return np.where(self.valid & (image != 0), image, np.nan)  # masks are zeros


class _ImportingCache:
    """An _ImportingCache copies what the store lacks from the checkpoint, before a graph is built on it."""

    def __init__(self, kept: store.Store, images: _CheckpointImages) -> None:
        self.kept = kept
        self.images = images

    def has(self, kind: str) -> bool:
        return self.kept.has(kind)

    def slots(self, kind: str, shape: tuple[int, ...], tasks: Sequence[Sequence[Group]]) -> list[store.StoreSlot]:
        """Return the store's slot for each task, with nothing missing. What a checkpoint cannot hold is NaN."""
        for slot in self.kept.slots(kind, shape, tasks):
            groups: list[Group] = list(slot.missing)
            cells = [cell for group in groups for cell in group.cells()]
            if not cells:
                continue
            if kind == "residual":
                slot.save([self.images.image(*cell) for cell in cells])
            else:
                slot.save([np.full(shape, np.nan) for _ in cells])
        self.kept.refresh()
        return self.kept.slots(kind, shape, tasks)


def _grid_of(checkpoint: Checkpoint, fwhm: float) -> Grid:
    """Return the smallest grid that holds every fake planet of a checkpoint. ``fwhm`` is in px."""
    radii, angles, contrasts = zip(*checkpoint.planets, strict=True)
    return Grid(
        n_components=tuple(checkpoint.methods),
        contrast=tuple(sorted(set(contrasts))),
        separation=tuple(round(radius / fwhm, 12) for radius in sorted(set(radii))),
        position_angle=tuple(sorted(set(angles))),
    )


@with_keys(ImportKeys)
def import_applefy(
    checkpoint: PathName,
    out: PathName = "results",
    *,
    psf: Given,
    fwhm: float,
    method: str | None = None,
    **keywords: Unpack[ImportKeys],
) -> xr.Dataset:
    """Write a run's output folder from an applefy checkpoint folder, without reducing again.

    A checkpoint records neither the PSF nor its width and scale, so give what applefy was given. ``psf_scale`` is its
    ``dit_science / dit_psf_template * scaling_factor``.

    Parameters
    ----------
    checkpoint : path
        The folder that holds applefy's configs_cgrid and residuals.
    out : path, default "results"
        A new or empty folder, or that of an earlier run.
    fwhm : float
        The width of the PSF in px, which is twice applefy's ``psf_fwhm_radius``.
    method : str, optional
        Which reduction to take, if the checkpoint holds several kinds.
    **keywords
        The keys of a run file's [statistics] table, and those of [data] that scale and name the results.

    Returns
    -------
    xarray.Dataset
        What `run` returns, apart from what needs the frames.

    Raises
    ------
    InputError
        If the checkpoint is unfinished or ambiguous, or a keyword is wrong.

    Examples
    --------
    >>> import hcitasks as hci
    >>> results = hci.import_applefy("checkpoint", "imported", psf="psf.fits", fwhm=4.2, psf_scale=2e6)
    >>> results.attrs["reductions_computed"]
    0
    """
    source = Path(checkpoint).expanduser()
    out = Path(out).expanduser()
    data_keys = {name: value for name, value in keywords.items() if name in IMPORT_KEYS}
    statistics_keys = {name: value for name, value in keywords.items() if name not in IMPORT_KEYS}
    data = validated(without_required(DataTable), {"psf": psf, "fwhm": fwhm, **data_keys})
    table = validated(StatisticsTable, statistics_keys)
    found = read_checkpoint(source, method)
    star, warnings = prepare_psf(data)
    # applefy injects the PSF as it is, so its middle is the planet's position.
    psf_height, psf_width = star.image.shape
    fit = replace(star.fit, x=geometry.middle(psf_width), y=geometry.middle(psf_height))
    attrs = {"fwhm": star.fwhm}
    if data.pixel_scale:
        attrs["pixel_scale"] = data.pixel_scale
    grid = _grid_of(found, star.fwhm)
    side = len(found.residual(grid.n_components[0], None))
    layout = Layout(side, centred(star.image, fit, side) * np.array(data.scale), attrs)
    scales = Scales(star.fwhm, data.pixel_scale)
    statistics = statistics_of(table, scales)
    files = [found.file(n_components, planet) for n_components in found.methods for planet in (None, *found.planets)]
    file_digests = [digest(file.read_bytes()) for file in files]
    identity = digest(list(found.planets), list(found.methods), star.fwhm, file_digests)
    store.check_version(out / "residuals")
    with folder.claimed(out, "run") as status, choose_site().start(status.lease, ()) as executor:
        kept = store.Store(out / "residuals", identity, lease=status.lease)
        chunks = {**grid.sizes, "separation": 1, "position_angle": 1}
        cache = _ImportingCache(kept, _CheckpointImages(found, side))
        residuals = residual_graph.residuals(layout, grid, chunks, None, cache, str(kept.folder))
        stages = planned_stages(Request(statistics, scales))
        results = results_of(residuals, statistics, stages, executor.compute)
        record: Record = {
            "applefy": {"checkpoint": str(source.absolute()), "method": found.name, "psf_scale": data.scale, **attrs}
        }
        record["statistics"] = {**table.model_dump(), "noise": statistics.names}
        Provenance(
            name=data.name or source.absolute().name,
            algorithm=f"{found.name} (applefy)",
            run="# A record of an import. It cannot be run.\n" + tomli_w.dumps(record),
            run_digest=identity,
            input_digests=json.dumps({"checkpoint": identity, "psf": digest(layout.psf)}),
            reductions_computed=0,
            reductions_reused=len(files),
        ).attach(results, warnings)
        run_files.publish(status.lease, results, identity, run_files.description(layout, grid), keep=True)
    warn(results.attrs["warnings"].splitlines())
    return results
