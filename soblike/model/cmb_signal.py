"""What tensor and lensing B-modes put into the spectra of the bands and the template."""

from typing import NamedTuple

import numpy as np

from soblike.arrays import pair_indices, safe_ratio
from soblike.io.dataset import TemplateModel
from soblike.model.windows import RescalingWindows


class CMBResponse(NamedTuple):
    """C_ℓ of a pair is tensor·(tensor BB) + lensing·(lensing BB) + constant.

    All three have shape (n_pairs, n_ell).
    """

    tensor: np.ndarray
    lensing: np.ndarray
    constant: np.ndarray

    def spectra(self, tensor: np.ndarray, lensing: np.ndarray) -> np.ndarray:
        return self.tensor * tensor + self.lensing * lensing + self.constant


def template_counts(n_bands: int, n_fields: int) -> np.ndarray:
    """How many of the two fields of each pair are the template."""
    return (np.array(pair_indices(n_fields)) >= n_bands).sum(axis=0)


def cmb_response(
    n_bands: int, n_fields: int, template: TemplateModel | None, lmax: int
) -> CMBResponse:
    """The response of all pairs, in which the template follows the lensing BB if it can.

    A ``template`` that is not one of the fields has been subtracted from every band.
    """
    # Axes: tensor, lensing or constant; number of templates in the pair; ℓ.
    rows = np.zeros((3, 3, lmax + 1))
    rows[:2, 0] = 1.0
    if template is not None and template.lensing is not None and template.share is not None:
        scaling = [template.cross, template.auto * template.share]
        rows[1, 1:] = safe_ratio(scaling, template.lensing)
        rows[2, 2] = template.auto * (1 - template.share)
    elif template is not None:
        rows[2, 1:] = template.cross, template.auto
    if n_fields == n_bands:
        rows[:, 0] += rows[:, 2] - 2 * rows[:, 1]
    return CMBResponse(*rows[:, template_counts(n_bands, n_fields)])


class CMBBandpowers:
    """`CMBResponse` through the windows; results have shape (n_bins, n_pairs)."""

    def __init__(self, response: CMBResponse, windows: np.ndarray) -> None:
        self.tensor = RescalingWindows(windows * response.tensor[:, None])
        self.lensing = RescalingWindows(windows * response.lensing[:, None])
        self.constant = np.einsum("pbl,pl->bp", windows, response.constant, order="C")
