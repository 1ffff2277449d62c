"""``soblike forecast``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from soblike.inference.fit import Posterior
from soblike.io.files import write_json
from soblike.io.sacc_writer import write_dataset
from soblike.pipeline.analysis import CASES, cobaya_info, fit_r, with_wide_priors
from soblike.pipeline.config import Config
from soblike.pipeline.experiment import Experiment
from soblike.pipeline.provenance import provenance


def run_forecast(config: Config, folder: Path) -> dict[str, Any]:
    """Write ``dataset.fits`` and ``summary.json`` into ``folder``, and return the summary."""
    experiment = Experiment(config)
    path = folder / "dataset.fits"
    write_dataset(replace(experiment.forecast(), provenance=provenance("forecast", config)), path)
    truth = {"r": config.sky.r, **config.sky.foregrounds.parameters}
    summary: dict[str, Any] = {"format_version": 1}
    for case, delensing in CASES.items():
        info = cobaya_info(path, config, delensing=delensing and experiment.has_template)
        summary[case] = fit_r(Posterior(with_wide_priors(info, truth)))
    summary |= {
        "residual_lensing": experiment.residual_lensing,
        "cleaned_noise_uk_arcmin": experiment.sat.cleaned_noise,
        "sky_fraction": experiment.sat.weights.sky_fraction,
    }
    write_json(folder / "summary.json", summary)
    return summary
