import json

import numpy as np
import pytest

from soblike import read_dataset
from soblike.cli import main

from support import DATA, needs_shared, small_run, survey_of, write_config


def forecast(folder, **settings):
    assert main(["forecast", str(write_config(folder, **settings)), "-o", str(folder)]) == 0
    return json.loads((folder / "summary.json").read_text())


@needs_shared
def test_real_hit_map_gives_the_mode_counting_errors(tmp_path):
    hits = DATA / "so" / "sat_hits_nside64.fits"
    summary = forecast(tmp_path, sat={"hits": hits}, template={"residual_lensing": 0.35})
    assert summary["no_delensing"]["sigma_r"] == pytest.approx(1.40e-3, rel=0.12)
    assert summary["delensing"]["sigma_r"] == pytest.approx(0.88e-3, rel=0.12)
    assert summary["cleaned_noise_uk_arcmin"] == pytest.approx(2.5, abs=0.05)
    assert summary["residual_lensing"] == 0.35


def test_fit_returns_the_input_outside_the_papers_priors(tmp_path):
    sky = {"r": 0.2, "foregrounds": {"A_dust": 300, "T_dust": 17}}
    summary = forecast(tmp_path, sky=sky, spectra={"lmax": 100}, template={"source": "none"})
    assert summary["no_delensing"]["r"] == pytest.approx(0.2, abs=1e-6)
    assert summary["delensing"] is None


@pytest.mark.parametrize("splits", [2, 8])
def test_full_sky_covariance_is_knoxs(splits, tmp_path):
    import healpy as hp

    hp.write_map(tmp_path / "hits.fits", np.ones(12 * 16**2))
    band = {"frequency": 93, "fwhm_arcmin": 0, "noise_uk_arcmin": 10}
    forecast(
        tmp_path,
        sat={"hits": "hits.fits", "bands": {"a": band}, "splits": splits},
        spectra={"lmin": 60, "lmax": 80, "bin_width": 1},
        template={"source": "none"},
    )
    data = read_dataset(tmp_path / "dataset.fits")
    noise = np.radians(10 / 60) ** 2 * data.ells * (data.ells + 1) / (2 * np.pi)
    np.testing.assert_allclose(data.noise[:, 0], noise, rtol=1e-3)
    knox = 2 * ((data.fiducial[:, 0] + noise) ** 2 + noise**2 / (splits - 1)) / (2 * data.ells + 1)
    np.testing.assert_allclose(data.covariance.diagonal(), knox, rtol=1e-3)


def test_optimal_weights_tend_to_the_hits_as_the_cleaned_noise_grows():
    def weights(**sat):
        settings = small_run()
        settings["sat"] |= sat
        return survey_of(settings).estimator.footprint.values

    hits = weights(weights="hits")
    np.testing.assert_allclose(weights(cleaned_noise_uk_arcmin=1e3), hits, atol=1e-4)
    assert np.abs(weights(cleaned_noise_uk_arcmin=1) - hits).max() > 0.1


@pytest.mark.parametrize(("galaxy", "says"), [({}, 0), ({"model": "dmsm"}, 1), ({"B_dust": 1}, 1)])
def test_forecast_says_when_it_leaves_varying_seds_out(galaxy, says, tmp_path, capsys):
    config = write_config(tmp_path, **small_run(sky={"foregrounds": galaxy}))
    assert main(["forecast", str(config), "-o", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().out.count("with uniform SEDs") == says


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sat: {hit: a.fits}", "sat: 'hit' is not a setting. Did you mean 'hits'"),
        ("sat: {hits: gone.fits}", "gone.fits: file not found"),
        ("sat: {weights: optimum}", "Did you mean 'optimal'"),
        ("sat: {splits: 1}", "sat.splits is 1"),
        ("sat: {bands: {027: {frequency: 27}}}", "sat.bands.027.fwhm_arcmin is missing"),
        ("spectra: {lmin: 300, lmax: 30}", "no whole bin"),
        ("spectra: {lmax: yes}", "not a switch"),
        ("sky: {r: .nan}", "finite"),
        ("sky: 3", "Give it settings"),
        ("sky: {r: 0}\nsky: {r: 1}", "line 2: not valid YAML ('sky' repeats)"),
        ("sky:\n\tr: 0", "indent with spaces"),
        ("- a", "not a mapping"),
    ],
)
def test_bad_configuration(text, message, tmp_path, capsys):
    (tmp_path / "c.yaml").write_text(text)
    assert main(["forecast", str(tmp_path / "c.yaml"), "-o", str(tmp_path / "out")]) == 1
    error = capsys.readouterr().err
    assert "c.yaml" in error
    assert message in error
    assert not (tmp_path / "out").exists()
