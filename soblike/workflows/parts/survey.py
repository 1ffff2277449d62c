"""From a configuration to its SAT survey: weights, noise, filters and windows."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from soblike.builders.fingerprints import estimator_inputs, simulation_inputs
from soblike.builders.sat.bands import sat_files, sat_observations, stated_noise_levels
from soblike.builders.sat.depth import sat_depths
from soblike.builders.sat.filters import filter_sources
from soblike.builders.sat.grids import healpix_grid, sat_binning, simulation_grid
from soblike.builders.sat.weights import pixel_weights, weights_need_noise, with_hits_weights
from soblike.builders.template.theory import ALL_TRACERS, Theory, build_theory
from soblike.config.run import Config
from soblike.runtime.checkpoints import Inputs, Workspace
from soblike.sky.observation import SatObserver
from soblike.spectra.engines import ENGINES
from soblike.sphere.grid import SkyMap
from soblike.stages.diagnostics import (
    Diagnostics,
    filter_diagnostics,
    footprint_diagnostics,
    lensing_diagnostics,
    predicted_diagnostics,
)
from soblike.stages.sat.bandpowers import Fields
from soblike.stages.sat.data import pilot_multipoles, stored_multipoles
from soblike.stages.sat.estimator import Estimator
from soblike.stages.sat.filters import FilterMeasurement
from soblike.stages.sat.leakage import WEIGHTS_LEAKAGE, leakage_warnings, weights_leakage
from soblike.stages.sat.noise import (
    log_noise,
    measure_noise,
    with_split_weights,
)
from soblike.stages.sat.sources import MapFiles
from soblike.survey.observation import Split, equal_splits

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Survey:
    """All that is known before any simulation. ``levels`` are the bands' noise in μK-arcmin.

    Simulations of it depend on ``inputs``.
    """

    theory: Theory
    depth: SkyMap
    fields: Fields
    observer: SatObserver
    levels: np.ndarray
    diagnostics: Diagnostics
    inputs: Inputs

    @property
    def estimator(self) -> Estimator:
        return self.fields.estimator


def describe_survey(config: Config, workspace: Workspace) -> Survey:
    """This reads every SAT input, so that a faulty file shows before the long steps."""
    theory, depths = build_theory(config), sat_depths(config)
    depth, observations = depths.common, sat_observations(config, depths.bands)
    observer = SatObserver(depth, simulation_grid(config), config.spectra.band_limit, reused=True)
    files, levels = sat_files(config), stated_noise_levels(config.sat)
    if weights_need_noise(config.sat):
        pilot = build_estimator(with_hits_weights(config), theory, depth, levels)
        b_modes = pilot_multipoles(MapFiles(files, pilot.footprint), pilot, workspace)
        levels = measure_noise(observations, b_modes, pilot, depth).completing(levels)
    estimator = build_estimator(config, theory, depth, levels)

    measurement = FilterMeasurement(estimator, observer, theory.cmb, config.seed, workspace)
    filters = measurement.of_bands(filter_sources(config))
    observations = tuple(
        band.through(filters[band.name].filter) if band.name in filters else band
        for band in (with_split_weights(band, estimator.footprint) for band in observations)
    )
    measured: Inputs = ()
    if files:
        e_and_b = stored_multipoles(MapFiles(files, estimator.footprint), estimator, workspace)
        noise = measure_noise(observations, e_and_b[0, :, 1], estimator, depth)
        log_noise(noise)
        observations, levels, measured = noise.observations, noise.completing(levels), noise.inputs

    leakage = filter_diagnostics(filters) | _weights_leakage(config, estimator, theory, workspace)
    for warning in leakage_warnings(leakage):
        log.warning("%s", warning)
    schemes = [str(scheme) for scheme in config.sat.schemes]
    fields = Fields(observations, _template_splits(config, theory, depth), estimator, schemes)
    inputs = simulation_inputs(config, estimator.inputs, measured)
    return Survey(theory, depth, fields, observer, levels, leakage, inputs)


def build_estimator(config: Config, theory: Theory, depth: SkyMap, levels: np.ndarray) -> Estimator:
    binning, engine = sat_binning(config.spectra), ENGINES[config.spectra.engine]
    weights = pixel_weights(config, depth, levels, theory.residual_lensing)
    inputs = estimator_inputs(config, theory.residual_lensing)
    return Estimator([engine(each, binning) for each in weights], binning, inputs)


def survey_diagnostics(survey: Survey) -> Diagnostics:
    """Footprints, leakage, and what theory expects of the tracers and the template."""
    theory, ells = survey.theory, survey.estimator.binning.ells
    maps = {"hits": survey.depth, "pixel weights": survey.estimator.footprint}
    arrays = {"ells": ells, **footprint_diagnostics("SAT", maps), **survey.diagnostics}
    if theory.lensing is not None:
        arrays |= lensing_diagnostics(theory.lensing, theory.lensing.design.tracers)
    return arrays | predicted_diagnostics(theory.predictions, ells)


def _template_splits(config: Config, theory: Theory, depth: SkyMap) -> tuple[Split, ...]:
    if not config.has_template_field:
        return ()
    count = theory.lensing.lat.n_splits if theory.lensing else 1
    return equal_splits(count, depth, theory.predictions[ALL_TRACERS].noise)


def _weights_leakage(
    config: Config, estimator: Estimator, theory: Theory, workspace: Workspace
) -> Diagnostics:
    """Only a user's weights can be rough enough to leak."""
    if not isinstance(config.sat.weights, Path):
        return {}
    grid = sat_files(config)[0].grid if config.sat.has_maps else healpix_grid(config)
    store = workspace.checkpoints(WEIGHTS_LEAKAGE, *estimator.inputs, config.cosmology)
    return {WEIGHTS_LEAKAGE: weights_leakage(estimator, grid, theory.cmb, store)}
