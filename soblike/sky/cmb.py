"""Gaussian CMB skies, and a Gaussian stand-in for the lensing template."""

import numpy as np

from soblike.arrays import safe_ratio
from soblike.io.dataset import TemplateModel
from soblike.model.cmb import BB, EE, CMBSpectra
from soblike.sky.random import Realisation
from soblike.sphere.alm import alm_lmax, filtered, gaussian_alm, resized


def gaussian_lensed(cmb: CMBSpectra, realisation: Realisation, lmax: int) -> np.ndarray:
    """E and B in μK, shape (2, n_alm), with the power of the lensed scalar modes."""
    return gaussian_alm(realisation.stream("lensed cmb"), cmb.lensed[[EE, BB], : lmax + 1])


def tensor_modes(cmb: CMBSpectra, realisation: Realisation, lmax: int) -> np.ndarray:
    """E and B in μK for r = 1, shape (2, n_alm)."""
    return gaussian_alm(realisation.stream("tensor"), cmb.tensor[[EE, BB], : lmax + 1])


def gaussian_template(
    lensing_b: np.ndarray, model: TemplateModel, realisation: Realisation
) -> np.ndarray:
    """B of a template that has the spectra of ``model`` when the lensing is fiducial."""
    assert model.lensing is not None
    gain = safe_ratio(model.cross, model.lensing)
    noise = np.maximum(model.auto - gain * model.cross, 0)
    own = gaussian_alm(realisation.stream("template"), noise[None])[0]
    return filtered(resized(lensing_b, alm_lmax(own)), gain) + own
