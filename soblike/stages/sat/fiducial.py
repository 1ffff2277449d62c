"""Power laws fitted to the data: the foregrounds for which a covariance is computed."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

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
# Where σ(r) is above the first, r is held within the second.
_DEGENERATE_R, _HELD_R = 0.03, 0.001


@dataclass(frozen=True, eq=False)
class PowerLawFit:
    """The best ``foregrounds``, and the best values of some ``extras`` with their covariance.

    ``response`` takes a change of the raveled bandpowers to the change of the extras.
    """

    foregrounds: dict[str, float]
    extras: np.ndarray
    covariance: np.ndarray
    response: Callable[[np.ndarray], np.ndarray]


def fit_power_laws(
    bandpowers: np.ndarray,
    start: Mapping[str, float],
    extra_widths: Sequence[float],
    expected: Callable[[Mapping[str, float], np.ndarray], np.ndarray],
    covariance: Callable[[Mapping[str, float]], np.ndarray],
    *,
    rounds: int = _ROUNDS,
) -> PowerLawFit:
    """Fit the ``expected`` bandpowers of some foregrounds and extras, which have priors about 0."""
    n_extras = len(extra_widths)
    free = [(-np.inf, np.inf, width) for width in extra_widths]
    low, high, width = np.transpose([*_FITTED.values(), *free])
    centre = np.clip([*(start[name] for name in _FITTED), *[0.0] * n_extras], low, high)

    def named(point: np.ndarray) -> dict[str, float]:
        return {**start, **dict(zip(_FITTED, map(float, point[:-n_extras]), strict=True))}

    def residuals(point: np.ndarray, whiten: Whitener) -> np.ndarray:
        misfit = bandpowers - expected(named(point), point[-n_extras:])
        return np.concatenate([whiten(misfit), (point - centre) / width])

    point = centre
    for _ in range(rounds):
        whiten = Whitener(covariance(named(point)))
        best = least_squares(residuals, point, bounds=(low, high), x_scale="jac", args=(whiten,))
        point = best.x
    scales = np.linalg.norm(best.jac, axis=0)
    solver = -(np.linalg.pinv(best.jac / scales) / scales[:, None])[-n_extras:]
    return PowerLawFit(
        foregrounds=named(point),
        extras=point[-n_extras:],
        covariance=solver @ solver.T,
        response=lambda change: solver[:, : bandpowers.size] @ whiten(change),
    )


def fit_bb(
    start: SkyParameters,
    bandpowers: np.ndarray,
    fields: Fields,
    model: SkyModel,
    neighbours: int,
    *,
    rounds: int = _ROUNDS,
) -> PowerLawFit:
    """Power laws that fit ``bandpowers``, with r as the one extra."""
    decoupling, response = fields.decoupling, model.cmb_response
    per_r = decoupling.expected(response.tensor * model.tensor_bb)
    lensing = decoupling.expected(response.spectra(0 * model.tensor_bb, model.lensing_bb))
    galaxy = model.foregrounds_through(decoupling.windows)

    def expected(foregrounds: Mapping[str, float], extras: np.ndarray) -> np.ndarray:
        return extras[0] * per_r + lensing + galaxy(foregrounds)

    def covariance(foregrounds: Mapping[str, float]) -> np.ndarray:
        spectra = model.spectra(replace(start, foregrounds=foregrounds))
        return fields.covariance_parts(spectra, neighbours).sum(axis=0)

    def fit(r_width: float) -> PowerLawFit:
        arguments = bandpowers, start.foregrounds, [r_width], expected, covariance
        return fit_power_laws(*arguments, rounds=rounds)

    free = fit(1.0)
    if free.covariance[0, 0] < _DEGENERATE_R**2:
        return free
    # These bands cannot tell r from the foregrounds, which must then explain the data alone.
    lensing = lensing + start.r * per_r
    return replace(free, foregrounds=fit(_HELD_R).foregrounds)


def with_fitted_foregrounds(
    start: SkyParameters, bandpowers: np.ndarray, fields: Fields, model: SkyModel, neighbours: int
) -> SkyParameters:
    """``start`` with power laws that fit ``bandpowers``. r is fitted beside them, and forgotten."""
    best = fit_bb(start, bandpowers, fields, model, neighbours).foregrounds
    # Rounded, so that the last digits of a fit never invalidate simulations.
    fitted = {name: float(f"{value:.3g}") for name, value in best.items()}
    log.info("Fiducial foregrounds: %s", ", ".join(f"{k} = {v:g}" for k, v in fitted.items()))
    return replace(start, foregrounds=fitted)
