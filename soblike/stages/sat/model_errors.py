"""What is uncertain in the model of a dataset, as further terms of its covariance."""

from dataclasses import replace

import numpy as np

from soblike.arrays import pair_indices, pair_lookup
from soblike.io.dataset import Dataset
from soblike.spectra.covariance import smooth_sample_covariance
from soblike.stages.sat.bandpowers import Fields


def marginalised(data: Dataset, modes: np.ndarray) -> Dataset:
    """``data`` with some independent errors in the covariance; their shape is (n, n_points)."""
    assert data.covariance is not None
    return replace(data, covariance=data.covariance + modes.T @ modes)


def beam_modes(fields: Fields, sky_spectra: np.ndarray) -> np.ndarray:
    """What each independent error of the beams does to the bandpowers, shape (n, n_points).

    Bands with the very same errors, such as two that share a table, share them.
    """
    n_fields = len(fields.layout.counts)
    errors: dict[bytes, np.ndarray] = {}
    for field, band in enumerate([*fields.observations] * len(fields.schemes)):
        for number, mode in enumerate(band.beam_errors):
            key = band.beam_errors.tobytes() + str(number).encode()
            errors.setdefault(key, np.zeros((n_fields, len(mode))))[field] = mode
    first, second = pair_indices(n_fields)
    changes = [sky_spectra * (each[first] + each[second]) for each in errors.values()]
    modes = [fields.decoupling.expected(change).ravel() for change in changes]
    return np.reshape(modes, (len(modes), len(first) * len(fields.estimator.binning.ells)))


def transfer_covariance(fields: Fields, sky_spectra: np.ndarray) -> np.ndarray | float:
    """From the errors of transfer functions that few simulations measured."""
    bandpowers, kept = fields.decoupling.expected(sky_spectra), fields.estimator.binning.kept
    total: np.ndarray | float = 0.0
    for found in fields.response.simulated:
        errors = found.errors[..., kept].transpose(1, 2, 0, 3)[np.ix_(found.places, found.places)]
        changes = fields.of_pairs(errors).transpose(1, 2, 0) * bandpowers
        total = total + smooth_sample_covariance(changes) / len(changes)
    return total


def leakage_covariance(fields: Fields, ee: np.ndarray, *, real_maps: bool) -> np.ndarray | float:
    """What a Gaussian of the leakage's mean power leaves out.

    Leakage lies in few modes, so it varies as its simulations do. Its mean has their error, and
    that of its spread in ℓ.
    """
    total: np.ndarray | float = 0.0
    for leaking in fields.response.leaking:
        if leaking.imitated and not real_maps:
            continue
        models = fields.leakage(ee, leaking)
        mean, lookup = models.mean(axis=0), pair_lookup(models.shape[1])
        autos, (first, second) = mean[lookup.diagonal()].clip(0), pair_indices(len(lookup))
        padded = np.pad(
            leaking.leakage.fluctuations.transpose(1, 2, 0, 3), [(1, 0), (1, 0), (0, 0), (0, 0)]
        )
        relative = fields.of_pairs(padded[np.ix_(leaking.places, leaking.places)]).swapaxes(0, 1)
        sizes = np.sqrt(autos[first] * autos[second])
        samples = np.array([fields.decoupling.bandpowers(each * sizes) for each in relative])
        spread = np.array([fields.decoupling.bandpowers(each - mean).ravel() for each in models])
        total = total + smooth_sample_covariance(samples) * (1 + 1 / len(samples))
        total = total + spread.T @ spread / (len(spread) - 1)
    return total
