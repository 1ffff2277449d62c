"""What filters and holes do to the spectra of all pairs of fields."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from soblike.arrays import pair_lookup, safe_ratio
from soblike.spectra.binning import Binning
from soblike.spectra.filtering.leakage import Leakage
from soblike.spectra.filtering.transfer import pair_transfers, transfer_of
from soblike.survey.filters import Transfer


@dataclass(frozen=True, eq=False)
class Simulated:
    """What one set of simulations shows of the filters that it went through.

    ``places`` has each field's filter, counted from 1; 0 is none. ``transfers`` has the shape
    (n + 1, n + 1, n_ell). ``scatter``, the amount of `scatter_kernel`, has bins in the place of
    multipoles, as have ``errors``: each simulation's relative departure from ``transfers``.
    """

    places: np.ndarray
    transfers: np.ndarray
    scatter: np.ndarray
    errors: np.ndarray

    @classmethod
    def from_spectra(
        cls, places: np.ndarray, spectra: np.ndarray, transfers: np.ndarray, scatter: np.ndarray
    ) -> Self:
        """``spectra`` are those of each simulation, shape (n_sims, n + 1, n + 1, n_all_bins)."""
        mean = spectra.mean(axis=0)
        errors = safe_ratio(spectra, mean) - (spectra[:, 0, 0] / mean[0, 0])[:, None, None]
        return cls(places, transfers, scatter, errors)


@dataclass(frozen=True, eq=False)
class Leaking:
    """A `Leakage`, and each field's filter in it, counted from 1; 0 is a field that it lacks.

    Simulations that only ``imitate`` it lack its excess variance and the error of its mean.
    """

    places: np.ndarray
    leakage: Leakage
    imitated: bool


@dataclass(frozen=True, eq=False)
class Response:
    """The filters of the bands and then of the template, which the first axes count.

    ``own`` is each one's `Transfer`. ``transfers``, shape (n, n, n_ell), and ``scatter``, shape
    (n, n, n_all_bins), are those of all pairs.
    """

    own: Sequence[Transfer]
    transfers: np.ndarray
    scatter: np.ndarray
    simulated: Sequence[Simulated] = ()
    leaking: Sequence[Leaking] = ()

    @classmethod
    def nested(cls, own: Sequence[Transfer], binning: Binning) -> Self:
        """Of two filters, the one that drops more modes is taken to drop all the other does."""
        pairs = pair_transfers(own)
        return cls(
            own,
            pairs[pair_lookup(len(pairs))],
            np.zeros((len(own), len(own), len(binning.centres))),
        )

    def with_measured_pairs(self, found: Simulated) -> Self:
        """With the transfer functions of the pairs that one set of simulations measured."""
        both = np.outer(found.places, found.places)[..., None] > 0
        transfers = np.where(
            both, found.transfers[np.ix_(found.places, found.places)], self.transfers
        )
        return replace(self, transfers=transfers, simulated=(*self.simulated, found))

    def followed_by(self, found: Simulated) -> Self:
        """With further filters, which act after these."""
        pairs, own = np.ix_(found.places, found.places), []
        for first, place in zip(self.own, found.places, strict=True):
            second = transfer_of(found.transfers, place)
            own.append(Transfer(first.auto * second.auto, first.cross * second.cross))
        return replace(
            self,
            own=own,
            transfers=self.transfers * found.transfers[pairs],
            scatter=self.scatter + found.scatter[pairs],
            simulated=(*self.simulated, found),
        )

    @cached_property
    def coherence(self) -> np.ndarray:
        """How much less two fields share than nested filters would, shape (n, n, n_ell)."""
        nested = pair_transfers(self.own)
        ratios = safe_ratio(self.transfers, nested[pair_lookup(len(nested))]).clip(0, 1)
        if np.allclose(ratios[self.transfers > 0], 1):
            return np.ones(ratios.shape)
        # Noise in the ratios must not make a correlation matrix with a negative eigenvalue.
        values, vectors = np.linalg.eigh(ratios.T)
        return ((vectors * values.clip(0)[:, None]) @ vectors.mT).T
