"""Joint fits with the real CAMB, CLASS and Planck data."""

import os
import shutil

import numpy as np
import pytest
from cobaya.model import get_model
from cobaya.yaml import yaml_dump, yaml_load_file
from getdist import loadMCSamples

import soblike
from soblike.inference.fits.posterior import Posterior

from support import DATA, ROOT, make_info, needs_shared, run

pytestmark = pytest.mark.slow
PLANCK = "planck_2018_highl_plik.TTTEEE_lite_native"
# CAMB's maximum of plik-lite, with its Fisher errors.
PLANCK_ALONE = {
    "theta_MC_100": (1.04082, 0.00031),
    "ombh2": (0.02234, 0.00015),
    "omch2": (0.1206, 0.0014),
    "tau": (0.0586, 0.0071),
    "logA": (3.054, 0.015),
    "ns": (0.9628, 0.0044),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where the chains are run. They share CAMB's runs."""
    folder = tmp_path_factory.mktemp("joint")
    shutil.copytree(ROOT / "yaml", folder / "yaml")
    return folder


def load(name, folder):
    info = yaml_load_file(str(folder / "yaml" / f"{name}.yaml"))
    info["theory"]["soblike.EmulatedCMB"] = {"cache_folder": str(folder / "cache")}
    info["sampler"]["mcmc"]["seed"] = 1
    return info


def converged_chain(info, folder):
    (folder / "job.yaml").write_text(yaml_dump(info))
    output = run("cobaya-run", "job.yaml", cwd=folder, ranks=2)
    assert "The run has converged" in output
    assert "cuts its posterior off" not in output
    return loadMCSamples(str(folder / info["output"]), settings={"ignore_rows": 0.3}, no_cache=True)


@pytest.fixture(scope="module")
def so_chain(folder):
    return converged_chain(load("joint_emulated", folder), folder)


@pytest.fixture
def planck_bkp(folder, bkp_file):
    marker = folder / "packages" / "data" / "planck_2018_pliklite_native" / "version.dat"
    marker.parent.mkdir(parents=True, exist_ok=True)
    marker.write_text("v1")
    info = load("planck_bkp", folder) | {"packages_path": str(folder / "packages")}
    info["likelihood"][PLANCK] = {"dataset_file": str(DATA / "planck_lite/plik_lite_v22.dataset")}
    info["likelihood"]["soblike.BBLikelihood"]["data_file"] = str(bkp_file)
    return info


def test_so_with_a_prior_agrees_with_a_fixed_cosmology(so_chain):
    fixed = Posterior(make_info(params={"A_L": {"prior": {"min": 0.5, "max": 1.5}}}))
    r, sigma = (values[fixed.names.index("r")] for values in fixed.maximum_with_errors())
    assert so_chain.mean("r") == pytest.approx(r, abs=0.15 * sigma)
    assert so_chain.std("r") == pytest.approx(sigma, rel=0.06)
    for name, planck in (("H0", 67.32), ("omegam", 0.3158), ("sigma8", 0.8120)):
        assert so_chain.mean(name) == pytest.approx(planck, abs=0.2 * so_chain.std(name))


def test_reweighting_with_camb_changes_nothing(so_chain, folder):
    info = yaml_load_file(str(folder / "yaml" / "reweight_camb.yaml"))
    info["post"]["thin"] = int(so_chain.weights.sum() / 8)
    (folder / "post.yaml").write_text(yaml_dump(info))
    run("cobaya-run", "post.yaml", cwd=folder, ranks=2)
    exact = loadMCSamples(str(folder / "chains" / "joint_emulated.post.camb"), no_cache=True)
    before = [so_chain["chi2"][np.abs(so_chain["r"] - r).argmin()] for r in exact["r"]]
    assert exact["r"].min() < 0
    assert 1e-5 < np.sqrt(np.mean((exact["chi2"] - before) ** 2)) < 0.1
    assert np.std(np.log(exact.weights)) < 0.05


@needs_shared
def test_planck_alone_gives_its_parameters(planck_bkp, folder):
    del (
        planck_bkp["likelihood"]["soblike.BBLikelihood"],
        planck_bkp["theory"]["soblike.Foregrounds"],
    )
    for name in yaml_load_file(str(ROOT / "yaml" / "parts" / "bkp_params.yaml")):
        del planck_bkp["params"][name]
    chain = converged_chain(planck_bkp | {"output": "chains/planck"}, folder)
    for name, (value, sigma) in PLANCK_ALONE.items():
        print(name, (chain.mean(name) - value) / sigma, chain.std(name) / sigma)
        assert chain.mean(name) == pytest.approx(value, abs=0.2 * sigma)
        assert chain.std(name) == pytest.approx(sigma, rel=0.1)


@needs_shared
def test_planck_with_bkp_converges_and_matches_cobayas_camb(planck_bkp, folder):
    chain = converged_chain(planck_bkp, folder)
    assert chain.mean("ns") == pytest.approx(PLANCK_ALONE["ns"][0], abs=0.002)
    assert 0.09 < chain.confidence("r", 0.05, upper=True) < 0.13

    # Asked for σ8, Cobaya raises CAMB's precision, which itself moves Planck's χ² by 0.1.
    del planck_bkp["sampler"], planck_bkp["output"], planck_bkp["params"]["sigma8"]
    theory = {"soblike.Foregrounds": None, "camb": {"extra_args": {"nt": 0, "mnu": 0.06}}}
    models = get_model(planck_bkp), get_model(planck_bkp | {"theory": theory})
    errors = []
    for row in np.random.default_rng(0).choice(chain.numrows, 6):
        point = {name: chain[name][row] for name in models[0].parameterization.sampled_params()}
        (emulated, derived), (exact, exact_derived) = (m.loglikes(point) for m in models)
        errors.append(2 * (emulated - exact))
        np.testing.assert_allclose(derived[:3], exact_derived[:3], rtol=1e-4)
    assert np.sqrt(np.mean(np.square(errors), axis=0)).max() < 0.1


def test_class_has_the_lensing_of_camb_unasked():
    __import__("classy") if os.environ.get("CI") else pytest.importorskip("classy")
    cosmology = {"H0": 67.32, "omega_b": 0.022383, "omega_cdm": 0.12011, "tau_reio": 0.0543}
    cosmology |= {"A_s": 2.1005e-9, "n_s": 0.96605, "r": {"prior": {"min": 0, "max": 1}}}
    neutrinos = {"N_ncdm": 1, "m_ncdm": 0.06, "N_ur": 2.0308, "n_t": 0, "alpha_t": 0}
    theory = {"soblike.Foregrounds": None, "classy": {"extra_args": neutrinos}}
    info = make_info(params=cosmology) | {"theory": theory}
    found, expected = (
        soblike.model_spectra(i, {"r": 0.05}).components for i in (info, make_info())
    )
    pair = ("f093", "f145")
    np.testing.assert_allclose(found["lensing"][pair], expected["lensing"][pair], rtol=0.007)
    np.testing.assert_allclose(found["tensor"][pair][:10], expected["tensor"][pair][:10], rtol=0.02)
