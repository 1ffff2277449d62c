"""A template that the user made elsewhere."""

import logging
from pathlib import Path

import numpy as np

from soblike.errors import InputError
from soblike.io.dataset import Dataset, TemplateModel, pair_lookup
from soblike.io.maps import read_stokes
from soblike.pipeline.experiment import Experiment
from soblike.pipeline.measurement import MapPurifier
from soblike.pipeline.template_model import smooth_ratio
from soblike.pipeline.user_maps import check_resolution

log = logging.getLogger(__name__)

_MISMATCH_SIGMAS = 5.0


def template_multipoles(experiment: Experiment, path: Path) -> np.ndarray:
    """Pure-B pseudo-multipoles of the template's Q, U map, shape (n_engines, 1, n_alm)."""
    config = experiment.config
    stokes = read_stokes(path, config.template.assume.conventions)
    check_resolution(stokes.grid, config.spectra.lmax, path, "spectra.lmax")
    return MapPurifier(experiment)(stokes)[:, None]


def model_from_auto_spectrum(experiment: Experiment, data: Dataset) -> TemplateModel:
    """The model of a Wiener-filtered template, whose cross-spectrum equals its auto-spectrum."""
    lensing, path = experiment.lensing_bb, experiment.config.template.source
    ratios = data.bandpowers[:, -1] / (data.windows[-1] @ lensing)
    mean = np.average(ratios, weights=data.ells)
    if not 0 < mean < 1.1:
        raise InputError(
            f"{path}: it has {mean:.3g} times the power of the lensing B-modes, which no "
            "Wiener-filtered template has. Check its units."
        )
    log.info("%s: taking it as Wiener-filtered; it has %.3f of the lensing power.", path, mean)
    return TemplateModel.ideal(
        lensing * smooth_ratio(experiment, ratios).clip(1e-6, 0.999), lensing
    )


def check_against_bands(data: Dataset, path: Path) -> None:
    """Refuse a template that the bands do not see as its model says: it would bias r."""
    assert data.template_model is not None and data.covariance is not None
    model, pairs = data.template_model, pair_lookup(len(data.pairs))[-1]
    rows = (len(data.pairs) * np.arange(len(data.ells))[:, None] + pairs).ravel()
    expected = np.zeros((2, len(data.ells), len(pairs)))
    expected[0, :, :-1] = (data.windows[pairs[:-1]] @ model.cross).T
    expected[1, :, -1] = data.windows[-1] @ model.auto
    design = expected.reshape(2, -1)
    weighted = np.linalg.solve(data.covariance[np.ix_(rows, rows)], design.T)
    covariance = np.linalg.inv(design @ weighted)
    cross, auto = covariance @ (data.bandpowers.ravel()[rows] @ weighted)
    # The two amplitudes scatter together, so their difference is the sharp test.
    sigma = np.sqrt(covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1])
    if abs(cross - auto) > _MISMATCH_SIGMAS * sigma:
        raise InputError(
            f"{path}: its cross-spectrum with the bands is {cross:.2f} times the model, but its "
            f"auto-spectrum is {auto:.2f} times, which would bias r. Check its sign, units and "
            "frame, and that it is Wiener-filtered and of the same sky."
        )
