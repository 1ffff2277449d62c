"""``soblike preprocess``: the stages in their order, and the files that each one writes."""

import logging
from pathlib import Path

from soblike.io.dataset import Dataset
from soblike.io.sacc_writer import write_dataset
from soblike.pipeline import products
from soblike.pipeline.checkpoints import fingerprint
from soblike.pipeline.config import Config
from soblike.pipeline.feasibility import check_feasible
from soblike.pipeline.output_folder import exclusive, set_aside_stale
from soblike.pipeline.parallel import Team
from soblike.pipeline.pipeline import Pipeline
from soblike.pipeline.simulation import Simulator
from soblike.pipeline.template_stage import DATA

log = logging.getLogger(__name__)


def run_preprocess(config: Config, folder: Path, team: Team, until: str = "covariance") -> None:
    """Run the stages up to ``until``, reusing whatever checkpoints are still valid."""
    check_feasible(config, folder, team, until)
    with exclusive(folder, team):
        pipeline = Pipeline(config, folder, team)
        # Building the weights, windows and sky brings out the faults of every SAT input file.
        _ = pipeline.experiment.decoupling
        galaxy = config.sky.foregrounds
        if not config.sat.has_maps and until != "template" and galaxy.model != "gaussian":
            pipeline.simulator.galaxy(DATA, galaxy)
        team.from_root(lambda: set_aside_stale(folder, _product_keys(pipeline), config.files))
        if config.blinding_file:
            _announce_blinding(folder)
        _template_stage(pipeline)
        if until != "template":
            _write_dataset(pipeline, pipeline.spectra, "spectra.fits")
            _write_maps(pipeline)
        if until == "covariance":
            _covariance_stage(pipeline)
        team.from_root(lambda: _write_diagnostics(pipeline))


def _announce_blinding(folder: Path) -> None:
    log.info("The spectra will be blinded: r includes a secret offset.")
    if (folder / "previous").exists():
        log.warning("%s holds earlier results, which may not be blinded.", folder / "previous")


def _template_stage(pipeline: Pipeline) -> None:
    if pipeline.stage is not None:
        b_modes, folder = pipeline.stage.data_template(), pipeline.folder
        pipeline.measure_template_model()
        pipeline.team.from_root(
            lambda: products.write_template(folder, pipeline.experiment, b_modes)
        )


def _covariance_stage(pipeline: Pipeline) -> None:
    _write_dataset(pipeline, pipeline.dataset(pipeline.spectra), "dataset.fits")
    if pipeline.config.null_tests:
        tests = pipeline.null_tests(pipeline.map_spectra)
        pipeline.team.from_root(lambda: products.write_null_tests(pipeline.folder, tests))


def _write_dataset(pipeline: Pipeline, dataset: Dataset, name: str) -> None:
    pipeline.team.from_root(lambda: write_dataset(dataset, pipeline.folder / name))
    log.info("Wrote %s", pipeline.folder / name)


def _write_maps(pipeline: Pipeline) -> None:
    config, folder, team = pipeline.config, pipeline.folder / "maps", pipeline.team
    if not config.write_maps:
        return
    skies = [config.sky] + [pipeline.fiducial_sky for _ in range(1, config.write_maps)]
    simulator = Simulator(pipeline.experiment, pipeline.skies, healpix=True, reused=False)
    pipeline.skies.prepare(range(1, len(skies)), config.covariance.lensing_amplitude)

    def write(index: int) -> None:
        sky, subfolder = skies[index], folder / f"{index:04d}"
        simulator.write_maps(index, sky, subfolder)
        if pipeline.stage:
            realisation = simulator.realisation(index)
            pipeline.stage.reconstructor.write_maps(realisation, sky.lensing_amplitude, subfolder)

    team.from_root(lambda: simulator.write_footprint(folder))
    team.each("maps", write, range(config.sat.has_maps, len(skies)), light=False)


def _write_diagnostics(pipeline: Pipeline) -> None:
    config, experiment = pipeline.config, pipeline.experiment
    arrays = products.survey_diagnostics(experiment) | pipeline.diagnostics
    if experiment.has_template and not config.has_template_inputs:
        lensed, templates = pipeline.skies.sky(DATA, config.sky.lensing_amplitude)
        arrays |= products.picture("Lensing B-modes", lensed[1])
        arrays |= products.picture("Template", templates.mean(axis=0))
    elif pipeline.stage:
        arrays |= products.picture("Template", pipeline.stage.load_data_template().mean(axis=0))
    products.write_diagnostics(pipeline.folder, arrays)


def _product_keys(pipeline: Pipeline) -> dict[str, str]:
    """The fingerprint of the inputs of each product that this configuration makes."""
    config = pipeline.config
    own_lat = config.lat.has_maps and (config.lat, config.tracers)
    spectra = fingerprint(*pipeline.inputs, config.sky.inputs, own_lat, config.blinding_file)
    dataset = fingerprint(spectra, config.covariance, config.null_tests)
    keys = {"spectra.fits": spectra, **dict.fromkeys(products.FINAL_PRODUCTS, dataset)}
    if pipeline.stage:
        keys |= dict.fromkeys(("template.fits", "template.txt"), spectra)
    if config.write_maps:
        keys["maps"] = fingerprint(
            spectra, config.covariance.fit_foregrounds, config.covariance.lensing_amplitude
        )
    return keys
