"""From a configuration to its SAT simulations, the fiducial sky, and the covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from soblike.builders.cost import LIGHT_NSIDE
from soblike.builders.sat.bands import band_files, noise_files
from soblike.builders.sky import SimulatedSky, gaussian_sky, simulated_sky, sky_parameters
from soblike.config.run import Config
from soblike.io.dataset import Dataset
from soblike.lensing.beam_errors import template_beam_errors
from soblike.model.sky_model import SkyModel, SkyParameters
from soblike.runtime.checkpoints import Workspace
from soblike.sky.observation import SatObserver
from soblike.stages.sat.covariance import CovarianceMethod, marginalised, with_covariance
from soblike.stages.sat.ensemble import Ensemble
from soblike.stages.sat.fiducial import with_fitted_foregrounds
from soblike.stages.sat.simulation import (
    GaussianNoise,
    LensedSkies,
    NoiseFiles,
    NoiseSource,
    Simulator,
)
from soblike.workflows.parts.survey import Survey


def build_ensemble(
    config: Config, survey: Survey, skies: LensedSkies, workspace: Workspace
) -> Ensemble:
    simulator = Simulator(
        observations=survey.fields.observations,
        noise=_noise_sources(config, survey),
        observer=survey.observer,
        skies=skies,
        cmb=survey.theory.cmb,
        seed=config.seed,
        subtracts=config.template.subtract,
    )
    light = (config.sat.nside or 0) <= LIGHT_NSIDE
    return Ensemble(simulator, survey.fields, workspace, survey.inputs, light)


def _noise_sources(config: Config, survey: Survey) -> list[NoiseSource]:
    """The user's noise simulations, on the pixels of the band's maps; or else soblike's own."""
    own, given, footprint = (
        GaussianNoise(survey.observer),
        noise_files(config),
        survey.estimator.footprint,
    )
    observers: dict[object, SatObserver] = {}
    sources: list[NoiseSource] = []
    for name, band in config.sat.bands.items():
        if name not in given:
            sources.append(own)
            continue
        grid = band_files(config, name, band.splits[:1])[0].grid
        if grid.key not in observers:
            observers[grid.key] = SatObserver(survey.depth, grid, config.spectra.band_limit)
        sources.append(NoiseFiles(observers[grid.key], given[name], footprint))
    return sources


@dataclass(frozen=True, eq=False)
class Fiducial:
    """The sky of the covariance: its parameters, its spectra, and simulations of it."""

    parameters: SkyParameters
    spectra: np.ndarray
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
    return Fiducial(parameters, model.spectra(parameters), sky)


def complete_dataset(
    config: Config, data: Dataset, ensemble: Ensemble, fiducial: Fiducial
) -> Dataset:
    """``data`` with their covariance and fiducial spectra."""
    settings = config.covariance
    method = CovarianceMethod(settings.method, config.covariance_simulations, settings.neighbours)
    dataset = with_covariance(data, method, ensemble, fiducial.sky, fiducial.spectra)
    record = {"fiducial_foregrounds": dict(fiducial.parameters.foregrounds)}
    return replace(dataset, provenance=data.provenance | record)


def with_beam_errors(dataset: Dataset, survey: Survey, sky: SkyParameters) -> Dataset:
    """``dataset`` with the errors of the SATs' and the LAT's beams in its covariance."""
    fields, lensing, template = survey.fields, survey.theory.lensing, dataset.template_model
    model = fields.sky_model(survey.theory.cmb, template)
    spectra = model.spectra(sky)
    modes = list(fields.beam_modes(spectra))
    if lensing is not None and template is not None:
        for factor in 1 + template_beam_errors(lensing.lat, lensing.design):
            scaled = replace(
                template, cross=factor * template.cross, auto=factor**2 * template.auto
            )
            change = replace(model, template=scaled).spectra(sky) - spectra
            modes.append(fields.decoupling.expected(change).ravel())
    return marginalised(dataset, np.array(modes)) if modes else dataset
