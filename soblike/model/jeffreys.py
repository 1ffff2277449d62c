"""A Jeffreys prior on the moment amplitudes, as a change of variables.

The model is linear in B, with an error σ_B that changes by orders of magnitude with γ. A flat
prior on B therefore favours the γ where σ_B is largest, whatever the data say. A flat prior on
b = B/σ_B(γ) is Jeffreys's prior for B, and favours none.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from soblike.model.foregrounds import FIDUCIAL_FOREGROUNDS, ForegroundModel
from soblike.model.interpolation import TiledChebyshev

# The priors of Hertig et al. 2024, beyond which the expansion is not trusted.
MOMENT_BOUNDS = {"dust": (0.0, 10.0), "sync": (-5.0, 5.0)}
_NO_MOMENTS = {"B_dust": 0.0, "B_sync": 0.0, "gamma_dust": -3.0, "gamma_sync": -3.0}
_MARGINALISED = [name for name in FIDUCIAL_FOREGROUNDS if name != "T_dust"]
_STEP = 1e-4


class MomentErrors:
    """σ_B(γ) for the fiducial foregrounds, marginalised over their other parameters."""

    def __init__(self, model: ForegroundModel, whiten: Callable[[np.ndarray], np.ndarray]) -> None:
        self._model, self._whiten = model, whiten
        self._reference = FIDUCIAL_FOREGROUNDS | _NO_MOMENTS
        base = self._whitened()
        slopes = [self._whitened(**{n: self._reference[n] + _STEP}) - base for n in _MARGINALISED]
        self._others = np.linalg.qr(np.transpose(slopes))[0]
        self._log_errors = {c: TiledChebyshev(partial(self._log_error, c)) for c in MOMENT_BOUNDS}

    def __call__(self, component: str, gamma: float) -> float:
        return float(np.exp(self._log_errors[component](gamma)[0]))

    def _whitened(self, **changes: float) -> np.ndarray:
        return self._whiten(np.sum(list(self._model(self._reference | changes).values()), axis=0))

    def _log_error(self, component: str, gammas: np.ndarray) -> np.ndarray:
        changes = [{f"B_{component}": 1.0, f"gamma_{component}": gamma} for gamma in gammas]
        terms = np.array([self._whitened(**change) for change in changes]) - self._whitened()
        terms -= terms @ self._others @ self._others.T
        # Where the data say little, the bounds are what limits B.
        information = np.sum(terms**2, axis=1) + 12 / np.ptp(MOMENT_BOUNDS[component]) ** 2
        return -0.5 * np.log(information)[:, None]
