"""The SAT survey that a configuration describes: bands, depth and pixel weights."""

import logging
from functools import cached_property
from pathlib import Path

import numpy as np

from soblike.errors import InputError, blaming
from soblike.io.dataset import Band
from soblike.io.maps import read_coverage
from soblike.io.tables import read_bandpass
from soblike.model.foregrounds import FIDUCIAL_FOREGROUNDS
from soblike.model.seds import BandResponses
from soblike.pipeline.config import Config, SatBand
from soblike.pipeline.lat_survey import lat_depth
from soblike.sphere.grid import Grid, SkyMap
from soblike.sphere.resample import nearest, resample
from soblike.survey.footprint import (
    MINIMUM_DEPTH,
    galactic_cut,
    observed_only,
    relative_depth,
    sat_hits,
)
from soblike.survey.instrument import cleaned_noise
from soblike.survey.weights import Weights, optimal_weights

log = logging.getLogger(__name__)

_APODIZATION_DEG = {"optimal": 10.0, "hits": 10.0, "uniform": 25.0}
# A weights file may put this share of its squared weight on pixels without hits.
_UNOBSERVED_WEIGHT = 1e-3


def make_band(name: str, settings: SatBand) -> Band:
    if settings.bandpass is not None:
        return read_bandpass(settings.bandpass, name)
    assert settings.frequency is not None
    return Band.delta(name, settings.frequency)


class SatSurvey:
    """The part of the survey that is known before any map is measured.

    ``lmax`` is the limit of every transform and window. ``grid`` is where the weights are
    made; it depends on ``lmax`` alone, so that the maps' own pixels do not matter.
    """

    def __init__(self, config: Config) -> None:
        self.settings, self._lat = config.sat, config.lat
        self.overlaps_lat = config.template_source == "reconstruct" or config.lat.hits is not None
        self.lmax = config.spectra.band_limit
        self.grid = Grid.healpix(2 ** int(np.ceil(np.log2(max(self.lmax, 128) / 2))))
        self.bands = tuple(make_band(*entry) for entry in config.sat.bands.items())

    @cached_property
    def depth(self) -> SkyMap:
        """Hits relative to the deepest pixel; zero outside the footprint."""
        sat, given = self.settings, self._given_weights
        if sat.hits is not None:
            depth = relative_depth(self._read(sat.hits), self.grid)
        elif given is not None and sat.has_maps:
            log.info("sat.hits is not set, so the depth is taken as even under sat.weights.")
            depth = np.ones(self.grid.size)
        else:
            depth = observed_only(sat_hits(self.grid))
        return SkyMap(depth if given is None else self._depth_under(given, depth), self.grid)

    def depth_on(self, grid: Grid) -> SkyMap:
        """`depth` for simulated maps, which need noise wherever there is weight."""
        values = resample(self.depth, grid)
        return SkyMap(np.where(values > 0, np.maximum(values, MINIMUM_DEPTH), 0), grid)

    def cleaned_noise(self, levels: np.ndarray) -> float:
        """White noise after foreground cleaning, given each band's, in μK-arcmin."""
        if self.settings.cleaned_noise_uk_arcmin is not None:
            return self.settings.cleaned_noise_uk_arcmin
        responses, p = BandResponses(self.bands), FIDUCIAL_FOREGROUNDS
        foregrounds = responses.dust(p["beta_dust"], p["T_dust"]), responses.sync(p["beta_sync"])
        return cleaned_noise(np.vstack([np.ones(len(levels)), *foregrounds]), levels)

    def weights(self, scheme: str | Path, *, noise: float = 1.0, residual: float = 1.0) -> Weights:
        """Pixel weights; optimal ones need the cleaned ``noise`` and the ``residual`` lensing."""
        if isinstance(scheme, Path):
            assert self._given_weights is not None
            return Weights.as_given(self._given_weights, self.lmax)
        values = self.depth.values * self._unmasked()
        if self.overlaps_lat:
            values = values * np.sign(lat_depth(self._lat, self.grid))
        if scheme == "optimal":
            values = optimal_weights(values, noise, residual)
        elif scheme == "uniform":
            values = np.sign(values)
        length = self.settings.apodization_deg or _APODIZATION_DEG[scheme]
        with blaming(self.settings.hits or "sat"):
            return Weights.apodized(SkyMap(values, self.grid), length, self.lmax)

    @cached_property
    def _given_weights(self) -> SkyMap | None:
        scheme = self.settings.weights
        return self._read(scheme) if isinstance(scheme, Path) else None

    def _depth_under(self, weights: SkyMap, depth: np.ndarray) -> np.ndarray:
        squared = nearest(weights, self.grid) ** 2
        if squared[depth == 0].sum() > _UNOBSERVED_WEIGHT * squared.sum():
            raise InputError(
                f"{weights.source}: the weights reach beyond the footprint of "
                f"{self.settings.hits or 'the built-in hit map'}. Set sat.hits to match them."
            )
        return np.where(squared > 0, np.maximum(depth, MINIMUM_DEPTH), depth)

    def _unmasked(self) -> np.ndarray:
        mask = self.settings.galactic_mask
        if isinstance(mask, Path):
            return resample(self._read(mask), self.grid) > 0.5
        return galactic_cut(self.grid, mask) if mask else np.ones(self.grid.size)

    def _read(self, path: Path) -> SkyMap:
        return read_coverage(path, self.settings.assume.conventions)
