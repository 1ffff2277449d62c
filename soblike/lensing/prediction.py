"""What a template should achieve, for even noise on the full sky."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from soblike.io.dataset import TemplateModel, safe_ratio
from soblike.lensing.multitracer import TracerSpectra
from soblike.lensing.normalisation import EstimatorNoise, Filters, minimum_variance_weights
from soblike.lensing.template import first_order_bb
from soblike.model.cmb import BB, EE, CMBSpectra

INTERNAL = "CMB"


class Prediction(NamedTuple):
    """A template's model, and the noise N_ℓ of its splits' mean, which crossing them removes."""

    model: TemplateModel
    noise: np.ndarray


@dataclass(frozen=True, eq=False)
class TemplateDesign:
    """The filters and tracers that a template is made with.

    ``noise`` is N_ℓ of the LAT's coadded T, E and B at full depth. ``external`` runs up to the
    template's ℓmax, which E and κ share; they start at ``e_lmin`` and ``kappa_lmin``.
    """

    cmb: CMBSpectra
    filters: Filters
    noise: np.ndarray
    estimators: Sequence[str]
    external: TracerSpectra
    e_lmin: int
    kappa_lmin: int
    n_splits: int

    @property
    def lmax(self) -> int:
        return len(self.external.with_kappa) - 1

    @property
    def kappa(self) -> np.ndarray:
        """C_L^κκ up to `lmax`."""
        return self.cmb.kappa[: self.lmax + 1]

    @cached_property
    def wiener_filter(self) -> np.ndarray:
        """C/(C + N) of E, zero outside the multipoles that are used."""
        ee, noise = self.cmb.lensed[EE, : self.lmax + 1], self.noise[1, : self.lmax + 1]
        return safe_ratio(ee, ee + noise) * (np.arange(self.lmax + 1) >= self.e_lmin)

    @cached_property
    def estimator_weights(self) -> np.ndarray:
        """They take unnormalised estimates to their minimum-variance combination, (n, n_L)."""
        return self._combination[0].T * self._estimator_noise.normalisation

    @cached_property
    def tracers(self) -> TracerSpectra:
        """The external tracers, after the combined quadratic estimator if there is one."""
        if not self.estimators:
            return self.external
        common, own, _ = self._combination[1]
        return self.external.with_reconstruction(INTERNAL, self.kappa, common + own / self.n_splits)

    def tracer_weights(self, spectra: TracerSpectra, names: Sequence[str]) -> np.ndarray:
        """Weights, shape (n_tracers, n_L), that combine the tracers in ``names`` alone."""
        weights = np.zeros(spectra.with_kappa.T.shape)
        weights[[spectra.names.index(name) for name in names]] = spectra.subset(names).weights().T
        return weights * (np.arange(self.lmax + 1) >= self.kappa_lmin)

    def predict(self, weights: np.ndarray, lmax: int) -> Prediction:
        """The spectra, up to ``lmax``, of the template whose tracers have ``weights``."""
        spectra, wiener, n = self.tracers, self.wiener_filter, self.n_splits
        recovered = np.einsum("il,li->l", weights, spectra.with_kappa)
        total = np.einsum("il,lij,jl->l", weights, spectra.between, weights)
        scaling = safe_ratio(recovered**2, self.kappa)
        own = np.zeros(self.lmax + 1)
        if self.estimators:
            _, own, from_lensing = weights[0] ** 2 * self._combination[1]
            scaling += from_lensing
        ee, e_noise = self.cmb.lensed[EE, : self.lmax + 1], n * self.noise[1, : self.lmax + 1]
        one_split = (wiener**2 * (ee + e_noise), total + own * (1 - 1 / n))
        crossed = (wiener**2 * ee, total - own / n) if n > 1 else one_split
        products = [(wiener * ee, recovered), crossed, (crossed[0], scaling), one_split]
        cross, auto, scaled, noisy = first_order_bb(products, lmax)
        model = TemplateModel(
            cross, auto, self.cmb.lensed[BB, : lmax + 1], safe_ratio(scaled, auto)
        )
        return Prediction(model, (noisy - auto) / n)

    @cached_property
    def _estimator_noise(self) -> EstimatorNoise:
        return EstimatorNoise(self.filters, self.estimators, self.lmax)

    @cached_property
    def _combination(self) -> tuple[np.ndarray, np.ndarray]:
        """Minimum-variance weights, and three parts of the combination's noise.

        The parts are what all splits share, what each adds, and what the lensing B-modes in
        the maps cause, which grows with the lensing amplitude.
        """
        sky = self.filters.lensed
        split = sky + self.n_splits * np.vstack([self.noise, 0 * self.noise[0]])
        seen = split if self.n_splits == 1 else sky
        without_b = seen - sky * (np.arange(4) == BB)[:, None]
        common, single, unlensed = self._estimator_noise.covariances([seen, split, without_b])
        weights = minimum_variance_weights(common + (single - common) / self.n_splits)
        parts = np.array([common, single - common, common - unlensed])
        return weights, np.einsum("la,klab,lb->kl", weights, parts, weights)
