"""The spectra that a sky with uniform SEDs puts into all pairs of fields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from soblike.io.dataset import Band, TemplateModel
from soblike.model.cmb import BB, CMBSpectra
from soblike.model.cmb_signal import CMBResponse, cmb_response
from soblike.model.foregrounds import ForegroundModel


@dataclass(frozen=True, eq=False)
class SkyParameters:
    """``foregrounds`` are power laws, named as in `soblike.Foregrounds`."""

    r: float
    lensing_amplitude: float
    foregrounds: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class SkyModel:
    """Some bands and, if ``n_fields`` is one more than they, the template.

    A ``template`` that is not one of the fields has been subtracted from every band.
    """

    bands: Sequence[Band]
    n_fields: int
    cmb: CMBSpectra
    template: TemplateModel | None
    lmax: int

    @property
    def tensor_bb(self) -> np.ndarray:
        """C_ℓ in μK² for r = 1."""
        return self.cmb.tensor[BB, : self.lmax + 1]

    @property
    def lensing_bb(self) -> np.ndarray:
        """C_ℓ in μK² for a lensing amplitude of 1."""
        return self.cmb.lensed[BB, : self.lmax + 1]

    @property
    def cmb_response(self) -> CMBResponse:
        return cmb_response(len(self.bands), self.n_fields, self.template, self.lmax)

    def spectra(self, sky: SkyParameters) -> np.ndarray:
        """C_ℓ in μK² of every pair of fields, shape (n_pairs, lmax + 1)."""
        tensor, lensing = sky.r * self.tensor_bb, sky.lensing_amplitude * self.lensing_bb
        galaxy = ForegroundModel(self.bands, n_fields=self.n_fields, lmax=self.lmax)
        foregrounds = np.sum(list(galaxy(sky.foregrounds).values()), axis=0)
        return self.cmb_response.spectra(tensor, lensing) + foregrounds.T
