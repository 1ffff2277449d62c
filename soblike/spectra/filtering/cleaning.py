"""Removing the E-modes that a filter and holes would turn into B-modes.

A Wiener filter that knows the observation matrix R, and has no data in the holes, estimates the
sky's E-modes. R times them is subtracted from the map. It also estimates the largest B-modes,
which are bright in the foregrounds and would scatter into every bin. Those are put back as they
were before the filter and the holes.

The estimate solves (1 + S·Yᵀ·Rᵀ·N⁻¹·R·Y·S)·x = S·Yᵀ·Rᵀ·N⁻¹·d by conjugate gradients, with S² the
prior and Y the synthesis. Every map is solved for beside one reference sky that sets the steps.
So all get the same linear operator, whatever they hold, and the foregrounds keep their SEDs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from soblike.arrays import safe_ratio
from soblike.model.foregrounds import amplitude_spectrum
from soblike.sphere.alm import multipoles, resized, unit_alm
from soblike.survey.instrument import ARCMIN
from soblike.survey.processing import Processing

# The iterations stop when the reference sky's preconditioned residual has fallen to this.
TOLERANCE = 0.01
MAX_ITERATIONS = 300
# Noise has no bright modes to leak. After this many, its power is within about 1% of the final.
NOISE_ITERATIONS = 5
# Lensing B-modes and the instrument, at depth 1, in μK-arcmin. Both count as white noise.
_LENSING_NOISE, _INSTRUMENT_NOISE = 5.0, 2.5
# D_ℓ of the dust's B-modes in the prior, in μK² at ℓ = 80: about that at 145 GHz.
_DUST_POWER, _DUST_SLOPE = 0.07, -0.4
_RESTORED_BELOW = 25
# Beside the reference sky, a map has this size: too small to change the steps, unless it diverges.
_RELATIVE_SIZE = 0.01


def cleaning_prior(cmb_ee: np.ndarray) -> np.ndarray:
    """C_ℓ of E and of the B-modes that are estimated, shape (2, n_ell), given the CMB's EE."""
    ell = np.arange(len(cmb_ee))
    dust = _DUST_POWER * amplitude_spectrum(_DUST_SLOPE, len(ell) - 1)
    return np.array([cmb_ee + 2 * dust, dust * (ell < _RESTORED_BELOW)])


@dataclass(frozen=True, eq=False)
class Cleaner:
    """Cleans batches of shape (n_maps, 2, n_pix), given the ``depth`` on the processing's grid."""

    processing: Processing
    depth: np.ndarray
    prior: np.ndarray
    iterations: int = MAX_ITERATIONS

    def __call__(self, maps: np.ndarray, iterations: int) -> tuple[np.ndarray, np.ndarray]:
        """The maps with their holes filled, for their E-modes; and without E, for their B."""
        maps = maps * self.processing.kept
        sources = self._from_maps(maps)
        sizes = np.sqrt([self._dot(each, self._preconditioned(each)) for each in sources])
        scales = safe_ratio(_RELATIVE_SIZE, sizes).astype(np.float32)[:, None, None]
        *_, (solution, _) = islice(self._solve(sources * scales), iterations)
        sky = solution * safe_ratio(1, scales).astype(np.float32)
        largest = sky * (multipoles(self.prior.shape[1] - 1) < _RESTORED_BELOW)
        others = self._to_maps(sky - largest)
        maps -= self._to_maps(largest) * self.processing.kept
        e_part, b_part = (
            self._unfiltered(largest * own[:, None], _RESTORED_BELOW - 1)
            for own in np.eye(2, dtype=np.float32)
        )
        for_e = maps + others * self.processing.holes + e_part + b_part
        return for_e, maps - others * self.processing.kept + b_part

    def residuals(self) -> Iterator[float]:
        """The reference sky's relative residual after each iteration, without end."""
        return (residual for _, residual in self._solve(self._reference[:0]))

    def _solve(self, sources: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        residual = np.concatenate([self._reference, sources])
        solution, direction = np.zeros_like(residual), self._preconditioned(residual)
        size = self._dot(residual, direction)
        while True:
            change = self._from_maps(self._to_maps(direction))
            change += direction
            step = np.float32(size / self._dot(direction, change))
            solution += step * direction
            residual -= step * change
            preconditioned = self._preconditioned(residual)
            size, previous = self._dot(residual, preconditioned), size
            direction *= np.float32(size / previous)
            direction += preconditioned
            yield solution[1:], np.sqrt(size)

    def _to_maps(self, whitened: np.ndarray) -> np.ndarray:
        """R·Y·S."""
        return self.processing.filtered(self._unfiltered(whitened, self.prior.shape[1] - 1))

    def _unfiltered(self, whitened: np.ndarray, lmax: int) -> np.ndarray:
        """Y·S, up to ``lmax``."""
        grid = self.processing.grid
        maps = np.empty((len(whitened), 2, grid.size), dtype=np.float32)
        for alm, out in zip(whitened, maps, strict=True):
            grid.synthesis(resized(alm * self._amplitudes, lmax), 2, out=out)
        return maps

    def _from_maps(self, maps: np.ndarray) -> np.ndarray:
        """S·Yᵀ·Rᵀ·N⁻¹."""
        grid, lmax = self.processing.grid, self.prior.shape[1] - 1
        weighted = self.processing.filtered(maps * self._inverse_noise, transposed=True)
        alms = np.empty((len(maps), *self._amplitudes.shape), dtype=np.complex64)
        for stokes, out in zip(weighted, alms, strict=True):
            out[:] = (
                grid.adjoint_synthesis(np.ascontiguousarray(stokes), lmax, 2) * self._amplitudes
            )
        return alms

    def _preconditioned(self, alms: np.ndarray) -> np.ndarray:
        return alms * self._preconditioner

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        """The sum over all m, of which the arrays hold those from 0."""
        zero_m = np.s_[..., : self.prior.shape[1]]
        return float(2 * np.vdot(first, second).real - np.vdot(first[zero_m], second[zero_m]).real)

    @cached_property
    def _inverse_spectrum(self) -> np.ndarray:
        """1/N_ℓ in each pixel, in μK⁻²."""
        variance = (_LENSING_NOISE**2 * self.depth + _INSTRUMENT_NOISE**2) * ARCMIN**2
        return self.processing.kept * self.depth / variance

    @cached_property
    def _inverse_noise(self) -> np.ndarray:
        return (self._inverse_spectrum * self.processing.grid.pixel_areas()).astype(np.float32)

    @cached_property
    def _amplitudes(self) -> np.ndarray:
        return np.sqrt(self.prior, dtype=np.float32)[:, multipoles(self.prior.shape[1] - 1)]

    @cached_property
    def _preconditioner(self) -> np.ndarray:
        """The exact inverse for a whole, unfiltered sky of typical depth."""
        typical = np.percentile(self._inverse_spectrum[self.processing.kept], 80)
        return 1 / (1 + np.float32(typical) * self._amplitudes**2)

    @cached_property
    def _reference(self) -> np.ndarray:
        """The source term of a draw from the prior, with unit size; shape (1, 2, n_alm)."""
        sky = unit_alm(np.random.default_rng(0), self.prior.shape[1] - 1, count=2)
        source = self._from_maps(self._to_maps(sky[None]))
        return source / np.float32(np.sqrt(self._dot(source, self._preconditioned(source))))
