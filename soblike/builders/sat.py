"""The SAT bands that a configuration describes, their maps, and the grids that serve them."""

import logging
from pathlib import Path

import numpy as np

from soblike.builders.map_files import StokesFile, pixel_window_of
from soblike.config.run import Config
from soblike.config.sat import Sat, SatBand
from soblike.config.spectra import Spectra
from soblike.io.dataset import Band
from soblike.io.text.bandpass import read_bandpass
from soblike.model.seds import cmb_per_rj
from soblike.spectra.binning import Binning
from soblike.sphere.alm import gaussian_beam
from soblike.sphere.grid import Grid, SkyMap
from soblike.sphere.pixel_window import pixel_window
from soblike.survey.coverage import check_resolution
from soblike.survey.filters import MapFilter
from soblike.survey.instrument import PAPER_NSIDE, noise_spectrum
from soblike.survey.observation import Observation, equal_splits

log = logging.getLogger(__name__)

# Apodized weights have all but a millionth of their power below this multipole.
_WEIGHTS_BANDWIDTH = 120


def sat_bands(sat: Sat) -> tuple[Band, ...]:
    return tuple(_band(name, settings) for name, settings in sat.bands.items())


def sat_observations(config: Config, depth: SkyMap) -> tuple[Observation, ...]:
    """The bands as they are stated, before any noise or filter is measured."""
    sat, lmax, observations = config.sat, config.spectra.band_limit, []
    for band, settings in zip(sat_bands(sat), sat.bands.values(), strict=True):
        level = settings.noise_uk_arcmin or 0.0
        noise = noise_spectrum(level, settings.ell_knee, settings.alpha_knee, lmax)
        observations.append(
            Observation(
                band=band,
                beam=gaussian_beam(settings.fwhm_arcmin, lmax),
                pixel_window=_pixel_window(config, band),
                filter=MapFilter.none(lmax),
                splits=equal_splits(len(settings.splits) or sat.splits, depth, noise),
            )
        )
    return tuple(observations)


def stated_noise_levels(sat: Sat) -> np.ndarray:
    """Each band's white noise in μK-arcmin; NaN where it is to be measured."""
    return np.array([band.noise_uk_arcmin or np.nan for band in sat.bands.values()])


def sat_files(config: Config) -> list[StokesFile]:
    """The splits of each band in turn."""
    return [file for band in sat_bands(config.sat) for file in _split_files(config, band)]


def template_file(config: Config) -> StokesFile:
    """The user's ready template."""
    source = Path(config.template_source)
    return StokesFile(source, config.template.assume.conventions, config.spectra.lmax)


def sat_binning(spectra: Spectra) -> Binning:
    return Binning.uniform(
        spectra.lmin, spectra.lmax, spectra.bin_width, band_limit=spectra.band_limit
    )


def weights_grid(spectra: Spectra) -> Grid:
    """Where the weights are made. It depends on ℓmax alone, so the maps' pixels do not matter."""
    return Grid.healpix(2 ** int(np.ceil(np.log2(max(spectra.band_limit, 128) / 2))))


def healpix_grid(config: Config) -> Grid:
    """The pixels of the maps that a run writes."""
    # Beside a user's maps, they need be no finer than the multipoles call for.
    least = weights_grid(config.spectra).nside or 0
    default = least if config.sat.has_maps else max(PAPER_NSIDE, least)
    grid = Grid.healpix(config.sat.nside or default)
    check_resolution(grid, config.spectra.lmax, "sat.nside", "spectra.lmax")
    return grid


def simulation_grid(config: Config) -> Grid:
    """HEALPix if a setting calls for it; else Gauss-Legendre, which gives the same sooner."""
    rough_weights = isinstance(config.sat.weights, Path)
    if config.sat.nside or rough_weights or config.spectra.engine == "namaster":
        return healpix_grid(config)
    binning = sat_binning(config.spectra)
    return Grid.gauss_legendre(binning.top + binning.lmax + _WEIGHTS_BANDWIDTH)


def _band(name: str, settings: SatBand) -> Band:
    if settings.bandpass is not None:
        band = read_bandpass(settings.bandpass, name)
        if settings.frequency and not 0.5 < band.mean_frequency / settings.frequency < 2:
            log.warning(
                "%s: it is centred on %.3g GHz, far from its band's frequency, and is used all the "
                "same. State the table's unit, as in '# frequency [1/cm], transmission'.",
                settings.bandpass,
                band.mean_frequency,
            )
        return band
    assert settings.frequency is not None
    return Band.delta(name, settings.frequency)


def _split_files(config: Config, band: Band) -> list[StokesFile]:
    sat = config.sat
    return [
        StokesFile(
            path,
            sat.assume.conventions,
            config.spectra.lmax,
            cmb_per_rj=cmb_per_rj(band),
            pixel_averages=sat.pixel_window,
            is_sky=True,
        )
        for path in sat.bands[band.name].splits
    ]


def _pixel_window(config: Config, band: Band) -> np.ndarray:
    lmax = config.spectra.band_limit
    if not config.sat.pixel_window:
        return np.ones(lmax + 1)
    if config.sat.has_maps:
        return pixel_window_of(_split_files(config, band), lmax)
    return pixel_window(healpix_grid(config).nside, lmax)
