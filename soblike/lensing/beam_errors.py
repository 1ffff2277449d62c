"""What errors of the LAT's beams do to the template."""

import numpy as np

from soblike.arrays import to_lmax
from soblike.lensing.lat_survey import LatSurvey
from soblike.lensing.prediction import TemplateDesign
from soblike.model.cmb import EE


def template_beam_errors(lat: LatSurvey, design: TemplateDesign) -> np.ndarray:
    """The fractional change of the template's amplitude under each independent error.

    The template is E times κ. An error changes E by its mean over the multipoles that make
    large-scale B-modes, and the quadratic estimators' part of κ by twice its mean over theirs.
    """
    weights = design.tracer_weights(design.tracers, design.tracers.names)
    recovered = weights * design.tracers.with_kappa.T
    ell, ee = np.arange(lat.lmax + 1), design.filters.lensed[EE]
    kernel = (ell * ee)[: design.lmax + 1] * design.wiener_filter
    in_template = to_lmax(kernel * recovered.sum(axis=0), lat.lmax)
    # A mode's information on lensing grows as ℓ², times its squared share of signal.
    in_estimators = ell**3 * (ee * design.filters.inverse_variance[EE]) ** 2
    internal_share = kernel @ recovered[0] / in_template.sum() if design.estimators else 0.0
    response = (
        in_template / in_template.sum() + 2 * internal_share * in_estimators / in_estimators.sum()
    )
    shares = [
        w[EE] * band.response for w, band in zip(lat.coadd.weights, lat.observations, strict=True)
    ]
    return np.concatenate(
        [
            band.beam_errors * share @ response
            for band, share in zip(lat.observations, shares, strict=True)
        ]
    )
