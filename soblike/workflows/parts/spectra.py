"""From the data's multipoles to their calibrated spectra, and to their null tests."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from soblike.builders.sat.bands import null_splits
from soblike.builders.sky import sky_parameters
from soblike.config.run import Config
from soblike.model.sky_model import SkyModel
from soblike.spectra.nulls import NullTest
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.stages.checks.calibration import Calibration, calibrate, write_calibration
from soblike.stages.checks.nulls import named_differences, run_named_tests, run_null_tests
from soblike.stages.sat.bandpowers import Fields
from soblike.stages.sat.data import turned_back
from soblike.stages.sat.ensemble import Ensemble
from soblike.workflows.parts.simulations import Fiducial


@dataclass(frozen=True, eq=False)
class DataSpectra:
    """The data once each band's angle in ``angles_deg`` is removed.

    ``b_modes`` has the shape (n_maps, n_alm), and ``polarization`` (2, 2, n_bins, n_pairs).
    """

    b_modes: np.ndarray
    map_spectra: np.ndarray
    polarization: np.ndarray
    angles_deg: np.ndarray

    @classmethod
    def of(cls, e_and_b: np.ndarray, fields: Fields, angles_deg: np.ndarray) -> Self:
        aligned = turned_back(e_and_b, fields.observations, angles_deg)
        b_modes = fields.in_layout(aligned[:, :, 1])
        map_spectra = binned_pseudo_spectra(b_modes, fields.estimator.binning)
        return cls(b_modes, map_spectra, fields.polarization(aligned), angles_deg)


def with_stated_angles(e_and_b: np.ndarray, fields: Fields) -> DataSpectra:
    return DataSpectra.of(e_and_b, fields, np.array([b.angle_deg for b in fields.observations]))


def check_calibration(
    config: Config, stated: DataSpectra, ensemble: Ensemble, model: SkyModel
) -> Calibration:
    """Measure the angles and gains that are left, and write ``calibration.json``."""

    def measure() -> Calibration:
        found = calibrate(stated.polarization, ensemble.fields, model, sky_parameters(config.sky))
        removed, angles = config.sat.calibrate_angles, list(stated.angles_deg)
        write_calibration(ensemble.workspace.folder, found, angles, angles_removed=removed)
        return found

    return ensemble.workspace.team.from_root(measure)


def all_null_tests(
    config: Config, data: DataSpectra, ensemble: Ensemble, fiducial: Fiducial
) -> list[NullTest]:
    """Those of the ordinary splits, then those of the named ones."""
    fields, angles = ensemble.fields, dict(zip(config.sat.bands, data.angles_deg, strict=True))

    def simulations() -> Iterator[np.ndarray]:
        return ensemble.map_spectra(fiducial.sky, config.covariance_simulations)

    tests = run_null_tests(data.map_spectra, simulations(), fields)
    for split in null_splits(config):
        differences = named_differences(split, fields, ensemble.cleaning, angles[split.band])
        tests += run_named_tests(differences, data.b_modes, simulations(), fields)
    return tests
