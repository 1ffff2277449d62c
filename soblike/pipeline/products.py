"""What a run leaves beside its dataset: the template, and what the report draws."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from soblike.io.dataset import to_lmax
from soblike.io.files import atomic_path, write_json
from soblike.io.maps import write_healpix
from soblike.io.tables import dl_factor, write_multipole_table
from soblike.lensing.multitracer import TracerSpectra
from soblike.lensing.prediction import Prediction
from soblike.pipeline.experiment import Experiment
from soblike.pipeline.filters import MeasuredFilter
from soblike.pipeline.simulation import as_b_modes
from soblike.pipeline.template_model import TemplateBandpowers
from soblike.pipeline.template_theory import residual_by_multipole
from soblike.spectra.nulls import NullTest, overall_probability
from soblike.sphere.alm import filtered, resized
from soblike.sphere.grid import Grid
from soblike.sphere.resample import resample

log = logging.getLogger(__name__)

DIAGNOSTICS = "diagnostics.npz"
CHAINS = "report_chains"
NULL_TESTS = "null_tests.json"
# Null tests fail if clean maps would be as bad less often than this.
NULL_TEST_LEVEL = 0.01
FINAL_PRODUCTS = (
    NULL_TESTS,
    "dataset.fits",
    DIAGNOSTICS,
    "summary.json",
    "report.html",
    "triangle.png",
    CHAINS,
)
# The report's pictures of B-modes keep these multipoles, as the paper's do.
PICTURE_MULTIPOLES = (20, 128)
_PICTURE_GRID = Grid.healpix(128)


def write_template(folder: Path, experiment: Experiment, b_modes: np.ndarray) -> None:
    """Write the data's template as Q, U maps, and its model as a table."""
    model, prediction = experiment.template_model, experiment.theory.prediction
    assert model is not None and prediction is not None
    stokes = Grid.healpix(experiment.nside).synthesis(as_b_modes([b_modes.mean(axis=0)])[0], 2)
    write_healpix(folder / "template.fits", stokes, ("Q_STOKES", "U_STOKES"))
    to_dl = dl_factor(experiment.lmax)
    columns = {
        "D_l band x template": model.cross * to_dl,
        "D_l template x template": model.auto * to_dl,
        "D_l lensing": experiment.lensing_bb * to_dl,
        "share f": to_lmax(np.asarray(model.share), experiment.lmax),
        "residual lensing": residual_by_multipole(Prediction(model, prediction.noise)),
    }
    write_multipole_table(folder / "template.txt", columns)


def survey_diagnostics(experiment: Experiment) -> dict[str, Any]:
    """Footprints, and what theory expects of the tracers and the template."""
    theory, maps = experiment.theory, {}
    maps["SAT hits"] = resample(experiment.sat.depth, _PICTURE_GRID)
    maps["SAT pixel weights"] = resample(experiment.weights.native, _PICTURE_GRID)
    arrays: dict[str, Any] = {"ells": experiment.binning.ells}
    predictions = {"all": theory.prediction} if theory.prediction else {}
    if experiment.config.template.needs_model and experiment.template_model:
        predictions["all"] = Prediction(experiment.template_model, np.zeros(experiment.lmax + 1))
    if lensing := theory.lensing:
        maps["LAT hits"] = resample(lensing.lat.depth, _PICTURE_GRID)
        maps["LAT mask"] = resample(lensing.lat.mask.native, _PICTURE_GRID)
        predictions = {
            g: lensing.predict(experiment.lmax, g) for g in lensing.groups if g != "all"
        } | predictions
        arrays |= tracer_diagnostics(experiment, lensing.design.tracers)
    for group, prediction in predictions.items():
        residual = residual_by_multipole(prediction)
        arrays[f"predicted/{group}"] = np.interp(arrays["ells"], np.arange(len(residual)), residual)
    return arrays | {
        f"footprint/{name}": values.astype(np.float32) for name, values in maps.items()
    }


def tracer_diagnostics(experiment: Experiment, spectra: TracerSpectra) -> dict[str, Any]:
    """The correlation of each group of tracers with κ."""
    lensing = experiment.theory.lensing
    assert lensing is not None
    design, arrays = lensing.design, {}
    for group, names in lensing.groups.items():
        recovered = np.einsum("il,li->l", design.tracer_weights(spectra, names), spectra.with_kappa)
        arrays[f"correlation/{group}"] = np.sqrt(recovered.clip(0) / design.kappa.clip(1e-30))
    return arrays


def residual_diagnostics(measured: dict[str, TemplateBandpowers]) -> dict[str, Any]:
    return {f"measured/{group}": found.residual for group, found in measured.items()}


def filter_diagnostics(experiment: Experiment, filters: list[MeasuredFilter]) -> dict[str, Any]:
    """Each band's transfer functions, shape (2, n_ell), and its leakage where that is known."""
    arrays = {}
    for band, found in zip(experiment.sat.bands, filters, strict=True):
        arrays[f"transfer/{band.name}"] = np.array([found.transfer.auto, found.transfer.cross])
        if found.leakage is not None:
            arrays[f"leakage/{band.name}"] = found.leakage
    return arrays


def write_null_tests(folder: Path, tests: list[NullTest]) -> None:
    """Write the tests, and say whether they pass."""
    overall, worst = overall_probability(tests), min(tests, key=lambda t: (t.probability, -t.chi2))
    passed = overall >= NULL_TEST_LEVEL
    verdict = (
        f"The {len(tests)} null tests {'pass' if passed else 'FAIL'}. The worst is split "
        f"{worst.split} of {worst.band} against {worst.against}; clean maps would have one as "
        f"bad with probability {overall:.2g}."
    )
    log.log(logging.INFO if passed else logging.WARNING, "%s", verdict)
    record = {"passed": passed, "verdict": verdict, "tests": [test._asdict() for test in tests]}
    write_json(folder / NULL_TESTS, {"format_version": 1, **record})


def picture(name: str, b_modes: np.ndarray) -> dict[str, Any]:
    """Large-scale B-modes as a scalar map."""
    low, high = PICTURE_MULTIPOLES
    alm = filtered(resized(b_modes, high), np.arange(high + 1) >= low)
    return {f"picture/{name}": _PICTURE_GRID.synthesis(alm)[0].astype(np.float32)}


def write_diagnostics(folder: Path, arrays: dict[str, Any]) -> None:
    with atomic_path(folder / DIAGNOSTICS) as scratch:
        np.savez_compressed(scratch, format_version=1, **arrays)


def residual_summary(diagnostics: dict[str, Any]) -> dict[str, Any]:
    """The mean residual lensing over the bins: measured if it was, and by group of tracers."""
    means = {
        kind: {
            key.partition("/")[2]: round(float(np.mean(values)), 4)
            for key, values in diagnostics.items()
            if key.startswith(f"{kind}/")
        }
        for kind in ("predicted", "measured")
    }
    best = (means["measured"] or means["predicted"]).get("all", 1.0)
    return {"residual_lensing": best, "residual_lensing_by_tracer": means}
