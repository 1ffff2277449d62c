"""Chains that start at the best fit."""

import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.input import update_info
from cobaya.output import get_output
from cobaya.sampler import get_sampler
from getdist import MCSamples

from soblike.inference.fits.independent_steps import allow_long_waits
from soblike.inference.fits.posterior import Posterior
from soblike.inference.fits.standard import MCMC_OPTIONS

BURN_IN = 0.3
# A chain stops here even if it has not converged, as with too few bands for the foregrounds.
_MAX_SAMPLES = 20_000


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
        "measure_speeds": False,
        **MCMC_OPTIONS,
    }
    start = posterior.named(posterior.inside(best))
    with get_output(prefix=output and str(output), force=True) as files:
        info: Any = {**model.info(), "sampler": {"mcmc": mcmc}}
        files.check_and_dump_info(None, update_info(info), check_compatible=False)
        with posterior.starting_at(start):
            sampler: Any = get_sampler(info["sampler"], model, files)
        allow_long_waits(sampler)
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
