"""The standard results of a finished run: two chains and their best fits."""

import json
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
from soblike.io.files import read_text
from soblike.io.sacc_reader import read_dataset
from soblike.pipeline.analysis import CASES, assumptions, cobaya_info, possible_cases, sample
from soblike.pipeline.leakage import leakage_warnings
from soblike.pipeline.products import CHAINS, DIAGNOSTICS, NULL_TESTS, residual_summary

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Results:
    """A case that the dataset does not allow has no chain, and is None in ``summary``."""

    dataset: Dataset
    diagnostics: dict[str, np.ndarray]
    chains: dict[str, MCSamples]
    spectra: ModelSpectra
    summary: dict[str, Any]
    null_tests: dict[str, Any] | None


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
    chains, summary = {}, dict[str, Any](format_version=1) | dict.fromkeys(CASES)
    for case, delensing in possible_cases(dataset).items():
        log.info("Sampling: %s.", case.replace("_", " "))
        posterior = Posterior(cobaya_info(path, dataset, delensing=delensing))
        fit = best_fit(posterior.model)
        spectra = model_spectra(posterior.model, fit.params)
        best, output = posterior.point(fit.params), folder / CHAINS / case
        chain, converged = sample(posterior, best, seed=0, output=output)
        chains[case] = chain
        if not converged:
            log.warning("The chain did not converge, so its errors are rough.")
        freedom = max(fit.n_data - len(fit.params), 1)
        summary[case] = {
            "r": float(chain.mean("r")),
            "sigma_r": float(chain.std("r")),
            "converged": bool(converged),
            "best_fit": fit.params,
            "chi2": fit.chi2,
            "degrees_of_freedom": freedom,
            "probability": float(stats.chi2.sf(fit.chi2, freedom)),
        }
    summary |= residual_summary(diagnostics) | {"blinded": dataset.provenance.get("blinded", False)}
    summary["assumptions"] = assumptions(dataset) + leakage_warnings(diagnostics)
    nulls = json.loads(read_text(folder / NULL_TESTS)) if (folder / NULL_TESTS).exists() else None
    return Results(dataset, diagnostics, chains, spectra, summary, nulls)
