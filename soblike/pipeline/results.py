"""The standard results of a finished run: two chains and their best fits."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from getdist import MCSamples
from scipy import stats

from soblike.errors import InputError
from soblike.inference.fit import ModelSpectra, Posterior, best_fit, model_spectra
from soblike.io.dataset import Dataset
from soblike.io.sacc_reader import read_dataset
from soblike.pipeline.analysis import CASES, cobaya_info, sample
from soblike.pipeline.products import DIAGNOSTICS, residual_summary

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Results:
    """Without a template there is one chain, and ``summary`` gives it for both cases."""

    dataset: Dataset
    diagnostics: dict[str, np.ndarray]
    chains: dict[str, MCSamples]
    spectra: ModelSpectra
    summary: dict[str, Any]


def analyse(folder: Path) -> Results:
    """Sample the dataset in ``folder``, writing the chains beside it."""
    path = folder / "dataset.fits"
    if not path.exists() or not (folder / DIAGNOSTICS).exists():
        raise InputError(
            f"{folder}: it holds no finished run. Give the output folder of "
            "`soblike preprocess` or `soblike forecast`."
        )
    dataset = read_dataset(path)
    with np.load(folder / DIAGNOSTICS) as file:
        diagnostics = dict(file)
    chains, summary = {}, dict[str, Any](format_version=1)
    for case, delensing in CASES.items():
        if delensing and dataset.template is None:
            summary[case] = summary["no_delensing"]
            continue
        log.info("Sampling: %s.", case.replace("_", " "))
        info = cobaya_info(path, dataset, delensing=delensing)
        posterior = Posterior(info)
        fit = best_fit(posterior.model)
        spectra = model_spectra(posterior.model, fit.params)
        chains[case] = chain = sample(info, posterior, seed=0, output=folder / "chains" / case)
        freedom = max(fit.n_data - len(fit.params), 1)
        summary[case] = {
            "r": float(chain.mean("r")),
            "sigma_r": float(chain.std("r")),
            "best_fit": fit.params,
            "chi2": fit.chi2,
            "degrees_of_freedom": freedom,
            "probability": float(stats.chi2.sf(fit.chi2, freedom)),
        }
    return Results(dataset, diagnostics, chains, spectra, summary | residual_summary(diagnostics))
