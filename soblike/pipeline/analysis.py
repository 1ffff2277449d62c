"""The standard fits of a dataset: r without and with delensing."""

import logging
import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.mpi import set_mpi_disabled
from cobaya.run import run
from getdist import MCSamples

from soblike.inference.fit import Posterior
from soblike.pipeline.config import Config

# Ranks share out whole fits, so Cobaya must not expect them to build models together.
set_mpi_disabled()

CASES = {"no_delensing": False, "delensing": True}
BURN_IN = 0.3

# The paper's priors suit the paper's patch of sky. These suit any.
_WIDE_PRIORS = {
    "r": (-10, 20),
    "A_dust": (0, 1e5),
    "alpha_dust": (-7, 5),
    "beta_dust": (-1, 5),
    "A_sync": (0, 1e5),
    "alpha_sync": (-7, 5),
}


def cobaya_info(data_file: Path | str, config: Config, *, delensing: bool) -> dict[str, Any]:
    """The paper's analysis of all the bins in a dataset that ``config`` made."""
    likelihood = {"data_file": str(data_file), "delensing": delensing}
    likelihood |= {"lmin": config.spectra.lmin, "lmax": config.spectra.lmax}
    return {
        "likelihood": {"soblike.BBLikelihood": likelihood},
        "theory": {
            "soblike.Foregrounds": {},
            "soblike.FiducialCMB": {"cosmology": config.cosmology or None},
        },
        "params": {"T_dust": {"value": config.sky.foregrounds.T_dust}},
        "debug": logging.WARNING,
    }


def with_wide_priors(info: dict[str, Any], centre: Mapping[str, float]) -> dict[str, Any]:
    """``info`` with flat priors that cut nothing off, and with its refs at ``centre``."""
    params: dict[str, Any] = {k: {"ref": v} for k, v in centre.items() if k != "T_dust"}
    for name, (low, high) in _WIDE_PRIORS.items():
        params[name]["prior"] = {"min": low, "max": high}
    params["beta_sync"]["prior"] = {"dist": "norm", "loc": centre["beta_sync"], "scale": 0.3}
    params["epsilon_ds"]["prior"] = {"min": -1, "max": 1}
    return info | {"params": info["params"] | params}


def fit_r(posterior: Posterior) -> dict[str, float]:
    """r at the posterior maximum, and its Fisher error."""
    point = posterior.maximum(posterior.point(None))
    index = posterior.names.index("r")
    sigma = np.sqrt(posterior.covariance(point)[index, index])
    return {"r": float(point[index]), "sigma_r": float(sigma)}


def sample(info: dict[str, Any], *, seed: int, output: Path | None = None) -> MCSamples:
    """A converged chain without its burn-in, with the Fisher matrix as first proposal."""
    import_sampler_without_numba()
    posterior = Posterior(info)
    best = posterior.maximum(posterior.point(None))
    mcmc = {
        "covmat": posterior.covariance(best, prior_widths=1.0),
        "covmat_params": posterior.names,
        "seed": seed,
        "Rminus1_stop": 0.01,
        "callback_function": "import_module('soblike').independent_steps",
        "measure_speeds": False,
        "oversample_power": 0,
    }
    files = {"output": str(output), "force": True} if output else {}
    sampler = run({**info, "sampler": {"mcmc": mcmc}, **files})[1]  # type: ignore[arg-type]
    return sampler.samples(skip_samples=BURN_IN, to_getdist=True)  # type: ignore[union-attr]


def import_sampler_without_numba() -> None:
    """Where numba is installed, Cobaya spends longer compiling one helper than a chain takes."""
    if "numba" not in sys.modules:
        sys.modules["numba"] = None  # type: ignore[assignment]
        try:
            import_module("cobaya.functions")
        finally:
            del sys.modules["numba"]


def summarise(samples: MCSamples) -> dict[str, float]:
    """The posterior mean and standard deviation of r."""
    return {"r": float(samples.mean("r")), "sigma_r": float(samples.std("r"))}
