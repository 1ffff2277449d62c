"""The standard fits of a dataset: r without and with delensing."""

import logging
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.input import update_info
from cobaya.mpi import set_mpi_disabled
from cobaya.output import get_output
from cobaya.sampler import get_sampler
from getdist import MCSamples

from soblike.inference.fit import Posterior
from soblike.io.dataset import Dataset
from soblike.model.foregrounds import SYNCHROTRON_BELOW_GHZ, measurable

# Ranks share out whole fits, so Cobaya must not expect them to build models together.
set_mpi_disabled()

CASES = {"no_delensing": False, "delensing": True}
BURN_IN = 0.3

# A chain stops here even if it has not converged, as with too few bands for the foregrounds.
_MAX_SAMPLES = 20_000
# The spread of the dust index over the sky, which BICEP/Keck takes as its prior.
_BETA_DUST_WIDTH = 0.11


def possible_cases(dataset: Dataset) -> dict[str, bool]:
    """Both of `CASES`, unless the dataset has no template or has had it subtracted."""
    delensed = dataset.template_model is not None
    return {case: on for case, on in CASES.items() if dataset.template or on == delensed}


def cobaya_info(data_file: Path, dataset: Dataset, *, delensing: bool) -> dict[str, Any]:
    """The standard analysis of all the bins of a dataset that soblike made.

    The paper's priors suit the paper's patch of sky. These are as flat, but wider, and
    centred on the dataset's own fiducial foregrounds.
    """
    settings, p = dataset.provenance["settings"], dataset.provenance["fiducial_foregrounds"]
    likelihood = {"data_file": str(data_file), "lmin": 0, "lmax": dataset.lmax}
    likelihood["delensing"] = delensing
    params: dict[str, Any] = {"T_dust": {"value": p["T_dust"]}}
    params["r"] = {
        "prior": {"min": -2.0, "max": 2.0 + 2 * settings["sky"]["r"]},
        "ref": settings["sky"]["r"],
    }
    for name in ("A_dust", "A_sync"):
        params[name] = {"prior": {"min": 0, "max": 5 * p[name] + 5}, "ref": p[name] or 0.01}
    for name, width in (("alpha_dust", 2.0), ("alpha_sync", 2.0), ("beta_dust", 0.5)):
        params[name] = {"prior": {"min": p[name] - width, "max": p[name] + width}, "ref": p[name]}
    params["epsilon_ds"] = {"prior": {"min": -1, "max": 1}, "ref": p["epsilon_ds"]}
    sync_prior = {"dist": "norm", "loc": p["beta_sync"], "scale": 0.3}
    params["beta_sync"] = {"prior": sync_prior, "ref": p["beta_sync"]}
    sees_sync, sees_dust_index = measurable(dataset.bands)
    if not sees_sync:
        params |= {name: p[name] for name in ("A_sync", "alpha_sync", "beta_sync", "epsilon_ds")}
    if not sees_dust_index:
        dust_prior = {"dist": "norm", "loc": p["beta_dust"], "scale": _BETA_DUST_WIDTH}
        params["beta_dust"]["prior"] = dust_prior
    return {
        "likelihood": {"soblike.BBLikelihood": likelihood},
        "theory": {
            "soblike.Foregrounds": {},
            "soblike.FiducialCMB": {"cosmology": settings["cosmology"] or None},
        },
        "params": params,
        "debug": logging.ERROR,
    }


def assumptions(dataset: Dataset) -> list[str]:
    """What the standard analysis assumes that its user may not expect."""
    sees_sync, sees_dust_index = measurable(dataset.bands)
    galaxy = dataset.provenance["settings"]["sky"]["foregrounds"]
    texts = []
    if not sees_sync:
        texts.append(
            f"No band is below {SYNCHROTRON_BELOW_GHZ} GHz, so synchrotron is held at its fiducial."
        )
    if not sees_dust_index:
        texts.append(f"With so few bands, the dust index is given a prior of ±{_BETA_DUST_WIDTH}.")
    if galaxy["model"] not in ("gaussian", "d0s0") or galaxy["B_dust"] or galaxy["B_sync"]:
        texts.append(
            "This takes the foregrounds as power laws with uniform SEDs, which sky.foregrounds "
            "need not be. For varying SEDs, run `soblike preprocess` and fit with moments."
        )
    return texts


def fit_r(posterior: Posterior) -> dict[str, float]:
    """r at the posterior maximum, and its Fisher error."""
    point = posterior.maximum(posterior.point(None))
    index = posterior.names.index("r")
    sigma = np.sqrt(posterior.covariance(point)[index, index])
    return {"r": float(point[index]), "sigma_r": float(sigma)}


def sample(
    posterior: Posterior,
    best: np.ndarray,
    *,
    seed: int,
    convergence: float = 0.01,
    max_samples: int = _MAX_SAMPLES,
    output: Path | None = None,
) -> tuple[MCSamples, bool]:
    """A chain without its burn-in, and whether R − 1 fell below ``convergence``.

    It starts at ``best``, with the Fisher matrix as its first proposal.
    """
    import_sampler_without_numba()
    model = posterior.model
    mcmc = {
        "covmat": posterior.covariance(best, prior_widths=1.0),
        "covmat_params": posterior.names,
        "seed": seed,
        "Rminus1_stop": convergence,
        "max_samples": max_samples,
        # A chain that starts at the maximum is never lost, though a narrow corner can hold it.
        "max_tries": "1000d",
        "callback_function": "import_module('soblike').independent_steps",
        "learn_proposal_Rminus1_max": 30,
        "measure_speeds": False,
        "oversample_power": 0,
    }
    start = posterior.named(posterior.inside(best))
    with get_output(prefix=output and str(output), force=True) as files:
        info: Any = {**model.info(), "sampler": {"mcmc": mcmc}}
        files.check_and_dump_info(None, update_info(info), check_compatible=False)
        with posterior.starting_at(start):
            sampler: Any = get_sampler(info["sampler"], model, files)
        sampler.run()
    return sampler.samples(skip_samples=BURN_IN, to_getdist=True), sampler.converged


def import_sampler_without_numba() -> None:
    """Where numba is installed, Cobaya spends longer compiling one helper than a chain takes."""
    if "numba" not in sys.modules:
        sys.modules["numba"] = None  # type: ignore[assignment]
        try:
            import_module("cobaya.functions")
        finally:
            del sys.modules["numba"]
