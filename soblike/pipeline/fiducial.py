"""The sky for which the covariance is computed."""

import logging

import numpy as np
from scipy.optimize import least_squares

from soblike.model.cmb import BB
from soblike.model.cmb_signal import cmb_response
from soblike.model.foregrounds import ForegroundModel
from soblike.model.statistics import Whitener
from soblike.pipeline.config import Config, Foregrounds, Sky
from soblike.pipeline.experiment import Experiment

log = logging.getLogger(__name__)

# Bounds, and the width of a prior that holds a parameter where the bands cannot measure it.
_FITTED = {
    "A_dust": (0, np.inf, 1e4),
    "alpha_dust": (-5, 3, 0.5),
    "beta_dust": (0.5, 3, 0.2),
    "A_sync": (0, np.inf, 1e3),
    "alpha_sync": (-5, 3, 0.5),
    "beta_sync": (-5, -1, 0.3),
    "epsilon_ds": (-1, 1, 0.2),
}
# The fit needs a covariance, which needs the foregrounds; this many rounds settle both.
_ROUNDS = 3


def fiducial_sky(config: Config, foregrounds: dict[str, float]) -> Sky:
    """The sky of the covariance, given its Gaussian foregrounds."""
    return Sky(
        r=config.sky.r,
        lensing_amplitude=config.covariance.lensing_amplitude,
        foregrounds=Foregrounds.model_validate(foregrounds),
    )


def fit_foregrounds(experiment: Experiment, bandpowers: np.ndarray) -> dict[str, float]:
    """Power laws that fit ``bandpowers``. r is fitted beside them, and forgotten."""
    start, lmax = experiment.config.sky.foregrounds.parameters, experiment.lmax
    dataset = experiment.dataset(bandpowers, 0 * bandpowers)
    response = cmb_response(len(dataset.bands), len(dataset.fields), dataset.template_model, lmax)
    tensor, lensing = (x[BB, : lmax + 1] for x in (experiment.cmb.tensor, experiment.cmb.lensed))
    per_r = experiment.decoupling.expected(response.tensor * tensor)
    rest = bandpowers - experiment.decoupling.expected(response.spectra(0 * tensor, lensing))
    galaxy = ForegroundModel(
        dataset.bands, n_fields=len(dataset.fields), lmax=lmax, windows=dataset.windows
    )
    low, high, width = np.transpose([*_FITTED.values(), (-np.inf, np.inf, 1.0)])
    centre = np.clip([*(start[name] for name in _FITTED), 0.0], low, high)

    def named(point: np.ndarray) -> dict[str, float]:
        return start | dict(zip(_FITTED, map(float, point[:-1]), strict=True))

    def residuals(point: np.ndarray, whiten: Whitener) -> np.ndarray:
        model = point[-1] * per_r + sum(galaxy(named(point)).values())
        return np.concatenate([whiten(rest - model), (point - centre) / width])

    point = centre
    for _ in range(_ROUNDS):
        sky = experiment.sky_spectra(fiducial_sky(experiment.config, named(point)))
        whiten = Whitener(experiment.covariance_parts(sky).sum(axis=0))
        point = least_squares(residuals, point, bounds=(low, high), x_scale="jac", args=(whiten,)).x
    # Rounded, so that the last digits of a fit never invalidate simulations.
    fitted = {name: float(f"{value:.3g}") for name, value in named(point).items()}
    log.info("Fiducial foregrounds: %s", ", ".join(f"{k} = {v:g}" for k, v in fitted.items()))
    return fitted
