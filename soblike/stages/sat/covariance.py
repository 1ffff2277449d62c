"""The covariance of a dataset, by one of three methods."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from soblike.builders.sky import SimulatedSky
from soblike.errors import blaming
from soblike.io.dataset import Dataset
from soblike.model.statistics import Whitener
from soblike.spectra.covariance import calibrated_covariance, sample_covariance, understatement
from soblike.stages.sat.ensemble import Ensemble

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CovarianceMethod:
    """``name`` is analytic, calibrated or simulations; ``indices`` are the simulations'."""

    name: str
    indices: range
    neighbours: int


def with_covariance(
    data: Dataset,
    method: CovarianceMethod,
    ensemble: Ensemble,
    sky: SimulatedSky,
    sky_spectra: np.ndarray,
) -> Dataset:
    """``data`` with the covariance and the mean bandpowers of ``sky``, which has those spectra."""
    fields = ensemble.fields
    simulations = ensemble.bandpowers(sky, method.indices)[0] if method.indices else np.empty(0)
    with blaming("covariance"):
        if method.name == "simulations":
            excess = understatement(len(simulations), len(data.pairs))
            log.info("Noise in the covariance adds about %.1f%% to the scatter of r.", 100 * excess)
            covariance = sample_covariance(simulations, method.neighbours)
        elif method.name == "calibrated":
            parts = fields.covariance_parts(sky_spectra, method.neighbours)
            covariance = calibrated_covariance(parts, simulations, data.ells)
        else:
            covariance = fields.covariance_parts(sky_spectra, method.neighbours).sum(axis=0)
        # This refuses a covariance that a likelihood could not use.
        Whitener(covariance)
    return replace(data, covariance=covariance, fiducial=fields.decoupling.expected(sky_spectra))
