"""What is expected of the template before any map is made."""

from functools import cached_property

import numpy as np

from soblike.errors import InputError
from soblike.io.dataset import TemplateModel
from soblike.io.tables import read_template_model
from soblike.lensing.prediction import Prediction
from soblike.lensing.template import residual_lensing
from soblike.model.cmb import BB, CMBSpectra, cmb_spectra
from soblike.pipeline.config import Config
from soblike.pipeline.lensing_setup import LensingSetup
from soblike.sky.lensed import unlensed_lmax

PAPER_RESIDUAL_LENSING = 0.35


class Theory:
    """The CMB spectra and the expected template of a configuration, built on first use."""

    def __init__(self, config: Config) -> None:
        self._config, self._lmax = config, config.spectra.band_limit
        self._reconstructs = config.template_source == "reconstruct"

    @cached_property
    def cmb(self) -> CMBSpectra:
        lat_lmax = self._config.lat.lmax if self._reconstructs else 0
        return cmb_spectra(self._config.cosmology, lmax=unlensed_lmax(max(self._lmax, lat_lmax)))

    @cached_property
    def lensing(self) -> LensingSetup | None:
        return LensingSetup(self._config, self.cmb) if self._reconstructs else None

    @cached_property
    def prediction(self) -> Prediction | None:
        settings, lensing = self._config.template, self.cmb.lensed[BB, : self._lmax + 1]
        if self._config.template_source == "none":
            return None
        if self.lensing is not None:
            return self.lensing.predict(self._lmax)
        spectrum = (1 - (settings.residual_lensing or PAPER_RESIDUAL_LENSING)) * lensing
        if settings.spectra is not None:
            spectrum = read_template_model(settings.spectra).cross[: self._lmax + 1]
            if len(spectrum) <= self._lmax:
                raise InputError(
                    f"{settings.spectra}: it ends too soon. Extend it to ℓ = {self._lmax}."
                )
            if (spectrum > 1.1 * lensing).any():
                raise InputError(f"{settings.spectra}: it exceeds lensing BB. Give D_ℓ in μK².")
        return Prediction(TemplateModel.ideal(spectrum, lensing), np.zeros(self._lmax + 1))

    @property
    def residual_lensing(self) -> float:
        """The expected fraction of lensing power left, over the multipoles analysed."""
        return 1.0 if self.prediction is None else self.mean_residual(self.prediction)

    def mean_residual(self, prediction: Prediction) -> float:
        """Rounded, since the pixel weights and so the checkpoints depend on it."""
        kept = slice(self._config.spectra.lmin, self._config.spectra.lmax + 1)
        return round(float(residual_by_multipole(prediction)[kept].mean()), 3)


def residual_by_multipole(prediction: Prediction) -> np.ndarray:
    model = prediction.model
    assert model.lensing is not None
    return residual_lensing(model.cross, model.auto + prediction.noise, model.lensing)
