"""The SAT survey that a configuration describes."""

from functools import cached_property
from pathlib import Path

import numpy as np

from soblike.errors import blaming
from soblike.io.dataset import Band
from soblike.io.maps import read_coverage
from soblike.io.tables import read_bandpass
from soblike.model.seds import BandResponses
from soblike.pipeline.config import Config, SatBand
from soblike.sphere.alm import gaussian_beam
from soblike.sphere.grid import Grid, SkyMap
from soblike.sphere.resample import resample
from soblike.survey.footprint import galactic_cut, observed_only, relative_depth, sat_hits
from soblike.survey.instrument import cleaned_noise, noise_spectrum
from soblike.survey.weights import Weights, optimal_weights

_APODIZATION_DEG = {"optimal": 10.0, "hits": 10.0, "uniform": 25.0}


def make_band(name: str, settings: SatBand) -> Band:
    if settings.bandpass is not None:
        return read_bandpass(settings.bandpass, name)
    assert settings.frequency is not None
    return Band.delta(name, settings.frequency)


class SatSurvey:
    """Bands, depth, noise and pixel weights, each built on first use.

    ``lmax`` is the limit of every transform and window. ``grid`` is where the weights are
    made; it depends on ``lmax`` alone, so that the maps' own pixels do not matter.
    """

    def __init__(self, config: Config, residual_lensing: float) -> None:
        self.settings = config.sat
        self.lmax = 3 * config.spectra.lmax // 2
        self.grid = Grid.healpix(2 ** int(np.ceil(np.log2(max(self.lmax, 128) / 2))))
        self.bands = tuple(make_band(*entry) for entry in config.sat.bands.items())
        self._foregrounds = config.sky.foregrounds
        self._residual_lensing = residual_lensing

    @cached_property
    def depth(self) -> SkyMap:
        """Hits relative to the deepest pixel; zero outside the footprint."""
        if self.settings.hits is None:
            return SkyMap(observed_only(sat_hits(self.grid)), self.grid)
        return SkyMap(relative_depth(self._read(self.settings.hits), self.grid), self.grid)

    @cached_property
    def transfers(self) -> np.ndarray:
        """Each band's beam, shape (n_bands, lmax + 1)."""
        bands = self.settings.bands.values()
        return np.array([gaussian_beam(band.fwhm_arcmin, self.lmax) for band in bands])

    @cached_property
    def noise(self) -> np.ndarray:
        """N_ℓ in μK² of each band's full map at depth 1, shape (n_bands, lmax + 1)."""
        return np.array(
            [
                noise_spectrum(band.noise_uk_arcmin or 0, band.ell_knee, band.alpha_knee, self.lmax)
                for band in self.settings.bands.values()
            ]
        )

    @cached_property
    def cleaned_noise(self) -> float:
        """White noise at depth 1 after foreground cleaning, in μK-arcmin."""
        sky, responses = self._foregrounds, BandResponses(self.bands)
        foregrounds = responses.dust(sky.beta_dust, sky.T_dust), responses.sync(sky.beta_sync)
        levels = np.array([band.noise_uk_arcmin for band in self.settings.bands.values()])
        return cleaned_noise(np.vstack([np.ones(len(levels)), *foregrounds]), levels)

    @cached_property
    def weights(self) -> Weights:
        scheme = self.settings.weights
        if isinstance(scheme, Path):
            return Weights.as_given(self._read(scheme), self.lmax)
        values = self.depth.values * self._unmasked()
        if scheme == "optimal":
            values = optimal_weights(values, self.cleaned_noise, self._residual_lensing)
        elif scheme == "uniform":
            values = np.sign(values)
        length = self.settings.apodization_deg or _APODIZATION_DEG[scheme]
        with blaming(self.settings.hits or "sat"):
            return Weights.apodized(SkyMap(values, self.grid), length, self.lmax)

    def _unmasked(self) -> np.ndarray:
        mask = self.settings.galactic_mask
        if isinstance(mask, Path):
            return resample(self._read(mask), self.grid) > 0.5
        return galactic_cut(self.grid, mask or -1.0)

    def _read(self, path: Path) -> SkyMap:
        return read_coverage(path, self.settings.assume.conventions)
