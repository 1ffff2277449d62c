"""Covariance estimators on Gaussian draws with a known covariance."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from soblike.spectra.covariance import (
    calibrated_covariance,
    sample_covariance,
    simulations_needed,
    understatement,
)

N_BINS, N_PAIRS = 8, 12
RNG = np.random.default_rng(0)
ROOTS = block_diag(*[np.tril(RNG.normal(0, 0.3, (N_PAIRS,) * 2), -1) + np.eye(N_PAIRS)] * N_BINS)
BETWEEN_BINS = np.eye(N_BINS) - 0.2 * (np.eye(N_BINS, k=1) + np.eye(N_BINS, k=-1))
TRUTH = ROOTS @ np.kron(BETWEEN_BINS, np.eye(N_PAIRS)) @ ROOTS.T


def draws(count, covariance=TRUTH):
    white = RNG.normal(size=(count, len(covariance)))
    return (white @ np.linalg.cholesky(covariance).T).reshape(count, N_BINS, N_PAIRS)


def test_chi2_is_unbiased_and_the_understatement_is_as_stated():
    n_sims, signal = 60, ROOTS @ np.ones(len(TRUTH))
    chi2, pulls = [], []
    for _ in range(300):
        precision = np.linalg.inv(sample_covariance(draws(n_sims), neighbours=1))
        weights = precision @ signal
        chi2.append(np.trace(precision @ TRUTH) / len(TRUTH))
        pulls.append(weights @ TRUTH @ weights / (weights @ signal))
    assert np.mean(chi2) == pytest.approx(1, abs=0.02)
    assert np.sqrt(np.mean(pulls)) == pytest.approx(1 + understatement(n_sims, N_PAIRS), abs=0.035)


def test_only_the_chosen_neighbours_are_kept():
    covariance = sample_covariance(draws(20000), neighbours=1)
    assert not covariance[:N_PAIRS, 2 * N_PAIRS :].any()
    np.testing.assert_allclose(covariance, TRUTH, atol=0.1)


def test_the_number_needed_is_the_smallest_that_serves():
    needed = simulations_needed(28)
    assert understatement(needed, 28) <= 0.05 < understatement(needed - 1, 28)


def test_calibration_finds_signal_and_noise_factors():
    shares = np.diag(np.tile(np.arange(N_PAIRS) < 4, N_BINS) * 1.0)
    signal, noise = (ROOTS @ part @ ROOTS.T for part in (shares, np.eye(len(TRUTH)) - shares))
    truth = 1.5 * signal + 0.8 * noise
    ells = 35.0 + 10 * np.arange(N_BINS)
    found = calibrated_covariance(np.array([signal, 0 * signal, noise]), draws(400, truth), ells)
    np.testing.assert_allclose(np.linalg.eigvals(np.linalg.solve(found, truth)).real, 1, atol=0.08)
