"""From a configuration to its SAT simulations, the fiducial sky, and the covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from soblike.builders.cost import LIGHT_NSIDE
from soblike.builders.sat.bands import noise_files
from soblike.builders.sat.processing import processed_grid
from soblike.builders.sky import SimulatedSky, gaussian_sky, simulated_sky, sky_parameters
from soblike.config.run import Config
from soblike.io.dataset import Dataset
from soblike.lensing.beam_errors import template_beam_errors
from soblike.model.sky_model import SkyModel, SkyParameters
from soblike.runtime.checkpoints import Workspace
from soblike.sky.foregrounds import with_ee_amplitudes
from soblike.sky.observation import SatObserver
from soblike.stages.sat.bandpowers import Fields
from soblike.stages.sat.covariance import CovarianceMethod, with_covariance
from soblike.stages.sat.ensemble import Ensemble
from soblike.stages.sat.fiducial import with_fitted_foregrounds
from soblike.stages.sat.model_errors import (
    beam_modes,
    leakage_covariance,
    marginalised,
    transfer_covariance,
)
from soblike.stages.sat.simulation import (
    GaussianNoise,
    LensedSkies,
    NoiseFiles,
    NoiseSource,
    Simulator,
)
from soblike.survey.processing import Processing
from soblike.workflows.parts.survey import Survey


def build_ensemble(
    config: Config, survey: Survey, skies: LensedSkies, workspace: Workspace
) -> Ensemble:
    lmax, fields = config.spectra.band_limit, survey.fields

    @cache
    def observer(processing: Processing | None) -> SatObserver:
        if processing is None:
            return survey.observer
        return SatObserver(survey.depth, processing.sphere, lmax, processing=processing)

    def on_pixels_of(name: str) -> SatObserver:
        return SatObserver(survey.depth, processed_grid(config, name), lmax)

    own_noise, given, noise = cache(GaussianNoise), noise_files(config), list[NoiseSource]()
    for band in fields.observations:
        if band.name not in given:
            noise.append(own_noise(observer(band.processing)))
            continue
        on_maps = observer(band.processing) if band.processing else on_pixels_of(band.name)
        noise.append(NoiseFiles(on_maps, given[band.name], survey.estimator))
    simulator = Simulator(
        observations=fields.observations,
        noise=noise,
        observer=observer(survey.filtering.template_processing),
        skies=skies,
        cmb=survey.theory.cmb,
        seed=config.seed,
        subtracts=config.template.subtract,
    )
    light = (config.sat.nside or 0) <= LIGHT_NSIDE
    return Ensemble(simulator, fields, survey.filtering.cleaning, workspace, survey.inputs, light)


@dataclass(frozen=True, eq=False)
class Fiducial:
    """The sky of the covariance: its parameters, its BB and EE, and simulations of it."""

    parameters: SkyParameters
    spectra: np.ndarray
    ee: np.ndarray
    sky: SimulatedSky


def fiducial_sky(
    config: Config, ensemble: Ensemble, model: SkyModel, bandpowers: Callable[[], np.ndarray]
) -> Fiducial:
    """Gaussian foregrounds and the theory's lensing. The data are measured if a fit needs them."""
    settings, fields = config.covariance, ensemble.fields
    parameters = replace(sky_parameters(config.sky), lensing_amplitude=settings.lensing_amplitude)
    if config.fits_foregrounds:
        arguments = parameters, bandpowers(), fields, model, settings.neighbours
        parameters = ensemble.workspace.team.from_root(lambda: with_fitted_foregrounds(*arguments))
    sky = simulated_sky(config, gaussian_sky(parameters), fields.estimator.footprint)
    return Fiducial(parameters, model.spectra(parameters), stated_ee(model, parameters), sky)


def stated_ee(model: SkyModel, sky: SkyParameters) -> np.ndarray:
    """C_ℓ^EE of each pair of fields, as soblike simulates it."""
    return model.ee_spectra(with_ee_amplitudes(sky.foregrounds))


def complete_dataset(
    config: Config, data: Dataset, ensemble: Ensemble, fiducial: Fiducial
) -> Dataset:
    """``data`` with their covariance and fiducial spectra."""
    settings = config.covariance
    method = CovarianceMethod(settings.method, config.covariance_simulations, settings.neighbours)
    dataset = with_covariance(data, method, ensemble, fiducial.sky, fiducial.spectra, fiducial.ee)
    record = {"fiducial_foregrounds": dict(fiducial.parameters.foregrounds)}
    return replace(dataset, provenance=data.provenance | record)


def with_beam_errors(dataset: Dataset, survey: Survey, sky: SkyParameters) -> Dataset:
    """``dataset`` with the errors of the SATs' and the LAT's beams in its covariance."""
    fields, lensing, template = survey.fields, survey.theory.lensing, dataset.template_model
    model = fields.sky_model(survey.theory.cmb, template)
    spectra = model.spectra(sky)
    modes = list(beam_modes(fields, spectra))
    if lensing is not None and template is not None:
        for factor in 1 + template_beam_errors(lensing.lat, lensing.design):
            scaled = replace(
                template, cross=factor * template.cross, auto=factor**2 * template.auto
            )
            change = replace(model, template=scaled).spectra(sky) - spectra
            modes.append(fields.decoupling.expected(change).ravel())
    return marginalised(dataset, np.array(modes)) if modes else dataset


def with_filter_errors(
    config: Config, dataset: Dataset, fields: Fields, model: SkyModel, sky: SkyParameters
) -> Dataset:
    """``dataset`` with the errors of its transfer functions and its leakage in the covariance.

    The leakage's mean, which was subtracted, counts as noise.
    """
    assert dataset.covariance is not None and dataset.noise is not None
    ee = stated_ee(model, sky)
    errors = transfer_covariance(fields, model.spectra(sky))
    errors += leakage_covariance(fields, ee, real_maps=config.sat.has_maps)
    noise = dataset.noise + fields.leaked_bandpowers(ee)
    return replace(dataset, covariance=dataset.covariance + errors, noise=noise)
