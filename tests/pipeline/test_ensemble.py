"""Simulations against the theory, at a reduced range of multipoles."""

import numpy as np
import pytest

from soblike.model.statistics import Whitener
from soblike.pipeline.config import Config, Sky
from soblike.pipeline.parallel import Team
from soblike.pipeline.pipeline import Pipeline
from soblike.spectra.covariance import calibrated_covariance, sample_covariance

from support import band

R = 0.01


@pytest.fixture(scope="module")
def ensemble(tmp_path_factory):
    bands = {"a": band(39, 63, 22), "b": band(93, 30, 2.5, ell_knee=25), "c": band(225, 11, 5.5)}
    settings = {
        "sat": {"bands": bands, "splits": 2},
        "sky": {"r": R},
        "spectra": {"lmax": 100},
        "template": {"source": "gaussian"},
    }
    pipeline = Pipeline(Config.model_validate(settings), tmp_path_factory.mktemp("sims"), Team())
    experiment, simulations = (
        pipeline.experiment,
        pipeline.simulations(range(1, 801), pipeline.fiducial_sky)[0],
    )
    foregrounds = pipeline.fiducial_sky.foregrounds.parameters
    sky = experiment.sky_spectra(pipeline.fiducial_sky)

    def derivative(r=R, **step):
        moved = {name: value + step.get(name, 0) for name, value in foregrounds.items()}
        return experiment.decoupling.expected(
            experiment.sky_spectra(Sky(r=r, foregrounds=moved)) - sky
        ).ravel()

    steps = [derivative(r=R + 1), *(derivative(**{name: 1e-4}) for name in ("A_dust", "A_sync"))]
    parts = experiment.covariance_parts(sky)
    covariances = {
        "simulations": sample_covariance(simulations[:500], 2),
        "analytic": parts.sum(axis=0),
        "calibrated": calibrated_covariance(parts, simulations[:20], experiment.binning.ells),
    }
    return simulations - experiment.decoupling.expected(sky), covariances, steps


def linear_fit(residuals, covariance, steps):
    """r̂ − r of each realisation, and σ(r)."""
    whiten = Whitener(covariance)
    solver = np.linalg.pinv(np.transpose([whiten(step) for step in steps]), rtol=0)[0]
    return np.array([solver @ whiten(residual) for residual in residuals]), np.linalg.norm(solver)


def test_mean_is_the_windowed_theory(ensemble):
    residuals, covariances, _ = ensemble
    pulls = Whitener(covariances["analytic"])(residuals.mean(axis=0)) * np.sqrt(len(residuals))
    assert np.mean(pulls**2) < 1 + 3 * np.sqrt(2 / len(pulls))


@pytest.mark.parametrize("method", ["simulations", "analytic", "calibrated"])
def test_covariance_describes_other_simulations(ensemble, method):
    residuals, covariances, steps = ensemble
    whiten = Whitener(covariances[method])
    chi2 = np.mean([whiten(residual) ** 2 for residual in residuals[500:]])
    errors, sigma = linear_fit(residuals[500:], covariances[method], steps)
    # Twenty simulations of these 70 points fix the overall scale to 4% only.
    assert chi2 == pytest.approx(1, abs=0.08 if method == "calibrated" else 0.03)
    assert abs(errors.mean()) < 3 * sigma / np.sqrt(len(errors))
    assert errors.std() == pytest.approx(sigma, rel=0.1)
    assert sigma == pytest.approx(linear_fit([], covariances["simulations"], steps)[1], rel=0.07)
