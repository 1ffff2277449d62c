"""The spectra, simulations and covariance of a configuration, each made when it is needed."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from soblike.errors import blaming
from soblike.io.dataset import Dataset
from soblike.model.blinding import blinded, secret_offset
from soblike.model.statistics import Whitener
from soblike.pipeline import products, ready_template
from soblike.pipeline.checkpoints import Checkpoints, log_reuse
from soblike.pipeline.config import Config, Sky
from soblike.pipeline.fiducial import fiducial_sky, fit_foregrounds
from soblike.pipeline.filters import measure_filters
from soblike.pipeline.galaxy import galaxy_label
from soblike.pipeline.leakage import WEIGHTS_LEAKAGE, leakage_warnings, weights_leakage
from soblike.pipeline.lensed_skies import GaussianSkies, LensedSkies
from soblike.pipeline.measurement import band_multipoles, make_experiment
from soblike.pipeline.parallel import Team
from soblike.pipeline.provenance import provenance
from soblike.pipeline.simulation import Simulator, as_b_modes
from soblike.pipeline.template_model import corrected_model, measure_templates
from soblike.pipeline.template_stage import DATA, TemplateStage
from soblike.spectra import covariance as estimators
from soblike.spectra.nulls import NullTest, null_spectra, null_tests

log = logging.getLogger(__name__)


class Pipeline:
    """The results of one configuration. Every rank calls the same methods in the same order."""

    def __init__(self, config: Config, folder: Path, team: Team) -> None:
        self.config, self.folder, self.team = config, folder, team
        self.experiment = experiment = make_experiment(config, folder, team)
        self._offset = config.blinding_file and secret_offset(config.blinding_file)
        self.diagnostics: dict[str, Any] = {}
        if any(config.sat.filters):
            filters = measure_filters(experiment, folder, team)
            experiment.filters = [found.transfer for found in filters]
            self.diagnostics |= products.filter_diagnostics(experiment, filters)
        if isinstance(config.sat.weights, Path):
            self.diagnostics[WEIGHTS_LEAKAGE] = weights_leakage(experiment, folder, team)
        for warning in leakage_warnings(self.diagnostics):
            log.warning("%s", warning)
        lensing = experiment.theory.lensing
        self.stage = TemplateStage(lensing, experiment.lmax, folder, team) if lensing else None
        self.skies: LensedSkies = self.stage or GaussianSkies(experiment)
        self.simulator = Simulator(experiment, self.skies)
        self.residual_lensing = experiment.theory.residual_lensing

    def with_config(self, config: Config) -> "Pipeline":
        """A twin that shares what is built, for a configuration with the same `inputs`."""
        twin = copy(self)
        twin.config, twin.experiment = config, self.experiment.with_config(config)
        for result in ("map_spectra", "spectra", "fiducial_sky"):
            vars(twin).pop(result, None)
        return twin

    def measure_template_model(self) -> None:
        """Put the model that simulations give in place of a reconstruction's predicted one."""
        experiment, stage = self.experiment, self.stage
        if stage is None or experiment.template_model is None:
            return
        measured = measure_templates(stage, self.simulator, self.folder, self.team)
        experiment.template_model = corrected_model(
            experiment, experiment.template_model, measured["all"]
        )
        self.residual_lensing = float(measured["all"].residual.mean())
        self.diagnostics |= products.residual_diagnostics(measured)
        self.diagnostics |= products.tracer_diagnostics(experiment, stage.tracer_spectra)
        residuals = (f"{group} {found.residual.mean():.3f}" for group, found in measured.items())
        log.info("Residual lensing, by tracers: %s.", ", ".join(residuals))

    @cached_property
    def map_spectra(self) -> np.ndarray:
        """Binned pseudo-spectra of all pairs of the data's maps."""
        experiment, source = self.experiment, self.config.template_source
        if not self.config.sat.has_maps:
            return next(self.simulated("data", self.config.sky, range(DATA, DATA + 1)))
        alms = [band_multipoles(experiment, self.folder, self.team)["alm"]]
        if isinstance(source, Path):
            alms.append(ready_template.template_multipoles(experiment, source))
        elif self.stage and experiment.subtracts:
            seen = self.simulator.seen_by_bands(as_b_modes(self.stage.data_template())[0])
            splits = [channel.n_splits for channel in experiment.channels]
            alms[0] -= np.repeat(self.simulator.multipoles(seen), splits, axis=1)
        elif self.stage:
            alms.append(self.simulator.multipoles(as_b_modes(self.stage.data_template())))
        return experiment.map_spectra(np.concatenate(alms, axis=1))

    @cached_property
    def spectra(self) -> Dataset:
        """The data's bandpowers and noise, without a covariance."""
        config, experiment = self.config, self.experiment
        record = provenance("preprocess", config)
        if not config.sat.has_maps:
            record["simulated_foregrounds"] = galaxy_label(config.sky.foregrounds)
        dataset = experiment.dataset(*experiment.bandpowers(self.map_spectra))
        if config.template.needs_model:
            experiment.template_model = ready_template.model_from_auto_spectrum(experiment, dataset)
        dataset = replace(dataset, template_model=experiment.template_model, provenance=record)
        return blinded(dataset, self._offset) if self._offset else dataset

    @cached_property
    def fiducial_sky(self) -> Sky:
        """The sky of the covariance: Gaussian foregrounds and the theory's lensing."""
        sky, fit = self.config.sky, self.config.covariance.fit_foregrounds
        parameters = sky.foregrounds.parameters
        if fit or (
            fit is None and (self.config.sat.has_maps or sky.foregrounds.model != "gaussian")
        ):
            bandpowers = self.spectra.bandpowers
            parameters = self.team.from_root(lambda: fit_foregrounds(self.experiment, bandpowers))
        return fiducial_sky(self.config, parameters)

    def simulate(self, step: str, wanted: Mapping[Sky, Sequence[int]]) -> dict[Sky, Checkpoints]:
        """The binned pseudo-spectra of the ``wanted`` realisations of each sky."""
        stores = {sky: Checkpoints(self.folder, step, *self.inputs, sky.inputs) for sky in wanted}
        missing = {sky: set(stores[sky].missing(self.team, wanted[sky])) for sky in wanted}
        for sky in wanted:
            self.skies.prepare(wanted[sky], sky.lensing_amplitude)

        def simulate(index: int) -> None:
            skies = [sky for sky in wanted if index in missing[sky]]
            for sky, found in zip(skies, self.simulator.map_spectra(index, skies), strict=True):
                stores[sky].save(index, {"spectra": found})

        indices = sorted(set().union(*missing.values()))
        log_reuse(step, len(set().union(*wanted.values())), len(indices))
        self.team.each(step, simulate, indices, light=self.experiment.nside <= 1024)
        return stores

    def simulated(self, step: str, sky: Sky, indices: range) -> Iterator[np.ndarray]:
        """What `simulate` gives for one sky, a realisation at a time."""
        store = self.simulate(step, {sky: indices})[sky]
        return (store.load(index)["spectra"] for index in indices)

    def simulations(self, indices: range, sky: Sky) -> np.ndarray:
        """Bandpowers and their noise, shape (2, n_sims, n_bins, n_pairs)."""
        found = map(self.experiment.bandpowers, self.simulated("simulations", sky, indices))
        return np.swapaxes(list(found), 0, 1)

    def expected_spectra(self) -> Dataset:
        """What `spectra` would be on average, for the fiducial sky."""
        return replace(
            self.experiment.expected(self.fiducial_sky),
            provenance=provenance("validate", self.config),
        )

    def dataset(self, data: Dataset) -> Dataset:
        """``data`` with their covariance and fiducial spectra."""
        settings, fiducial = self.config.covariance, self.fiducial_sky
        sky = self.experiment.sky_spectra(fiducial)
        simulations = self.simulations(settings.indices, fiducial)[0] if settings.count else None
        with blaming("covariance"):
            covariance = self._covariance(sky, simulations)
            Whitener(covariance)
        dataset = replace(
            data,
            covariance=covariance,
            fiducial=self.experiment.decoupling.expected(sky),
            provenance=data.provenance | {"fiducial_foregrounds": fiducial.foregrounds.parameters},
        )
        if self.config.has_template_inputs and dataset.template:
            ready_template.check_against_bands(dataset, self.config)
        if self.config.template.needs_model:
            dataset = ready_template.with_free_shape(dataset)
        return dataset

    def _covariance(self, sky: np.ndarray, simulations: np.ndarray | None) -> np.ndarray:
        settings = self.config.covariance
        if simulations is not None and settings.method == "simulations":
            excess = estimators.understatement(len(simulations), simulations.shape[2])
            log.info("Noise in the covariance adds about %.1f%% to the scatter of r.", 100 * excess)
            return estimators.sample_covariance(simulations, settings.neighbours)
        parts = self.experiment.covariance_parts(sky)
        if simulations is None:
            return parts.sum(axis=0)
        return estimators.calibrated_covariance(parts, simulations, self.experiment.binning.ells)

    def null_tests(self, map_spectra: np.ndarray) -> list[NullTest]:
        """The split differences in ``map_spectra``, against the covariance's simulations."""
        config, layout, kept = self.config, self.experiment.layout, self.experiment.binning.kept
        clean = self.simulated("simulations", self.fiducial_sky, config.covariance.indices)

        def differences(spectra: np.ndarray) -> list[np.ndarray]:
            bands = range(len(config.sat.bands))
            return [
                null_spectra(spectra[..., kept], layout, b, config.has_template_field)
                for b in bands
            ]

        simulated = map(differences, clean)
        per_band = zip(
            config.sat.bands, differences(map_spectra), zip(*simulated, strict=True), strict=True
        )
        return [test for arguments in per_band for test in null_tests(*arguments)]

    @property
    def inputs(self) -> tuple[object, ...]:
        """What a simulation depends on, beside its sky."""
        return *self.experiment.simulation_inputs, *self.skies.inputs
