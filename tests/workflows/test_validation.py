"""A reduced, seeded version of the ensembles in validation/paper.yaml."""

import json
import subprocess
import sys

import numpy as np
import pytest

from soblike.cli import main
from soblike.config.validation import load_cases

from support import DATA, ROOT, Run, needs_shared, run, small_run, write_config

REDUCED = {
    "sat": {"splits": 2},
    "spectra": {"lmax": 110},
    "template": {"residual_lensing": 0.35},
    "covariance": {"method": "calibrated", "simulations": 30, "fit_foregrounds": False},
}


def validate(folder, settings, **validation):
    config = write_config(folder, **settings, validation=validation)
    assert main(["validate", str(config), "-o", str(folder / "out")]) == 0
    rows = json.loads((folder / "out" / "validation.json").read_text())["results"]
    return {(row["case"], row["delensing"]): row for row in rows}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    less = {"sky": {"lensing_amplitude": 0.35}, "covariance": {"lensing_amplitude": 0.35}}
    cases = {
        "uniform": {"realisations": 200, "chains": 1},
        "tensors": {"settings": {"sky": {"r": 0.01}}, "realisations": 100, "delensing": True},
        "less lensing": {"settings": less, "delensing": False},
        "subtracted": {"settings": {"template": {"subtract": True}}},
    }
    return validate(
        tmp_path_factory.mktemp("ensembles"), REDUCED, realisations=30, chains=0, cases=cases
    )


@pytest.mark.slow
@pytest.mark.parametrize("key", [("uniform", False), ("uniform", True), ("tensors", True)])
def test_r_is_unbiased(results, key):
    row = results[key]
    assert abs(row["bias"]) < 0.3 * row["sigma_r"]
    # Without moments the fit is nearly linear, so it commutes with the mean.
    assert row["bias_of_mean"] == pytest.approx(row["bias"], abs=0.05 * row["sigma_r"])


@pytest.mark.slow
@pytest.mark.parametrize("delensing", [False, True])
def test_errors_cover(results, delensing):
    row = results["uniform", delensing]
    assert row["pull_width"] == pytest.approx(1, abs=0.1)
    assert row["chi2_per_point"] == pytest.approx(1, abs=0.04)
    assert row["chain_sigma_r"] == pytest.approx(row["sigma_r"], rel=0.1)


@pytest.mark.slow
def test_three_ways_of_delensing_agree(results):
    sigma = results["uniform", True]["sigma_r"]
    assert sigma < 0.7 * results["uniform", False]["sigma_r"]
    for key in (("less lensing", False), ("subtracted", True)):
        assert results[key]["sigma_r"] == pytest.approx(sigma, rel=0.07)
        assert abs(results[key]["bias"]) < 3 * sigma / np.sqrt(30)


@pytest.mark.slow
@needs_shared
def test_moments_remove_the_bias_of_varying_seds(tmp_path):
    script, sky = ROOT / "scripts" / "make_stand_in_sky.py", tmp_path / "output" / "stand_in"
    subprocess.run([sys.executable, script, DATA / "pysm_nside64", sky], check=True)
    (shipped := tmp_path / "validation" / "paper.yaml").parent.mkdir()
    shipped.write_text((ROOT / "validation" / "paper.yaml").read_text())
    galaxy = next(
        c for c in load_cases(shipped) if c.name == "dmsm stand-in"
    ).config.sky.foregrounds
    cheaper = {"spectra": {"lmax": 90}, "covariance": REDUCED["covariance"] | {"simulations": 20}}
    varying = {"sky": {"foregrounds": galaxy.model_dump(exclude_defaults=True)}}
    cases = {
        "uniform": {"fit": {"moments": True}, "delensing": True},
        "varying": {"settings": varying, "fit": {"moments": True}},
        "no moments": {"settings": varying, "delensing": True},
    }
    found = validate(tmp_path, REDUCED | cheaper, realisations=8, chains=0, cases=cases)
    # The cases share their CMB and noise, so their difference needs few realisations.
    reference, moments, plain = (found[name, True] for name in cases)
    assert abs(moments["bias"] - reference["bias"]) < 0.3 * moments["sigma_r"]
    assert plain["bias"] - moments["bias"] > 0.1 * plain["sigma_r"]
    assert moments["sigma_r"] < 0.8 * found["varying", False]["sigma_r"]


def test_hybrid_weights_are_unbiased_and_their_covariance_holds(tmp_path):
    settings = small_run(covariance={"method": "analytic"})
    settings["sat"]["weights"] = "hybrid"
    row = validate(tmp_path, settings, realisations=30, chains=0, cases={"a": {"delensing": True}})[
        "a", True
    ]
    assert row["chi2_per_point"] == pytest.approx(1, abs=0.15)
    assert row["chi2_of_mean"] < 1.6


def test_recombined_components_are_the_direct_simulation():
    parts = Run(small_run())
    skies = [parts.sky(), parts.sky(r=0.1, lensing_amplitude=0.5, foregrounds={"A_dust": 9})]
    for sky, found in zip(skies, parts.ensemble.simulate(3, skies), strict=True):
        (expected,) = parts.ensemble.simulate(3, [sky])
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-6 * expected.max())


@pytest.mark.slow
def test_two_ranks_resume_and_extend_an_ensemble(tmp_path):
    validate(tmp_path, small_run(), realisations=3, chains=0)
    write_config(tmp_path, **small_run(), validation={"realisations": 6, "chains": 0})
    assert "reusing 3 of 6" in run(
        "soblike", "validate", "config.yaml", "-o", "out", cwd=tmp_path, ranks=2
    )
    (fresh := tmp_path / "fresh").mkdir()
    validate(fresh, small_run(), realisations=6, chains=0)
    assert (tmp_path / "out" / "validation.md").read_text() == (
        fresh / "out" / "validation.md"
    ).read_text()
    assert (tmp_path / "out" / "pulls.png").exists()


@pytest.mark.parametrize("name", ["pysm", "reconstruction", "weights"])
def test_shipped_configurations_load(name):
    assert len(load_cases(ROOT / "validation" / f"{name}.yaml")) >= 3
