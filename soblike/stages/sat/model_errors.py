"""What is uncertain in the model of a dataset, as further terms of its covariance."""

from dataclasses import replace

import numpy as np

from soblike.arrays import pair_indices, pair_lookup, safe_ratio
from soblike.io.dataset import Dataset
from soblike.spectra.covariance import smooth_sample_covariance
from soblike.stages.filters.response import Leaking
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
        mean, bandpowers = models.mean(axis=0), fields.decoupling.bandpowers
        spread = np.array([bandpowers(each - mean).ravel() for each in models])
        modes = _leakage_modes(fields, leaking, mean)
        total = total + modes @ modes.T + spread.T @ spread / (len(spread) - 1)
    return total


def _leakage_modes(fields: Fields, leaking: Leaking, mean: np.ndarray) -> np.ndarray:
    """Independent 1σ changes of the bandpowers, as columns. ``mean`` is (n_pairs, n_all_bins).

    The CMB and each foreground leak with fluctuations of their own, so the pairs covary by Wick's
    theorem. Only the size of those, and their correlation between bins, are the simulations'.
    """
    of_filters = np.einsum("siia->isa", leaking.leakage.fluctuations)
    n_sims, n_all = of_filters.shape[1:]
    scatter = np.sqrt(np.sum(of_filters**2, axis=1) / max(n_sims - 1, 1))
    standard = safe_ratio(of_filters, scatter[:, None]).reshape(-1, n_all, 1)
    between_bins = _root(smooth_sample_covariance(standard))

    lookup = pair_lookup(len(mean))
    first, second = pair_indices(len(lookup))
    places = fields.of_pairs(np.diag(leaking.places))[lookup.diagonal()]
    relative = np.sqrt(np.pad(scatter, [(1, 0), (0, 0)])[places])
    varying = mean * relative[first] * relative[second]
    roots = np.array([_root(each) for each in varying.T[:, lookup]])
    left, right = roots[:, first], roots[:, second]
    wick = left[..., first] * right[..., second] + left[..., second] * right[..., first]
    wick *= np.where(first == second, 0.5, 0.5**0.5)
    # The error of the simulations' mean is the same share of every component.
    changes = np.concatenate([wick, varying.T[..., None] / np.sqrt(n_sims)], axis=-1)

    units = np.broadcast_to(np.eye(n_all)[:, None], (n_all, *mean.shape))
    decoupling = np.array([fields.decoupling.bandpowers(unit) for unit in units])
    modes = np.einsum("abp,apq,ak->bpqk", decoupling, changes, between_bins, optimize=True)
    return modes.reshape(-1, changes.shape[-1] * n_all)


def _root(covariance: np.ndarray) -> np.ndarray:
    """A square root that changes smoothly with the matrix, whose negative part is dropped."""
    sigma = np.sqrt(covariance.diagonal().clip(0))
    values, vectors = np.linalg.eigh(safe_ratio(covariance, np.outer(sigma, sigma)))
    return sigma[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
