"""``soblike preprocess``: from maps to a dataset, in resumable stages."""

import logging
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from threading import Lock

import numpy as np

from soblike.errors import InputError, blaming
from soblike.io.dataset import Dataset
from soblike.io.sacc_writer import write_dataset
from soblike.model.statistics import Whitener
from soblike.pipeline.checkpoints import Arrays, Checkpoints, fingerprint
from soblike.pipeline.config import Config, Foregrounds, Sky
from soblike.pipeline.experiment import Experiment
from soblike.pipeline.fiducial import fit_foregrounds
from soblike.pipeline.galaxy import galaxy_label
from soblike.pipeline.measurement import band_multipoles, experiment_for_maps
from soblike.pipeline.output_folder import exclusive, set_aside_stale
from soblike.pipeline.parallel import Team
from soblike.pipeline.provenance import provenance
from soblike.pipeline.simulation import Simulator
from soblike.spectra import covariance as estimators
from soblike.spectra.splits import binned_pseudo_spectra

log = logging.getLogger(__name__)

STAGES = ("template", "spectra", "covariance")


def run_preprocess(config: Config, folder: Path, team: Team, until: str = "covariance") -> None:
    """Run the stages up to ``until``, reusing whatever checkpoints are still valid."""
    if until == "covariance":
        check_simulation_count(config)
    with exclusive(folder, team):
        Pipeline(config, folder, team).run(until)


def check_simulation_count(config: Config) -> None:
    n_fields = len(config.sat.bands) + (config.template_source != "none")
    n_pairs, settings = n_fields * (n_fields + 1) // 2, config.covariance
    needed = estimators.simulations_needed(n_pairs)
    if settings.method == "simulations" and settings.count < needed:
        raise InputError(
            f"covariance.simulations is {settings.count}, which would understate σ(r): "
            f"{n_pairs} spectra need at least {needed}. Raise it, or use method: calibrated."
        )
    if settings.method == "calibrated" and settings.count < estimators.MIN_CALIBRATION_SIMULATIONS:
        raise InputError(
            f"covariance.simulations is {settings.count}, but a calibration needs at least "
            f"{estimators.MIN_CALIBRATION_SIMULATIONS}. Raise it, or use method: analytic."
        )


class Pipeline:
    """The stages of one run. Every rank calls the same methods in the same order."""

    def __init__(self, config: Config, folder: Path, team: Team) -> None:
        self.config, self.folder, self.team = config, folder, team
        self._lock = Lock()
        self._simulator: Simulator | None = None
        if config.sat.has_maps:
            self.experiment = experiment_for_maps(config, folder, team)
        else:
            self.experiment = Experiment(config)

    def run(self, until: str) -> None:
        # Building the weights and windows brings out the faults of every SAT input file.
        _ = self.experiment.decoupling
        self.team.from_root(lambda: set_aside_stale(self.folder, self._product_keys()))
        if until == "template":
            return
        self._write(self.spectra, "spectra.fits")
        if until == "covariance":
            self._write(self.dataset(), "dataset.fits")
        if self.config.write_maps:
            self._write_maps()

    @property
    def simulator(self) -> Simulator:
        """Built by the first thread that needs it, so a finished run never builds it."""
        with self._lock:
            self._simulator = self._simulator or Simulator(self.experiment)
            return self._simulator

    @cached_property
    def map_spectra(self) -> np.ndarray:
        """Binned pseudo-spectra of all pairs of the data's maps."""
        if not self.config.sat.has_maps:
            return self._simulated("data", self.config.sky, range(1)).load(0)["spectra"]
        alms = band_multipoles(self.experiment, self.folder, self.team)["alm"]
        return binned_pseudo_spectra(alms, self.experiment.binning)

    @cached_property
    def spectra(self) -> Dataset:
        """The data's bandpowers and noise, without a covariance."""
        record = provenance("preprocess", self.config)
        if not self.config.sat.has_maps:
            record["simulated_foregrounds"] = galaxy_label(self.config.sky.foregrounds)
        dataset = self.experiment.dataset(*self.experiment.bandpowers(self.map_spectra))
        return replace(dataset, provenance=record)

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

    def simulations(self, indices: range) -> np.ndarray:
        """Bandpowers of fiducial realisations, shape (n_sims, n_bins, n_pairs)."""
        store = self._simulated("simulations", self.fiducial_sky, indices)
        return np.array([self.experiment.bandpowers(store.load(n)["spectra"])[0] for n in indices])

    def dataset(self) -> Dataset:
        """The data with their covariance and fiducial spectra."""
        experiment, settings, fiducial = self.experiment, self.config.covariance, self.fiducial_sky
        sky = experiment.sky_spectra(fiducial.foregrounds.parameters, fiducial.r)
        record = {"fiducial_foregrounds": fiducial.foregrounds.parameters}
        simulations = self.simulations(range(1, settings.count + 1)) if settings.count else None
        with blaming("covariance"):
            covariance = self._covariance(sky, simulations)
            Whitener(covariance)
        return replace(
            self.spectra,
            covariance=covariance,
            fiducial=experiment.decoupling.expected(sky),
            provenance=self.spectra.provenance | record,
        )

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

    def _simulated(self, step: str, sky: Sky, indices: range) -> Checkpoints:
        store = Checkpoints(self.folder, step, *self.experiment.simulation_inputs, sky)

        def simulate(index: int) -> Arrays:
            return {"spectra": self.simulator.map_spectra(index, sky)}

        store.complete(self.team, simulate, indices, light=self.experiment.nside <= 1024)
        return store

    def _write_maps(self) -> None:
        skies = [self.config.sky] + [self.fiducial_sky] * (self.config.write_maps - 1)
        folder, simulator = (
            self.folder / "maps",
            Simulator(self.experiment, healpix=True, reused=False),
        )
        indices = range(self.config.sat.has_maps, len(skies))
        self.team.from_root(lambda: simulator.write_footprint(folder))
        self.team.each(
            "maps", lambda n: simulator.write_maps(n, skies[n], folder), indices, light=False
        )

    def _write(self, dataset: Dataset, name: str) -> None:
        self.team.from_root(lambda: write_dataset(dataset, self.folder / name))
        log.info("Wrote %s", self.folder / name)

    def _product_keys(self) -> dict[str, str]:
        config = self.config
        spectra = fingerprint(*self.experiment.simulation_inputs, config.sky)
        dataset = fingerprint(spectra, config.covariance)
        keys = {"spectra.fits": spectra, "dataset.fits": dataset, "summary.json": dataset}
        return keys | {"maps": fingerprint(spectra, config.covariance.fit_foregrounds)}
