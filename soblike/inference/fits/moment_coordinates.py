"""Coordinates in which the posterior of the moment parameters is nearly Gaussian."""

from collections.abc import Callable
from functools import partial
from itertools import product
from math import log, tanh
from typing import Any

import numpy as np

from soblike.inference.component import in_patch
from soblike.inference.foregrounds import Foregrounds
from soblike.model.foregrounds import COMPONENTS

# Keeps the logit finite on a prior's very edge.
_EDGE = 1e-12


class MomentCoordinates:
    """A model's sampled parameters, with B/σ_B(γ) for each B and the logit of each γ.

    The width of B changes by orders of magnitude with γ, and chains stick in the narrow end
    of that funnel. γ itself fills its prior or leans on an edge. Without moments nothing changes.
    """

    def __init__(self, model: Any) -> None:
        names = list(model.parameterization.sampled_params())
        theories = [t for t in model.theory.values() if isinstance(t, Foregrounds) and t.moments]
        self._amplitudes: list[tuple[Callable[[float], float], int, int]] = []
        self._slopes: list[tuple[int, float, float]] = []
        for patch, component in product(theories[0].patches_in_use if theories else (), COMPONENTS):
            slope, amplitude = (in_patch(f"{kind}_{component}", patch) for kind in ("gamma", "B"))
            if slope not in names:
                continue
            low, high = model.prior.pdf[gamma := names.index(slope)].support()
            if np.isfinite(high - low):
                self._slopes.append((gamma, float(low), float(high - low)))
                if amplitude in names:
                    error = partial(theories[0].moment_errors(patch), component)
                    self._amplitudes.append((error, names.index(amplitude), gamma))

    def from_parameters(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """The coordinates of ``point``, and ln |∂ coordinates / ∂ parameters| there."""
        coordinates, log_jacobian = point.copy(), 0.0
        for error, amplitude, gamma in self._amplitudes:
            sigma = error(point[gamma])
            coordinates[amplitude] /= sigma
            log_jacobian -= log(sigma)
        for gamma, low, width in self._slopes:
            share = min(max((point[gamma] - low) / width, _EDGE), 1 - _EDGE)
            coordinates[gamma] = log(share / (1 - share))
            log_jacobian -= log(width * share * (1 - share))
        return coordinates, log_jacobian

    def to_parameters(self, coordinates: np.ndarray) -> np.ndarray:
        point = coordinates.copy()
        for gamma, low, width in self._slopes:
            point[gamma] = low + width * (1 + tanh(coordinates[gamma] / 2)) / 2
        for error, amplitude, gamma in self._amplitudes:
            point[amplitude] *= error(point[gamma])
        return point
