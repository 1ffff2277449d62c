"""The holes of the SAT maps, and what they and any observation matrix do to each band's pixels."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from soblike.builders.beams import continued
from soblike.builders.hit_maps import read_source_mask, share_of
from soblike.builders.map_files import StokesFile
from soblike.builders.sat.bandpasses import cmb_bands
from soblike.builders.sat.bands import band_files
from soblike.builders.sat.grids import weights_grid
from soblike.config.run import Config
from soblike.errors import InputError
from soblike.io.maps.reader import read_polarization
from soblike.io.observation_matrix import MatrixFile, matrix_nside
from soblike.model.cmb import EE, CMBSpectra
from soblike.spectra.filtering.cleaning import Cleaner, cleaning_prior
from soblike.sphere.grid import Grid, SkyMap
from soblike.sphere.resample import nearest
from soblike.survey.coverage import check_resolution, unobserved
from soblike.survey.footprint import depth_on
from soblike.survey.holes import Holes, small_gaps
from soblike.survey.observation import Observation
from soblike.survey.processing import ObservationMatrix, Processing

log = logging.getLogger(__name__)

# E-modes beyond this multipole leak under a percent of the lensing BB through holes.
_CLEANING_LMAX = 1000


@dataclass(frozen=True, eq=False)
class Gaps:
    """The ``holes`` that all bands share, and all that each band's own maps leave ``unobserved``.

    The holes that were ``found``, and not given as a source mask, are among them.
    """

    holes: Holes
    found: Holes
    unobserved: Mapping[str, Holes]


def find_gaps(config: Config, in_coverage: Holes, footprint: SkyMap) -> Gaps:
    """From the source mask, the holes of the hit maps and masks, and the maps themselves."""
    sat, missing = config.sat, {}
    given = read_source_mask(sat.source_mask, sat.assume.conventions, footprint)
    found = in_coverage.touching(footprint)
    for name, band in sat.bands.items():
        missing[name] = _unobserved(band_files(config, name, band.splits))
        for mask in missing[name].masks:
            inside = (nearest(footprint, mask.grid) != 0) & ~(given | found).on(mask.grid)
            found |= Holes.at(small_gaps(mask.values & inside, mask.grid), mask.grid, mask.source)
    for mask in found.masks:
        share = share_of(footprint, Holes((mask,)))
        log.info(
            "%s: its small holes, %.2g%% of the footprint, are cleaned.", mask.source, 100 * share
        )
    return Gaps(given | found, found, missing)


def processed_grid(config: Config, name: str) -> Grid:
    """The pixels on which a band with holes or a matrix is cleaned, and simulated."""
    sat, matrix = config.sat, config.sat.matrices.get(name)
    nside = matrix_nside(matrix) if matrix else None
    if sat.has_maps:
        grid, origin = (
            band_files(config, name, sat.bands[name].splits[:1])[0].grid,
            f"{name}'s maps have",
        )
    else:
        own = sat.nside or nside or weights_grid(config.spectra).nside
        grid, origin = (
            Grid.healpix(own, sat.conventions(name).frame or "equatorial"),
            "sat.nside is",
        )
        check_resolution(grid, config.spectra.lmax, matrix or "sat.nside", "spectra.lmax")
    if matrix and grid.nside != nside:
        pixels = f"nside {grid.nside}" if grid.nside else "CAR pixels"
        raise InputError(f"{matrix}: it is for nside {nside}, but {origin} {pixels}. Match them.")
    return grid


def cleaning_lmax(config: Config, grid: Grid) -> int:
    """Holes leak from every multipole that the maps hold, and not only from those analysed."""
    return min(grid.band_limit, max(_CLEANING_LMAX, config.spectra.band_limit))


def with_processing(
    config: Config,
    observations: Sequence[Observation],
    gaps: Gaps,
    usable: SkyMap,
    footprint: SkyMap,
) -> tuple[Observation, ...]:
    """Bands on the same pixels, with the same matrix or none, share one `Processing`."""
    matrices, groups = config.sat.matrices, defaultdict(list)
    grids = {n: processed_grid(config, n) for n in config.sat.bands if gaps.holes or n in matrices}
    for name, grid in grids.items():
        if any(mask.grid.key != grid.key for mask in gaps.unobserved[name].masks):
            raise InputError(
                f"the splits of {name} are cleaned together. Give them the same pixels."
            )
        iau = name in matrices and _polarization(config, name) == "IAU"
        groups[grid.key, matrices.get(name), iau].append(name)
    found: dict[str, Processing] = {}
    for (_, path, iau), names in groups.items():
        sphere = grids[names[0]]
        absent = [each.on(sphere) for each in (gaps.holes, *(gaps.unobserved[n] for n in names))]
        kept = (nearest(usable, sphere) > 0) & ~np.any(absent, axis=0)
        inside = nearest(footprint, sphere) != 0
        found |= dict.fromkeys(names, _processing(sphere, kept, inside, path, iau=iau))
    return tuple(replace(band, processing=found.get(band.name)) for band in observations)


def leading_band(observations: Sequence[Observation], levels: np.ndarray) -> Observation:
    """The deepest of the CMB's bands by the noise ``levels``, or the first if those are unknown."""
    candidates = cmb_bands([each.band for each in observations])
    noise = dict(zip(observations, np.nan_to_num(levels, nan=np.inf), strict=True))
    return min((each for each in observations if each.band in candidates), key=noise.__getitem__)


def build_cleaners(
    config: Config,
    observations: Sequence[Observation],
    leading: Observation,
    depth: SkyMap,
    cmb: CMBSpectra,
) -> dict[Processing, Cleaner]:
    """One for each `Processing`, with a prior that has the ``leading`` band's beam."""
    cleaners, response = {}, leading.response
    for processing in dict.fromkeys(band.processing for band in observations):
        if processing is not None:
            lmax = min(cleaning_lmax(config, processing.sphere), cmb.lmax)
            prior = cleaning_prior(cmb.lensed[EE, : lmax + 1] * continued(response, lmax) ** 2)
            cleaners[processing] = Cleaner(processing, depth_on(depth, processing.grid), prior)
    return cleaners


def _processing(
    sphere: Grid, kept: np.ndarray, inside: np.ndarray, path: Path | None, *, iau: bool
) -> Processing:
    if path is None:
        grid, pixels = sphere.covering(kept | inside)
        return Processing(sphere, grid, pixels, kept[pixels], (inside & ~kept)[pixels], None)
    file = MatrixFile(path)
    file.check_against(inside & kept)
    kept = kept & file.observed()
    grid, pixels = sphere.covering(kept | inside | file.inputs_of(kept | inside))
    matrix = ObservationMatrix(file.ring_rows(grid, (kept | inside)[pixels], iau=iau))
    return Processing(sphere, grid, pixels, kept[pixels], (inside & ~kept)[pixels], matrix)


def _polarization(config: Config, name: str) -> str | None:
    """A matrix is in the convention of its maps."""
    splits, conventions = config.sat.bands[name].splits, config.sat.conventions(name)
    return read_polarization(splits[0], conventions) if splits else conventions.polarization


def _unobserved(files: Sequence[StokesFile]) -> Holes:
    """The pixels that any of the maps lacks, on each of their grids."""
    masks: dict[object, SkyMap] = {}
    for sky in (file.read() for file in files):
        missing = SkyMap(unobserved(sky), sky.grid, sky.source)
        if sky.grid.key in masks:
            missing = replace(
                masks[sky.grid.key], values=masks[sky.grid.key].values | missing.values
            )
        masks[sky.grid.key] = missing
    return Holes(tuple(masks.values()))
