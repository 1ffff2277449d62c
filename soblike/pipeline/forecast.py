"""``soblike forecast``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from soblike.errors import InputError
from soblike.inference.fit import Posterior
from soblike.io.dataset import Dataset
from soblike.io.files import write_json
from soblike.io.sacc_writer import write_dataset
from soblike.pipeline import products
from soblike.pipeline.analysis import CASES, assumptions, cobaya_info, fit_r, possible_cases
from soblike.pipeline.checkpoints import fingerprint
from soblike.pipeline.config import Config
from soblike.pipeline.experiment import Experiment
from soblike.pipeline.feasibility import check_memory
from soblike.pipeline.measurement import make_experiment
from soblike.pipeline.output_folder import exclusive, set_aside_stale
from soblike.pipeline.parallel import Team
from soblike.pipeline.provenance import provenance


def forecast_dataset(experiment: Experiment) -> Dataset:
    """The model as data, with the analytic covariance."""
    config = experiment.config
    return replace(
        experiment.expected(config.sky),
        covariance=experiment.covariance_parts(experiment.sky_spectra(config.sky)).sum(axis=0),
        provenance=provenance("forecast", config)
        | {"fiducial_foregrounds": config.sky.foregrounds.parameters},
    )


def run_forecast(config: Config, folder: Path, team: Team) -> dict[str, Any]:
    """Write ``dataset.fits`` and ``summary.json`` into ``folder``, and return the summary."""
    if any(config.sat.filters):
        raise InputError(
            "a forecast's covariance does not know the modes that a filter removes. "
            "Remove the filter, or use `soblike preprocess`."
        )
    if config.template.needs_model:
        raise InputError("a forecast does not read your template. Give its residual_lensing.")
    check_memory(config, team, "forecast")
    with exclusive(folder, team):
        experiment = make_experiment(config, folder, team)
        return team.from_root(lambda: _forecast(experiment, folder))


def _forecast(experiment: Experiment, folder: Path) -> dict[str, Any]:
    config, dataset, path = experiment.config, forecast_dataset(experiment), folder / "dataset.fits"
    set_aside_stale(
        folder,
        dict.fromkeys(products.FINAL_PRODUCTS, fingerprint("forecast", config)),
        config.files,
    )
    write_dataset(dataset, path)
    products.write_diagnostics(folder, diagnostics := products.survey_diagnostics(experiment))
    summary: dict[str, Any] = {"format_version": 1, **dict.fromkeys(CASES)}
    for case, delensing in possible_cases(dataset).items():
        summary[case] = fit_r(Posterior(cobaya_info(path, dataset, delensing=delensing)))
    summary |= products.residual_summary(diagnostics) | {
        "cleaned_noise_uk_arcmin": experiment.sat.cleaned_noise(experiment.noise_levels),
        "assumptions": assumptions(dataset),
        "sky_fraction": experiment.weights.sky_fraction,
    }
    write_json(folder / "summary.json", summary)
    return summary
