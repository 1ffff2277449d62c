"""Gauss-Legendre quadrature: Wigner-3j sums as products of correlation functions."""

import numpy as np
from ducc0.misc import GL_thetas, GL_weights
from numpy.polynomial.legendre import legvander


def gauss_legendre(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """An even number of angles, and weights of sum 2, exact for polynomials of ``degree``."""
    n_nodes = 2 * (degree // 4 + 1)
    return GL_thetas(n_nodes), GL_weights(n_nodes, 1) / (2 * np.pi)


class SpectrumConvolution:
    """The spectrum of a product of two independent scalar fields, all cut at ``lmax``.

    That is Σ (2ℓ₁+1)(2ℓ₂+1)/4π · (ℓ ℓ₁ ℓ₂; 0 0 0)² · A_ℓ₁ · B_ℓ₂, exactly.
    """

    def __init__(self, lmax: int) -> None:
        theta, weights = gauss_legendre(3 * lmax)
        # Even and odd multipoles need only the northern nodes, which halves the work.
        north = slice(len(theta) // 2)
        legendre = legvander(np.cos(theta[north]), lmax).T
        self._even, self._odd = legendre[0::2].copy(), legendre[1::2].copy()
        self._weights = 4 * np.pi * weights[north]
        self.modes = (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Convolve row by row; all three have shape (n, lmax + 1)."""
        n = len(first)
        both = np.concatenate([first, second]) * self.modes
        even, odd = both[:, 0::2].dot(self._even), both[:, 1::2].dot(self._odd)
        symmetric = (even[:n] * even[n:] + odd[:n] * odd[n:]) * self._weights
        antisymmetric = (even[:n] * odd[n:] + odd[:n] * even[n:]) * self._weights
        product = np.empty(first.shape)
        product[:, 0::2] = symmetric.dot(self._even.T)
        product[:, 1::2] = antisymmetric.dot(self._odd.T)
        return product
