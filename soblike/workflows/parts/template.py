"""From a configuration to its lensing template: reconstructed, Gaussian, or the user's own."""

from dataclasses import dataclass, replace

from soblike.builders.fingerprints import lat_files_inputs, lat_simulation_inputs, template_inputs
from soblike.builders.template.lat import lat_files, lat_galaxy, lat_sources
from soblike.builders.template.theory import ALL_TRACERS
from soblike.builders.template.tracers import tracer_files
from soblike.config.run import Config
from soblike.io.dataset import Dataset
from soblike.lensing.prediction import Prediction
from soblike.model.sky_model import SkyModel
from soblike.runtime.checkpoints import Workspace
from soblike.sky.random import DATA
from soblike.stages.diagnostics import (
    Diagnostics,
    lensing_diagnostics,
    measured_diagnostics,
    predicted_diagnostics,
    residual_summary,
)
from soblike.stages.sat.simulation import GaussianSkies, LensedSkies
from soblike.stages.template.model import corrected_model, measure_templates
from soblike.stages.template.ready import model_from_auto_spectrum
from soblike.stages.template.reconstruction import Reconstructor
from soblike.stages.template.simulation import LatSimulator
from soblike.stages.template.sources import LatFiles, LatSource, SimulatedLat
from soblike.stages.template.templates import TemplateMaker
from soblike.stages.template.training import fitted_tracer_spectra, simulated_tracer_spectra, train
from soblike.workflows.parts.survey import Survey


@dataclass(frozen=True, eq=False)
class TemplateSetup:
    """The ``model`` of all spectra given the template, and the ``skies`` that simulations see."""

    model: SkyModel
    skies: LensedSkies
    residual_lensing: float
    diagnostics: Diagnostics


def stated_template(config: Config, survey: Survey) -> TemplateSetup:
    """The template as theory or the settings describe it, if there is one."""
    theory = survey.theory
    model = survey.fields.sky_model(theory.cmb, theory.template_model)
    return TemplateSetup(model, GaussianSkies(model, config.seed), theory.residual_lensing, {})


def measured_template(config: Config, survey: Survey, data: Dataset) -> TemplateSetup:
    """A ready template, as its own auto-spectrum in ``data`` describes it."""
    stated, binning = stated_template(config, survey).model, survey.estimator.binning
    found = model_from_auto_spectrum(data, stated.lensing_bb, binning, config.template_source)
    model, prediction = replace(stated, template=found), Prediction(found, 0 * found.auto)
    diagnostics = predicted_diagnostics({ALL_TRACERS: prediction}, binning.ells)
    residual = residual_summary(diagnostics)["residual_lensing"]
    return TemplateSetup(model, GaussianSkies(model, config.seed), residual, diagnostics)


def reconstructed_template(survey: Survey, maker: TemplateMaker) -> TemplateSetup:
    """A reconstruction, with the model that its training simulations give."""
    theory, estimator = survey.theory, survey.estimator
    measured = measure_templates(maker, estimator, survey.observer)
    predicted = theory.predictions[ALL_TRACERS].model
    corrected = corrected_model(predicted, measured[ALL_TRACERS], estimator)
    diagnostics = lensing_diagnostics(maker.reconstructor.lensing, maker.tracer_spectra)
    return TemplateSetup(
        model=survey.fields.sky_model(theory.cmb, corrected),
        skies=maker,
        residual_lensing=float(measured[ALL_TRACERS].residual.mean()),
        diagnostics=diagnostics | measured_diagnostics(measured),
    )


def train_templates(config: Config, survey: Survey, workspace: Workspace) -> TemplateMaker:
    """Reconstruct the data and the training simulations, and weigh the tracers."""
    fiducial = fiducial_lat(config, survey)
    lensing = fiducial.simulator.lensing
    reconstructor, data = Reconstructor(lensing, workspace), lat_data(config, fiducial)
    if config.lat.has_maps:
        # The user's maps go first, so that a faulty file shows before hours of simulations.
        reconstructor.complete(data, [DATA])
    training = train(reconstructor, fiducial, config.template_simulations)

    inputs, method = template_inputs(config), config.tracers.weights
    spectra, simulated = lensing.design.tracers, lensing.design.external
    if method == "simulations":
        spectra = simulated_tracer_spectra(reconstructor, training, inputs)
    elif method == "fit":
        spectra = fitted_tracer_spectra(reconstructor, training, data, inputs)
        if config.lat.has_maps:
            # Where real tracers were fitted, simulations follow the fit and not the theory.
            simulated = spectra.subset(simulated.names)
    return TemplateMaker(reconstructor, training, spectra, simulated, inputs)


def fiducial_lat(config: Config, survey: Survey) -> SimulatedLat:
    lensing, settings = survey.theory.lensing, config.lat.foregrounds
    assert lensing is not None
    lat, footprint = lensing.lat, survey.estimator.footprint
    simulator = LatSimulator(
        lensing=lensing,
        sat_lmax=config.spectra.band_limit,
        seed=config.seed,
        inputs=lat_simulation_inputs(config),
        galaxy=lat_galaxy(config, lat, footprint) if settings.galaxy else None,
        sources=lat_sources(config, lat.depth),
        dust_in_cib=settings.dust_in_cib,
    )
    return SimulatedLat(simulator, 1.0)


def lat_data(config: Config, fiducial: SimulatedLat) -> LatSource:
    """The user's LAT maps and tracers, or the simulation that stands for them."""
    if not config.lat.has_maps:
        return replace(fiducial, amplitude=config.sky.lensing_amplitude)
    lensing = fiducial.simulator.lensing
    bands = [lat_files(config.lat, name) for name in config.lat.bands]
    tracers = tracer_files(config.tracers, lensing.design.external.names)
    return LatFiles(lensing, bands, tracers, lat_files_inputs(config))
