"""Null tests: the difference between a split and the others holds no sky."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from soblike.spectra.splits import SplitLayout

MIN_NULL_SIMULATIONS = 20


class NullTest(NamedTuple):
    """The difference of one split of a band from the others, crossed with ``against``."""

    band: str
    split: int
    against: str
    chi2: float
    n_bins: int
    probability: float


def null_spectra(
    map_spectra: np.ndarray, layout: SplitLayout, band: int, template: bool
) -> np.ndarray:
    """Each split's difference times itself, the band's map and the template, if there is one.

    The shape is (2 or 3, n_differences, n_bins). Two splits have only one difference.
    """
    n, own = layout.counts[band], layout.maps_of(band)
    differences = ((n * np.eye(n) - 1) / (n - 1))[: 1 if n == 2 else n]
    with_all = np.tensordot(differences, map_spectra[own], 1)
    spectra = [
        np.einsum("kib,ki->kb", with_all[:, own], differences),
        with_all[:, own].mean(axis=1),
    ]
    if template:
        spectra.append(with_all[:, layout.maps_of(len(layout.counts) - 1)].mean(axis=1))
    return np.array(spectra)


def null_tests(band: str, data: np.ndarray, simulations: Sequence[np.ndarray]) -> list[NullTest]:
    """χ² and probabilities of a band's `null_spectra`, against those of simulations."""
    tests, simulated = [], np.array(simulations)
    for kind, against in enumerate(("itself", "map", "template")[: len(data)]):
        ensemble = simulated[:, kind]
        # Each simulation is judged against the others, just as the data are against all.
        reference = [_chi2(one, np.delete(ensemble, n, axis=0)) for n, one in enumerate(ensemble)]
        mean, variance = np.mean(reference), np.var(reference, ddof=1)
        # Bins are correlated and the variances are noisy, so χ² is a scaled one.
        distribution = stats.gamma(mean**2 / variance, scale=variance / mean)
        tests += [
            NullTest(
                band, split, against, float(chi2), data.shape[-1], float(distribution.sf(chi2))
            )
            for split, chi2 in enumerate(_chi2(data[kind], ensemble))
        ]
    return tests


def _chi2(spectra: np.ndarray, ensemble: np.ndarray) -> np.ndarray:
    """One for each difference. All differences are alike, so their simulations are pooled."""
    mean, variance = ensemble.mean(axis=(0, 1)), ensemble.var(axis=(0, 1), ddof=1)
    return np.sum((spectra - mean) ** 2 / np.maximum(variance, np.finfo(float).tiny), axis=-1)


def overall_probability(tests: Sequence[NullTest]) -> float:
    """How often the worst of this many independent tests would be as bad."""
    return float(
        -np.expm1(len(tests) * np.log1p(-min(min(t.probability for t in tests), 1 - 1e-16)))
    )
