"""The covariance of a dataset, by one of three methods."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from soblike.builders.sky import SimulatedSky
from soblike.errors import blaming
from soblike.io.dataset import Dataset
from soblike.model.statistics import Whitener
from soblike.spectra.covariance import (
    calibrated_covariance,
    sample_covariance,
    understatement,
    with_noise_excess,
)
from soblike.stages.sat.ensemble import Ensemble
from soblike.stages.sat.noise import check_noise_simulations
from soblike.stages.sat.simulation import NoiseFiles, Simulator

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
    ee: np.ndarray,
) -> Dataset:
    """``data`` with the covariance and the mean bandpowers of ``sky``, which has that BB and EE."""
    fields, real_noise = ensemble.fields, _first_noise_files(ensemble.simulator)
    if method.indices:
        simulations, noise = ensemble.bandpowers(sky, method.indices)
        check_noise_simulations(data, noise, real_noise)
    with blaming("covariance"):
        if method.name == "simulations":
            excess = understatement(len(simulations), len(data.pairs))
            log.info("Noise in the covariance adds about %.1f%% to the scatter of r.", 100 * excess)
            covariance = sample_covariance(simulations, method.neighbours)
        elif method.name == "calibrated":
            parts = fields.covariance_parts(sky_spectra, method.neighbours, ee)
            if real_noise or fields.response.simulated:
                parts = with_noise_excess(parts, simulations, len(data.bands))
            covariance = calibrated_covariance(parts, simulations, data.ells)
        else:
            covariance = fields.covariance_parts(sky_spectra, method.neighbours, ee).sum(axis=0)
        # This refuses a covariance that a likelihood could not use.
        Whitener(covariance)
    return replace(data, covariance=covariance, fiducial=fields.decoupling.expected(sky_spectra))


def _first_noise_files(simulator: Simulator) -> dict[int, Path]:
    sources = dict(enumerate(simulator.noise))
    return {b: own.splits[0][0].path for b, own in sources.items() if isinstance(own, NoiseFiles)}
