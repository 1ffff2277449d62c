"""The LAT survey that a configuration describes, and the user's maps of it."""

from pathlib import Path

import numpy as np

from soblike.builders.beams import band_beam
from soblike.builders.map_files import StokesFile, pixel_window_of
from soblike.config.lat import Lat
from soblike.errors import blaming
from soblike.io.dataset import Band
from soblike.io.maps.reader import read_coverage
from soblike.lensing.lat_survey import MASK_GRID, MASK_LMAX, LatSurvey
from soblike.model.seds import cmb_sed
from soblike.sphere.grid import Grid, SkyMap
from soblike.sphere.pixel_window import pixel_window
from soblike.survey.coverage import check_resolution
from soblike.survey.filters import MapFilter
from soblike.survey.footprint import hit_density, lat_hits, relative_depth
from soblike.survey.instrument import noise_spectrum
from soblike.survey.observation import Observation, equal_splits
from soblike.survey.weights import Weights


def lat_depth(settings: Lat, grid: Grid) -> np.ndarray:
    """Hits relative to the deepest pixel; zero outside the footprint."""
    if isinstance(settings.hits, Path):
        return relative_depth(
            hit_density(read_coverage(settings.hits, settings.assume.conventions), grid)
        )
    return np.sign(lat_hits(grid)) if settings.hits == "even" else lat_hits(grid)


def lat_survey(settings: Lat) -> LatSurvey:
    depth = SkyMap(lat_depth(settings, MASK_GRID), MASK_GRID)
    with blaming(settings.hits or "lat"):
        inside = SkyMap(np.sign(depth.values), MASK_GRID)
        mask = Weights.apodized(inside, settings.apodization_deg, MASK_LMAX)
    nside = settings.nside or 2 ** int(np.ceil(np.log2(settings.lmax / 2)))
    check_resolution(Grid.healpix(nside), settings.lmax, "lat.nside", "lat.lmax")
    observations = tuple(_observation(settings, name, depth, nside) for name in settings.bands)
    return LatSurvey(observations, depth, mask, nside)


def lat_files(settings: Lat, name: str) -> list[StokesFile]:
    """The splits of a band."""
    band = settings.bands[name]
    return [
        StokesFile(
            path,
            settings.assume.conventions,
            settings.lmax,
            "lat.lmax",
            cmb_per_rj=1 / cmb_sed(band.frequency),
            pixel_averages=settings.pixel_window,
            is_sky=True,
        )
        for path in band.maps
    ]


def _observation(settings: Lat, name: str, depth: SkyMap, nside: int) -> Observation:
    band, lmax = settings.bands[name], settings.lmax
    if not settings.pixel_window:
        window = np.ones(lmax + 1)
    elif band.maps:
        window = pixel_window_of(lat_files(settings, name)[:1], lmax)
    else:
        window = pixel_window(nside, lmax)
    noise = noise_spectrum(band.noise_uk_arcmin, band.ell_knee, band.alpha_knee, lmax)
    beam, errors = band_beam(band.beam, band.fwhm_arcmin, lmax, analysed=lmax, measured=lmax)
    return Observation(
        band=Band.delta(name, band.frequency),
        beam=beam,
        beam_errors=errors,
        pixel_window=window,
        filter=MapFilter.none(lmax),
        splits=equal_splits(settings.n_splits, depth, noise),
    )
