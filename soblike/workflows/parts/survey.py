"""From a configuration to its SAT survey: weights, noise, filters and windows."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from soblike.builders.fingerprints import estimator_inputs, found_holes_inputs, simulation_inputs
from soblike.builders.sat.bands import sat_files, sat_observations, stated_noise_levels
from soblike.builders.sat.depth import Depths, sat_depths
from soblike.builders.sat.grids import healpix_grid, sat_binning, simulation_grid
from soblike.builders.sat.processing import Gaps, find_gaps, with_processing
from soblike.builders.sat.weights import pixel_weights, weights_need_noise, with_hits_weights
from soblike.builders.template.theory import ALL_TRACERS, Theory, build_theory, theory_spectra
from soblike.config.run import Config
from soblike.runtime.checkpoints import Inputs, Workspace
from soblike.sky.observation import SatObserver
from soblike.spectra.engines import ENGINES
from soblike.sphere.grid import SkyMap
from soblike.stages.diagnostics import (
    Diagnostics,
    footprint_diagnostics,
    lensing_diagnostics,
    predicted_diagnostics,
)
from soblike.stages.filters.leakage import WEIGHTS_LEAKAGE, leakage_warnings, weights_leakage
from soblike.stages.sat.bandpowers import Fields
from soblike.stages.sat.data import DATA_STEP, pilot_multipoles, stored_multipoles
from soblike.stages.sat.estimator import Estimator
from soblike.stages.sat.noise import (
    log_noise,
    measure_noise,
    with_split_weights,
)
from soblike.survey.observation import Observation, Split, equal_splits
from soblike.workflows.parts.filtering import Filtering, measure_filtering
from soblike.workflows.parts.lat import describe_lensing

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Survey:
    """All that is known before any simulation. ``levels`` are the bands' noise in μK-arcmin.

    Simulations of it depend on ``inputs``. ``multipoles`` are those of the user's splits, if any.
    """

    theory: Theory
    depth: SkyMap
    fields: Fields
    observer: SatObserver
    levels: np.ndarray
    diagnostics: Diagnostics
    inputs: Inputs
    filtering: Filtering
    multipoles: np.ndarray

    @property
    def estimator(self) -> Estimator:
        return self.fields.estimator


def describe_survey(config: Config, workspace: Workspace) -> Survey:
    """This reads every SAT input, so that a faulty file shows before the long steps."""
    cmb, depths = theory_spectra(config), sat_depths(config)
    reconstructs = config.template_source == "reconstruct"
    lensing = describe_lensing(config, cmb, depths, workspace) if reconstructs else None
    theory = build_theory(config, cmb, lensing)
    depth, bands = depths.common, sat_observations(config, depths.bands)
    observer = SatObserver(depth, simulation_grid(config), config.spectra.band_limit, reused=True)
    estimator, gaps, levels = _weigh(config, theory, depths, bands, workspace)

    bands = tuple(with_split_weights(band, estimator.footprint) for band in bands)
    bands = with_processing(config, bands, gaps, depths.usable, estimator.footprint)
    filtering = measure_filtering(
        config, theory, bands, estimator, observer, depth, levels, workspace
    )
    bands = filtering.observations

    multipoles, measured = np.empty(0), tuple[object, ...]()
    if files := sat_files(config):
        store = workspace.checkpoints(DATA_STEP, *estimator.inputs, *filtering.inputs)
        multipoles = stored_multipoles(files, bands, estimator, filtering.cleaning, store)
        noise = measure_noise(bands, multipoles[0, :, 1], estimator, depth)
        log_noise(noise)
        bands, levels, measured = noise.observations, noise.completing(levels), noise.inputs

    schemes, template = list(map(str, config.sat.schemes)), _template_splits(config, theory, depth)
    fields = Fields(bands, template, estimator, schemes, filtering.response)
    leakage = filtering.diagnostics(fields, theory) | _weights_leakage(
        config, estimator, theory, workspace
    )
    for warning in leakage_warnings(leakage):
        log.warning("%s", warning)
    inputs = simulation_inputs(config, estimator.inputs, measured)
    return Survey(theory, depth, fields, observer, levels, leakage, inputs, filtering, multipoles)


def _weigh(
    config: Config,
    theory: Theory,
    depths: Depths,
    bands: Sequence[Observation],
    workspace: Workspace,
) -> tuple[Estimator, Gaps, np.ndarray]:
    """The estimator, the gaps in its footprint, and the noise levels that its weights are for."""
    levels, needs_pilot = stated_noise_levels(config.sat), weights_need_noise(config.sat)
    first = _estimator(with_hits_weights(config) if needs_pilot else config, theory, depths, levels)
    gaps = find_gaps(config, depths.holes, first.footprint)

    def with_holes(estimator: Estimator) -> Estimator:
        inputs = *estimator.inputs, *found_holes_inputs(gaps.found | depths.holes)
        return replace(estimator, inputs=inputs, holes=gaps.holes)

    if not needs_pilot:
        return with_holes(first), gaps, levels
    pilot = with_holes(first)
    b_modes = pilot_multipoles(pilot.files(sat_files(config)), pilot, workspace)
    levels = measure_noise(bands, b_modes, pilot, depths.common).completing(levels)
    return with_holes(_estimator(config, theory, depths, levels)), gaps, levels


def _estimator(config: Config, theory: Theory, depths: Depths, levels: np.ndarray) -> Estimator:
    binning, engine = sat_binning(config.spectra), ENGINES[config.spectra.engine]
    weights = pixel_weights(config, depths.usable, levels, theory.residual_lensing)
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
