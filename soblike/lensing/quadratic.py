"""The quadratic estimators of κ, as products of maps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from soblike.lensing.normalisation import EstimatorNoise, Filters
from soblike.lensing.wigner import ladder_factors
from soblike.model.cmb import EE, TE, TT
from soblike.sphere.alm import alm_lmax, filtered, potential_gradient, resized
from soblike.sphere.grid import Grid, as_real_pair


def polarization_gradients(e_modes: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The spin-1 and spin-3 maps by which a deflection d adds (d·first − d*·second) to Q + iU."""
    raising, lowering = ladder_factors(2, alm_lmax(e_modes))
    return (
        grid.complex_synthesis(filtered(e_modes, lowering / 2), 1),
        grid.complex_synthesis(filtered(e_modes, raising / 2), 3),
    )


def temperature_gradient(temperature: np.ndarray, grid: Grid) -> np.ndarray:
    """As a spin-1 map."""
    raising, _ = ladder_factors(0, alm_lmax(temperature))
    return grid.complex_synthesis(filtered(temperature, raising), 1)


def against(stokes: np.ndarray, gradients: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The deflection, a spin-1 map, that Q + iU shows beside its `polarization_gradients`."""
    deflection = gradients[0].conj()
    deflection *= stokes
    other = stokes.conj()
    other *= gradients[1]
    deflection -= other
    return deflection


@dataclass(frozen=True, eq=False)
class SeparateEstimators(EstimatorNoise):
    """The paper's estimators, each of which filters its two fields on their own."""

    @property
    def degree(self) -> int:
        """That of a grid which integrates their products."""
        return 2 * self.filters.lmax + self.lmax

    def estimates(self, fields: np.ndarray, grid: Grid) -> np.ndarray:
        """κ/A_L, shape (n_estimators, n_alm), from T, E, B of shape (3, n_alm)."""
        found = {
            name: grid.analysis(as_real_pair(deflection), self.lmax, 1)[0]
            for name, deflection in _deflections(fields, self.filters, set(self.estimators), grid)
        }
        in_order = np.array([found[name] for name in self.estimators])
        return filtered(in_order, potential_gradient(self.lmax))


def _deflections(
    fields: np.ndarray, filters: Filters, wanted: set[str], grid: Grid
) -> Iterator[tuple[str, np.ndarray]]:
    """Each estimator's spin-1 map, in an order that lets them share transforms."""
    t_bar, e_bar, b_bar = filtered(fields, filters.inverse_variance)
    spectra = filters.lensed

    def gradient_of(alm: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        return temperature_gradient(
            filtered(resized(alm, filters.temperature_lmax), spectrum), grid
        )

    if wanted & {"TE", "EE"}:
        e_map = grid.complex_synthesis(e_bar, 2)
    if wanted & {"TT", "TE"}:
        t_bar = resized(t_bar, filters.temperature_lmax)
        t_map = grid.synthesis(t_bar)[0]
    if "TT" in wanted:
        yield "TT", t_map * gradient_of(t_bar, spectra[TT])
    if "TE" in wanted:
        mixed = against(e_map, polarization_gradients(filtered(t_bar, spectra[TE]), grid))
        mixed += t_map * gradient_of(e_bar, spectra[TE])
        yield "TE", mixed
    if wanted & {"EE", "EB"}:
        gradients = polarization_gradients(filtered(e_bar, spectra[EE]), grid)
    if "EE" in wanted:
        yield "EE", against(e_map, gradients)
    if "EB" in wanted:
        # The map of B-modes is i times that of E-modes with the same coefficients.
        yield "EB", against(1j * grid.complex_synthesis(b_bar, 2), gradients)
