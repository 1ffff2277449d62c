"""The SATs' footprint and pixel weights."""

from pathlib import Path

import numpy as np

from soblike.builders.sat.bandpasses import sat_bands
from soblike.config.run import Config
from soblike.config.sat import Sat
from soblike.errors import blaming
from soblike.io.maps.columns import WEIGHTS
from soblike.io.maps.reader import read_coverage
from soblike.model.foregrounds import FIDUCIAL_FOREGROUNDS, foreground_responses
from soblike.sphere.grid import SkyMap
from soblike.survey.instrument import cleaned_noise
from soblike.survey.weights import Weights, optimal_weights

_APODIZATION_DEG = {"optimal": 10.0, "hits": 10.0, "uniform": 25.0}


def cleaned_noise_level(sat: Sat, levels: np.ndarray) -> float:
    """White noise after foreground cleaning, given each band's, in μK-arcmin."""
    if sat.cleaned_noise_uk_arcmin is not None:
        return sat.cleaned_noise_uk_arcmin
    foregrounds = foreground_responses(sat_bands(sat), FIDUCIAL_FOREGROUNDS)
    return cleaned_noise(np.vstack([np.ones(len(levels)), foregrounds]), levels)


def weights_need_noise(sat: Sat) -> bool:
    """Whether the weights depend on noise levels that only the maps can tell."""
    unknown = any(band.noise_uk_arcmin is None for band in sat.bands.values())
    return sat.weights == "optimal" and sat.cleaned_noise_uk_arcmin is None and unknown


def with_hits_weights(config: Config) -> Config:
    """The configuration of the pass that measures the noise for optimal weights."""
    return config.model_copy(update={"sat": config.sat.model_copy(update={"weights": "hits"})})


def pixel_weights(
    config: Config, depth: SkyMap, levels: np.ndarray, residual: float
) -> tuple[Weights, ...]:
    """One set for each scheme. Optimal ones use the noise ``levels`` and ``residual`` lensing."""
    sat, lmax = config.sat, config.spectra.band_limit
    if isinstance(sat.weights, Path):
        return (
            Weights.as_given(read_coverage(sat.weights, sat.assume.conventions, WEIGHTS), lmax),
        )
    hits, weights = depth.values, []
    for scheme in map(str, sat.schemes):
        if scheme == "optimal":
            values = optimal_weights(hits, cleaned_noise_level(sat, levels), residual)
        else:
            values = np.sign(hits) if scheme == "uniform" else hits
        length = sat.apodization_deg or _APODIZATION_DEG[scheme]
        with blaming(sat.hits or "sat"):
            weights.append(Weights.apodized(SkyMap(values, depth.grid), length, lmax))
    return tuple(weights)
