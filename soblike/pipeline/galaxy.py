"""The simulated Galaxy that a configuration asks for."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from soblike.errors import InputError
from soblike.io.dataset import Band
from soblike.io.maps import read_scalar_map, read_stokes
from soblike.model.foregrounds import COMPONENTS
from soblike.model.seds import BandResponses, cmb_per_rj
from soblike.pipeline.config import Foregrounds
from soblike.pipeline.user_maps import checked
from soblike.sky import foregrounds as sky
from soblike.sky.pysm import pysm_label, pysm_sky
from soblike.sky.random import Realisation
from soblike.sphere.alm import alm_lmax, alm_size, change_frame, filtered, resized
from soblike.sphere.grid import Grid, SkyMap
from soblike.sphere.pixel_window import pixel_window
from soblike.sphere.resample import resample

log = logging.getLogger(__name__)

_INDEX_RANGES = {"beta_dust": (-1, 5), "T_dust": (2, 300), "beta_sync": (-8, 1)}
_COVER_THE_FOOTPRINT = "Give a map that covers the SAT footprint."


def galaxy_label(settings: Foregrounds) -> str:
    """The name under which results report this sky."""
    if settings.model == "maps":
        return "amplitude and index maps from files"
    if settings.model != "gaussian":
        return pysm_label(settings.model)
    return "Gaussian, " + ("varying" if settings.B_dust or settings.B_sync else "uniform") + " SEDs"


def gaussian_galaxy(
    p: Mapping[str, float], bands: Sequence[Band], realisation: Realisation, lmax: int
) -> np.ndarray:
    """Power laws with uniform SEDs: E and B of each band, shape (n_bands, 2, n_alm)."""
    return sky.with_uniform_indices(sky.gaussian_amplitudes(p, realisation, lmax), bands, p)


def make_galaxy(
    settings: Foregrounds,
    bands: Sequence[Band],
    realisation: Realisation,
    *,
    lmax: int,
    footprint: SkyMap,
    analysed_lmax: int = 0,
) -> np.ndarray:
    """E and B of each band in μK_CMB, shape (n_bands, 2, n_alm).

    A sky that ends below ``analysed_lmax`` earns a warning.
    """
    p = settings.parameters
    if settings.model == "maps":
        return _from_maps(
            settings, bands, realisation, footprint, lmax=lmax, analysed_lmax=analysed_lmax
        )
    if settings.model != "gaussian":
        nside = settings.pysm_nside
        _warn_if_coarse("pysm_nside", Grid.healpix(nside), analysed_lmax, "Raise it.")
        return pysm_sky(settings.model, bands, nside=nside, lmax=lmax, seed=realisation.seed)
    if not (settings.B_dust or settings.B_sync):
        return gaussian_galaxy(p, bands, realisation, lmax)
    grid, moments = sky.modulation_grid(lmax), settings.model_dump()
    beta_dust, beta_sync = (
        sky.gaussian_index(name, moments, realisation, grid, lmax) for name in COMPONENTS
    )
    amplitudes = sky.gaussian_amplitudes(p, realisation, lmax)
    return sky.with_varying_indices(
        amplitudes, bands, grid, beta_dust=beta_dust, t_dust=p["T_dust"], beta_sync=beta_sync
    )


def _from_maps(
    settings: Foregrounds,
    bands: Sequence[Band],
    realisation: Realisation,
    footprint: SkyMap,
    *,
    lmax: int,
    analysed_lmax: int,
) -> np.ndarray:
    maps, p, grid = settings.maps, settings.parameters, sky.modulation_grid(lmax)
    amplitudes = np.zeros((2, 2, alm_size(lmax)), dtype=np.complex64)
    references = Band.delta("dust", maps.dust_frequency), Band.delta("sync", maps.sync_frequency)
    for c, (path, reference) in enumerate(zip((maps.dust, maps.sync), references, strict=True)):
        if path is not None:
            amplitudes[c], pixels = _amplitude(path, settings, reference, lmax, footprint)
            needed = min(analysed_lmax, (maps.small_scales_from or lmax + 1) - 1)
            _warn_if_coarse(path, pixels, needed, "Give a finer map, or set small_scales_from.")
    if maps.small_scales_from is not None:
        small = np.arange(lmax + 1) >= maps.small_scales_from
        # The power laws hold at the pivots, and the maps at their own frequencies.
        responses = BandResponses(references)
        seds = (
            responses.dust(p["beta_dust"], p["T_dust"])[0, 0],
            responses.sync(p["beta_sync"])[0, 1],
        )
        gaussian = sky.gaussian_amplitudes(p, realisation, lmax) * np.array(seds)[:, None, None]
        amplitudes = (filtered(amplitudes, ~small) + filtered(gaussian, small)).astype(np.complex64)
    beta_dust, t_dust, beta_sync = (
        _index(name, settings, grid, footprint) for name in _INDEX_RANGES
    )
    return sky.with_varying_indices(
        amplitudes,
        bands,
        grid,
        beta_dust=beta_dust,
        t_dust=t_dust,
        beta_sync=beta_sync,
        references=references,
    )


def _amplitude(
    path: Path, settings: Foregrounds, reference: Band, lmax: int, footprint: SkyMap
) -> tuple[np.ndarray, Grid]:
    stokes = read_stokes(
        path,
        settings.maps.assume.conventions,
        cmb_per_rj=cmb_per_rj(reference),
        unbin_car=settings.maps.pixel_window,
    )
    values, grid = checked(stokes, footprint, fix=_COVER_THE_FOOTPRINT), stokes.grid
    alm = grid.refined_analysis(values, min(lmax, grid.band_limit), 2)
    if settings.maps.pixel_window and grid.nside:
        alm = filtered(alm, 1 / pixel_window(grid.nside, alm_lmax(alm)))
    return resized(change_frame(alm, grid.frame, "equatorial"), lmax), grid


def _warn_if_coarse(source: object, grid: Grid, needed: int, fix: str) -> None:
    if grid.band_limit < needed:
        message = "%s: its pixels hold no foregrounds from ℓ = %d to %d. %s"
        log.warning(message, source, grid.band_limit + 1, needed, fix)


def _index(name: str, settings: Foregrounds, grid: Grid, footprint: SkyMap) -> np.ndarray | float:
    path, uniform = getattr(settings.maps, name), getattr(settings, name)
    if path is None:
        return uniform
    found = read_scalar_map(path, settings.maps.assume.conventions)
    values = checked(found, footprint, fix=_COVER_THE_FOOTPRINT)
    values = np.where(values == 0, uniform, values)
    low, high = _INDEX_RANGES[name]
    if values.min() < low or values.max() > high:
        raise InputError(
            f"{path}: it runs from {values.min():g} to {values.max():g}, but {name} lies between "
            f"{low} and {high}. Check that this is the right map."
        )
    values = resample(SkyMap(values, found.grid), grid)
    return np.where(values == 0, uniform, values)
