"""From a configuration to its LAT survey: as it is stated, or as the user's maps show it."""

import numpy as np

from soblike.builders.fingerprints import lat_measurement_inputs
from soblike.builders.sat.bands import stated_noise_levels
from soblike.builders.sat.depth import Depths
from soblike.builders.sat.weights import pixel_weights, weights_need_noise, with_hits_weights
from soblike.builders.template.lat import lat_files, lat_survey
from soblike.builders.template.theory import PAPER_RESIDUAL_LENSING, Lensing, build_lensing
from soblike.config.run import Config
from soblike.lensing.lat_survey import MASK_GRID, MASK_LMAX, LatSurvey
from soblike.lensing.normalisation import uses_temperature
from soblike.model.cmb import CMBSpectra
from soblike.runtime.checkpoints import Workspace
from soblike.sphere.alm import alm_lmax, filtered, gaussian_beam
from soblike.stages.template.lat_maps import LatReader, measure_lat, report_lat

# The SAT weights are smoothed by this much, in arcminutes, to be a window for the LAT's maps.
_SMOOTHING = 120.0


def describe_lensing(
    config: Config, cmb: CMBSpectra, depths: Depths, workspace: Workspace
) -> Lensing:
    lat = lat_survey(config)
    if config.lat.is_measured:
        lat = _measured(config, lat, cmb, _window(config, lat, depths), workspace)
    return build_lensing(config, cmb, lat)


def _measured(
    config: Config, stated: LatSurvey, cmb: CMBSpectra, window: np.ndarray, workspace: Workspace
) -> LatSurvey:
    settings, (estimators, _) = config.lat, config.tracers.selected(has_maps=True)
    files = [lat_files(settings, name) for name in settings.bands]
    store = workspace.checkpoints("LAT spectra", *lat_measurement_inputs(config))
    reader = LatReader(stated, window, uses_temperature(estimators))
    found, spectra = measure_lat(reader, files, cmb.lensed, store)
    levels = [band.noise_uk_arcmin for band in settings.bands.values()]
    report_lat(stated, found, spectra, levels, settings.lmin)
    return found


def _window(config: Config, lat: LatSurvey, depths: Depths) -> np.ndarray:
    """The LAT's mask times the SAT weights, since the template counts only under those.

    The final weights depend a little on the template, so these are made for the paper's.
    """
    own = with_hits_weights(config) if weights_need_noise(config.sat) else config
    levels = stated_noise_levels(config.sat)
    weights = pixel_weights(own, depths.usable, levels, PAPER_RESIDUAL_LENSING)[0].alm
    smooth = filtered(weights, gaussian_beam(_SMOOTHING, alm_lmax(weights)))
    values = MASK_GRID.synthesis(smooth)[0].clip(0) * lat.mask.native.values
    return MASK_GRID.analysis(values / values.max(), MASK_LMAX)[0]
