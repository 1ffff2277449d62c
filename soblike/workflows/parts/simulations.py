"""From a configuration to its SAT simulations, the fiducial sky, and the covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from soblike.builders.cost import LIGHT_NSIDE
from soblike.builders.fingerprints import simulation_inputs
from soblike.builders.sky import SimulatedSky, gaussian_sky, simulated_sky, sky_parameters
from soblike.config.run import Config
from soblike.io.dataset import Dataset
from soblike.model.sky_model import SkyModel, SkyParameters
from soblike.runtime.checkpoints import Workspace
from soblike.stages.sat.covariance import CovarianceMethod, with_covariance
from soblike.stages.sat.ensemble import Ensemble
from soblike.stages.sat.fiducial import with_fitted_foregrounds
from soblike.stages.sat.simulation import LensedSkies, Simulator
from soblike.workflows.parts.survey import Survey


def build_ensemble(
    config: Config, survey: Survey, skies: LensedSkies, workspace: Workspace
) -> Ensemble:
    simulator = Simulator(
        observations=survey.fields.observations,
        observer=survey.observer,
        skies=skies,
        cmb=survey.theory.cmb,
        seed=config.seed,
        subtracts=config.template.subtract,
    )
    inputs = simulation_inputs(config, survey.estimator.inputs)
    light = (config.sat.nside or 0) <= LIGHT_NSIDE
    return Ensemble(simulator, survey.fields, workspace, inputs, light)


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
    method = CovarianceMethod(settings.method, settings.indices, settings.neighbours)
    dataset = with_covariance(data, method, ensemble, fiducial.sky, fiducial.spectra)
    record = {"fiducial_foregrounds": dict(fiducial.parameters.foregrounds)}
    return replace(dataset, provenance=data.provenance | record)
