"""The foregrounds for which the covariance is computed, fitted to the data."""

import logging
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from soblike.model.foregrounds import ForegroundModel
from soblike.model.sky_model import SkyModel, SkyParameters
from soblike.model.statistics import Whitener
from soblike.stages.sat.bandpowers import Fields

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


def with_fitted_foregrounds(
    start: SkyParameters, bandpowers: np.ndarray, fields: Fields, model: SkyModel, neighbours: int
) -> SkyParameters:
    """``start`` with power laws that fit ``bandpowers``. r is fitted beside them, and forgotten."""
    decoupling, response = fields.decoupling, model.cmb_response
    per_r = decoupling.expected(response.tensor * model.tensor_bb)
    lensing = decoupling.expected(response.spectra(0 * model.tensor_bb, model.lensing_bb))
    galaxy = ForegroundModel(
        model.bands, n_fields=model.n_fields, lmax=model.lmax, windows=decoupling.windows
    )
    low, high, width = np.transpose([*_FITTED.values(), (-np.inf, np.inf, 1.0)])
    centre = np.clip([*(start.foregrounds[name] for name in _FITTED), 0.0], low, high)

    def named(point: np.ndarray) -> dict[str, float]:
        return {**start.foregrounds, **dict(zip(_FITTED, map(float, point[:-1]), strict=True))}

    def residuals(point: np.ndarray, whiten: Whitener) -> np.ndarray:
        expected = point[-1] * per_r + lensing + sum(galaxy(named(point)).values())
        return np.concatenate([whiten(bandpowers - expected), (point - centre) / width])

    point = centre
    for _ in range(_ROUNDS):
        spectra = model.spectra(replace(start, foregrounds=named(point)))
        whiten = Whitener(fields.covariance_parts(spectra, neighbours).sum(axis=0))
        point = least_squares(residuals, point, bounds=(low, high), x_scale="jac", args=(whiten,)).x
    # Rounded, so that the last digits of a fit never invalidate simulations.
    fitted = {name: float(f"{value:.3g}") for name, value in named(point).items()}
    log.info("Fiducial foregrounds: %s", ", ".join(f"{k} = {v:g}" for k, v in fitted.items()))
    return replace(start, foregrounds=fitted)
