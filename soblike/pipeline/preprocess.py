"""``soblike preprocess``: from maps to a dataset, in resumable stages."""

import logging
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from soblike.errors import blaming
from soblike.io.dataset import Dataset
from soblike.io.sacc_writer import write_dataset
from soblike.model.statistics import Whitener
from soblike.pipeline import products, ready_template
from soblike.pipeline.checkpoints import Arrays, Checkpoints, fingerprint
from soblike.pipeline.config import Config, Foregrounds, Sky
from soblike.pipeline.feasibility import check_feasible
from soblike.pipeline.fiducial import fit_foregrounds
from soblike.pipeline.galaxy import galaxy_label
from soblike.pipeline.measurement import band_multipoles, make_experiment
from soblike.pipeline.output_folder import exclusive, set_aside_stale
from soblike.pipeline.parallel import Team
from soblike.pipeline.provenance import provenance
from soblike.pipeline.simulation import GaussianSkies, LensedSkies, Simulator
from soblike.pipeline.template_model import corrected_model, measure_templates
from soblike.pipeline.template_stage import DATA, TemplateStage
from soblike.spectra import covariance as estimators
from soblike.spectra.splits import binned_pseudo_spectra

log = logging.getLogger(__name__)


def run_preprocess(config: Config, folder: Path, team: Team, until: str = "covariance") -> None:
    """Run the stages up to ``until``, reusing whatever checkpoints are still valid."""
    check_feasible(config, folder, team, until)
    with exclusive(folder, team):
        Pipeline(config, folder, team).run(until)


class Pipeline:
    """The stages of one run. Every rank calls the same methods in the same order."""

    def __init__(self, config: Config, folder: Path, team: Team) -> None:
        self.config, self.folder, self.team = config, folder, team
        self.experiment = experiment = make_experiment(config, folder, team)
        lensing = experiment.theory.lensing
        self.stage = lensing and TemplateStage(lensing, experiment.lmax, folder, team)
        self.skies: LensedSkies = self.stage or GaussianSkies(experiment)
        self.simulator = Simulator(experiment, self.skies)
        self._diagnostics: dict[str, Any] = {}

    def run(self, until: str) -> None:
        # Building the weights and windows brings out the faults of every SAT input file.
        _ = self.experiment.decoupling
        if not self.config.sat.has_maps and until != "template":
            self.simulator.galaxy(DATA, self.config.sky)
        self.team.from_root(lambda: set_aside_stale(self.folder, self._product_keys()))
        self.template_stage()
        if until != "template":
            self._write(self.spectra, "spectra.fits")
        if until == "covariance":
            self._write(self.dataset(), "dataset.fits")
        if self.config.write_maps and until != "template":
            self._write_maps()
        self.team.from_root(self._write_diagnostics)

    def template_stage(self) -> None:
        """Make the data's template, and measure its model on simulations."""
        experiment, stage = self.experiment, self.stage
        if stage is None or experiment.template_model is None:
            return
        b_modes = stage.data_template()
        measured = measure_templates(stage, self.simulator, self.folder, self.team)
        experiment.template_model = corrected_model(
            experiment, experiment.template_model, measured["all"]
        )
        self._diagnostics |= products.residual_diagnostics(measured)
        self._diagnostics |= products.tracer_diagnostics(experiment, stage.tracer_spectra)
        self.team.from_root(lambda: products.write_template(self.folder, experiment, b_modes))
        residuals = (f"{group} {found.residual.mean():.3f}" for group, found in measured.items())
        log.info("Residual lensing, by tracers: %s.", ", ".join(residuals))

    @cached_property
    def map_spectra(self) -> np.ndarray:
        """Binned pseudo-spectra of all pairs of the data's maps."""
        experiment, source = self.experiment, self.config.template_source
        if not self.config.sat.has_maps:
            return self.simulated("data", self.config.sky, range(1)).load(DATA)["spectra"]
        alms = [band_multipoles(experiment, self.folder, self.team)["alm"]]
        if self.stage:
            alms.append(self.simulator.template_multipoles(self.stage.data_template()))
        elif isinstance(source, Path):
            alms.append(ready_template.template_multipoles(experiment, source))
        return binned_pseudo_spectra(np.concatenate(alms), experiment.binning)

    @cached_property
    def spectra(self) -> Dataset:
        """The data's bandpowers and noise, without a covariance."""
        config, experiment = self.config, self.experiment
        record = provenance("preprocess", config)
        if not config.sat.has_maps:
            record["simulated_foregrounds"] = galaxy_label(config.sky.foregrounds)
        dataset = experiment.dataset(*experiment.bandpowers(self.map_spectra))
        described = config.template.spectra or config.template.residual_lensing
        if isinstance(config.template_source, Path) and not described:
            experiment.template_model = ready_template.model_from_auto_spectrum(experiment, dataset)
        return replace(dataset, template_model=experiment.template_model, provenance=record)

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
        return Sky(r=sky.r, foregrounds=Foregrounds.model_validate(parameters))

    def simulated(self, step: str, sky: Sky, indices: range) -> Checkpoints:
        """The binned pseudo-spectra of realisations of ``sky``."""
        store = Checkpoints(self.folder, step, *self._inputs, sky)

        def simulate(index: int) -> Arrays:
            return {"spectra": self.simulator.map_spectra(index, sky)}

        self.skies.prepare(indices, sky.lensing_amplitude)
        store.complete(self.team, simulate, indices, light=self.experiment.nside <= 1024)
        return store

    def simulations(self, indices: range, sky: Sky | None = None) -> np.ndarray:
        """Bandpowers of realisations of the fiducial sky or another, (n_sims, n_bins, n_pairs)."""
        store = self.simulated("simulations", sky or self.fiducial_sky, indices)
        return np.array([self.experiment.bandpowers(store.load(n)["spectra"])[0] for n in indices])

    def dataset(self) -> Dataset:
        """The data with their covariance and fiducial spectra."""
        data, settings, fiducial = self.spectra, self.config.covariance, self.fiducial_sky
        sky = self.experiment.sky_spectra(fiducial.foregrounds.parameters, fiducial.r)
        simulations = self.simulations(range(1, settings.count + 1)) if settings.count else None
        with blaming("covariance"):
            covariance = self._covariance(sky, simulations)
            Whitener(covariance)
        dataset = replace(
            data,
            covariance=covariance,
            fiducial=self.experiment.decoupling.expected(sky),
            provenance=data.provenance | {"fiducial_foregrounds": fiducial.foregrounds.parameters},
        )
        if isinstance(source := self.config.template_source, Path):
            ready_template.check_against_bands(dataset, source)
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

    def _write_maps(self) -> None:
        skies = [self.config.sky] + [self.fiducial_sky] * (self.config.write_maps - 1)
        folder = self.folder / "maps"
        simulator = Simulator(self.experiment, self.skies, healpix=True, reused=False)
        self.skies.prepare(range(1, len(skies)), 1.0)

        def write(index: int) -> None:
            sky, subfolder = skies[index], folder / f"{index:04d}"
            simulator.write_maps(index, sky, subfolder)
            if self.stage:
                realisation = simulator.realisation(index)
                self.stage.reconstructor.write_maps(realisation, sky.lensing_amplitude, subfolder)

        self.team.from_root(lambda: simulator.write_footprint(folder))
        self.team.each("maps", write, range(self.config.sat.has_maps, len(skies)), light=False)

    def _write_diagnostics(self) -> None:
        arrays = products.survey_diagnostics(self.experiment) | self._diagnostics
        if self.experiment.has_template and not self.config.has_template_inputs:
            lensed, templates = self.skies.sky(DATA, self.config.sky.lensing_amplitude)
            arrays |= products.picture("Lensing B-modes", lensed[1])
            arrays |= products.picture("Template", templates.mean(axis=0))
        elif self.stage:
            arrays |= products.picture("Template", self.stage.load_data_template().mean(axis=0))
        products.write_diagnostics(self.folder, arrays)

    def _write(self, dataset: Dataset, name: str) -> None:
        self.team.from_root(lambda: write_dataset(dataset, self.folder / name))
        log.info("Wrote %s", self.folder / name)

    @property
    def _inputs(self) -> tuple[object, ...]:
        return *self.experiment.simulation_inputs, *self.skies.inputs

    def _product_keys(self) -> dict[str, str]:
        config = self.config
        spectra = fingerprint(*self._inputs, config.sky, config.lat.has_maps and config.lat)
        dataset = fingerprint(spectra, config.covariance)
        return {
            **dict.fromkeys(("template.fits", "template.txt", "spectra.fits"), spectra),
            **dict.fromkeys(products.FINAL_PRODUCTS, dataset),
            "maps": fingerprint(spectra, config.covariance.fit_foregrounds),
        }
