"""``soblike forecast``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from soblike.inference.fit import Posterior
from soblike.io.dataset import Dataset
from soblike.io.files import write_json
from soblike.io.sacc_writer import write_dataset
from soblike.pipeline.analysis import CASES, cobaya_info, fit_r, with_wide_priors
from soblike.pipeline.checkpoints import fingerprint
from soblike.pipeline.config import Config
from soblike.pipeline.experiment import Experiment
from soblike.pipeline.measurement import experiment_for_maps
from soblike.pipeline.output_folder import exclusive, set_aside_stale
from soblike.pipeline.parallel import Team
from soblike.pipeline.provenance import provenance


def forecast_dataset(experiment: Experiment) -> Dataset:
    """The model as data, with the analytic covariance."""
    config, decoupling = experiment.config, experiment.decoupling
    sky = experiment.sky_spectra(config.sky.foregrounds.parameters, config.sky.r)
    noise = experiment.variance.noise_pseudo_spectra(experiment.noise_spectra())
    expected = decoupling.expected(sky)
    return replace(
        experiment.dataset(expected, decoupling.bandpowers(noise @ experiment.binning.average.T)),
        covariance=experiment.covariance_parts(sky).sum(axis=0),
        fiducial=expected,
        provenance=provenance("forecast", config),
    )


def run_forecast(config: Config, folder: Path, team: Team) -> dict[str, Any]:
    """Write ``dataset.fits`` and ``summary.json`` into ``folder``, and return the summary."""
    with exclusive(folder, team):
        has_maps = config.sat.has_maps
        experiment = experiment_for_maps(config, folder, team) if has_maps else Experiment(config)
        return team.from_root(lambda: _forecast(experiment, folder))


def _forecast(experiment: Experiment, folder: Path) -> dict[str, Any]:
    config, dataset, path = experiment.config, forecast_dataset(experiment), folder / "dataset.fits"
    products = ("dataset.fits", "summary.json")
    set_aside_stale(folder, dict.fromkeys(products, fingerprint("forecast", config)))
    write_dataset(dataset, path)
    truth = {"r": config.sky.r, **config.sky.foregrounds.parameters}
    summary: dict[str, Any] = {"format_version": 1}
    for case, delensing in CASES.items():
        info = cobaya_info(path, config, delensing=delensing and experiment.has_template)
        summary[case] = fit_r(Posterior(with_wide_priors(info, truth)))
    summary |= {
        "residual_lensing": experiment.residual_lensing,
        "cleaned_noise_uk_arcmin": experiment.sat.cleaned_noise(experiment.noise_levels),
        "sky_fraction": experiment.engine.weights.sky_fraction,
    }
    write_json(folder / "summary.json", summary)
    return summary
