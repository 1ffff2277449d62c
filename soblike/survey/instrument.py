"""The Simons Observatory's beams and noise: table I of Hertig et al. 2024 (goal levels)."""

from dataclasses import dataclass

import numpy as np

ARCMIN = np.pi / (180 * 60)
# The resolution of the paper's SAT maps.
PAPER_NSIDE = 512


@dataclass(frozen=True)
class Channel:
    """A frequency channel. Its noise is that of Q or U in the deepest part of the full map."""

    frequency: float
    fwhm_arcmin: float
    noise_uk_arcmin: float
    ell_knee: float
    alpha_knee: float


SAT_CHANNELS = {
    "f027": Channel(27, 91, 33, 15, -2.4),
    "f039": Channel(39, 63, 22, 15, -2.4),
    "f093": Channel(93, 30, 2.5, 25, -2.5),
    "f145": Channel(145, 17, 2.8, 25, -3.0),
    "f225": Channel(225, 11, 5.5, 35, -3.0),
    "f280": Channel(280, 9, 14, 40, -3.0),
}

LAT_ELL_KNEE, LAT_ALPHA_KNEE = 700.0, -1.4
LAT_CHANNELS = {
    "f093": Channel(93, 2.2, 8.2, LAT_ELL_KNEE, LAT_ALPHA_KNEE),
    "f145": Channel(145, 1.4, 8.9, LAT_ELL_KNEE, LAT_ALPHA_KNEE),
    "f225": Channel(225, 1.0, 21, LAT_ELL_KNEE, LAT_ALPHA_KNEE),
}


def noise_spectrum(
    noise_uk_arcmin: float, ell_knee: float, alpha_knee: float, lmax: int
) -> np.ndarray:
    """White plus 1/f noise, N_ℓ in μK² with the beam left in; zero below ℓ = 2."""
    ell = np.arange(2, lmax + 1)
    red = (ell / ell_knee) ** alpha_knee if ell_knee else np.zeros(len(ell))
    return np.pad((noise_uk_arcmin * ARCMIN) ** 2 * (1 + red), (2, 0))


def cleaned_noise(mixing: np.ndarray, levels: np.ndarray) -> float:
    """White noise of the CMB after foreground cleaning, in the units of ``levels``.

    ``mixing``, shape (n_components, n_bands), has the CMB first. Components that the bands
    cannot separate are dropped from the end.
    """
    whitened = mixing / levels
    whitened = whitened / np.linalg.norm(whitened, axis=1, keepdims=True)
    while np.linalg.matrix_rank(whitened, tol=1e-6) < len(whitened):
        whitened = whitened[:-1]
    degradation = np.linalg.inv(whitened @ whitened.T)[0, 0]
    return float(np.sqrt(degradation) / np.linalg.norm(mixing[0] / levels))
