"""A scan over the moments' slopes γ, in which the posterior has several maxima."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from scipy.optimize import lsq_linear

from soblike.model.foregrounds import COMPONENTS

_SLOPES_TRIED = 9
# Small enough for the Hamimeche-Lewis residuals to be linear in B, even at γ = −6.
_SMALL_AMPLITUDE = 1e-7


def moment_pairs(names: Sequence[str], bounds: np.ndarray) -> list[tuple[int, int]]:
    """The positions in ``names`` of each moment's amplitude and slope, if both are sampled."""
    pairs = [
        (names.index(amplitude), place)
        for (place, slope), letter in product(enumerate(names), "Bb")
        if slope.startswith(tuple(f"gamma_{component}" for component in COMPONENTS))
        and (amplitude := slope.replace("gamma", letter, 1)) in names
    ]
    return [pair for pair in pairs if np.isfinite(bounds[:, pair[1]]).all()]


def best_slopes(
    residuals: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    jacobian: np.ndarray,
    pairs: Sequence[tuple[int, int]],
    bounds: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The best point on a grid of slopes and its χ², for a model linear in all else.

    ``jacobian`` is that of ``residuals`` at ``point``, and ``bounds`` has shape (2, n).
    """
    amplitudes, slopes = map(list, zip(*pairs, strict=True))
    others = np.delete(np.arange(len(point)), amplitudes + slopes)
    base = point.copy()
    base[amplitudes] = 0
    without_moments, linear = residuals(base), jacobian[:, others]
    solver = np.linalg.pinv(linear)

    def column(amplitude: int, slope: int, gamma: float) -> np.ndarray:
        moved = base.copy()
        moved[[amplitude, slope]] = _SMALL_AMPLITUDE, gamma
        return (residuals(moved) - without_moments) / _SMALL_AMPLITUDE

    def solve(gammas: Sequence[float], columns: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
        both = np.column_stack([*columns, without_moments])
        absorbed = solver @ both
        left = both - linear @ absorbed
        norms = np.linalg.norm(left[:, :-1], axis=0).clip(1e-30)
        fit = lsq_linear(left[:, :-1] / norms, -left[:, -1], bounds[:, amplitudes] * norms, "bvls")
        best = base.copy()
        best[amplitudes], best[slopes] = fit.x / norms, gammas
        best[others] -= absorbed @ np.append(best[amplitudes], 1)
        return np.clip(best, *bounds), 2 * fit.cost

    low, high = bounds
    grids = [
        [(g, column(a, slope, g)) for g in np.linspace(low[slope], high[slope], _SLOPES_TRIED)]
        for a, slope in pairs
    ]
    # Two slopes at a time, which are those of one patch of sky.
    chosen = [grid[-1] for grid in grids]
    for first in range(0, len(grids), 2):
        options = [grid if k - first in (0, 1) else [chosen[k]] for k, grid in enumerate(grids)]
        chosen = list(min(product(*options), key=lambda own: solve(*zip(*own, strict=True))[1]))
    return solve(*zip(*chosen, strict=True))
