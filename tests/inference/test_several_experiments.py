"""Patches of sky with their own foregrounds, and the Jeffreys prior under several likelihoods."""

from dataclasses import replace

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.run import run

import soblike
from soblike.io.files import EXAMPLE_FILE
from soblike.io.sacc.reader import read_sacc
from soblike.io.sacc.writer import write_dataset

from support import make_info

JEFFREYS = {"moments": True, "jeffreys": True}
LOW, HIGH = {"data_file": "example", "lmax": 100}, {"data_file": "example", "lmin": 200}


def joint(foregrounds=None, **likelihoods):
    info = make_info(foregrounds=foregrounds)
    info["likelihood"] = {
        name: {"class": "soblike.BBLikelihood", **options} for name, options in likelihoods.items()
    }
    return info


@pytest.fixture(scope="module")
def skies(tmp_path_factory):
    """Two noiseless datasets with r = 0.01. The north has faint dust, and a gain that is off."""
    folder, example, files = tmp_path_factory.mktemp("skies"), read_sacc(EXAMPLE_FILE), {}
    for name, amplitude, gain in (("south", 44, 1.0), ("north", 3.5, 1.005)):
        params = {"r": 0.01, "A_dust": amplitude, "gain_f145": gain}
        total = soblike.model_spectra(make_info({"gains": ["f145"]}), params).total
        files[name] = {"data_file": str(folder / f"{name}.fits")}
        dataset = replace(example, bandpowers=np.transpose(list(total.values())))
        write_dataset(dataset, folder / f"{name}.fits")
    return files


def test_each_patch_has_its_own_foregrounds_and_gains(skies, caplog):
    gains = {"gains": ["f145"]}
    north = skies["north"] | gains | {"patch": "north"}
    info = joint({"patches": ["north"]}, south=skies["south"] | gains, north=north)
    flat = {"prior": {"min": 0.9, "max": 1.1}, "ref": 1}
    fit = soblike.best_fit(info | {"params": {"gain_f145": flat, "gain_f145_north": dict(flat)}})
    truth = {"r": 0.01, "A_dust": 44, "A_dust_north": 3.5, "gain_f145": 1, "gain_f145_north": 1.005}
    assert {name: fit.params[name] for name in truth} == pytest.approx(truth, rel=1e-3)
    assert "share their foregrounds" not in caplog.text


def test_a_shift_follows_its_patch(skies):
    north = skies["north"] | {"patch": "north"}
    model = get_model(
        joint({"patches": "north", "shifts": ["f280"]}, south=skies["south"], north=north)
    )
    point = dict(zip(model.parameterization.sampled_params(), model.prior.reference(), strict=True))
    before = model.loglikes(point)[0]
    after = model.loglikes(point | {"shift_f280_north": 0.02})[0]
    assert list(before != after) == [False, True]


def test_datasets_that_share_foregrounds_are_warned_of(skies, caplog):
    get_model(joint(low=LOW, high=HIGH))
    assert "share their foregrounds" not in caplog.text
    get_model(joint(**skies))
    assert "south and north share their foregrounds" in caplog.text


@pytest.mark.parametrize(
    ("patches", "patch", "message"),
    [
        ([], "north", "Add it to soblike.Foregrounds' patches"),
        (["north"], None, "patches names 'north', which no likelihood has"),
        (["a b"], None, "distinct names of letters"),
    ],
)
def test_a_patch_is_named_on_both_sides(patches, patch, message):
    with pytest.raises(LoggedError, match=message):
        get_model(joint({"patches": patches}, low=LOW, high=HIGH | {"patch": patch}))


def dust_moment(info, name="B_dust"):
    model = get_model(info)
    sampled = model.parameterization.sampled_params()
    point = dict(zip(sampled, model.prior.reference(), strict=True))
    point |= {n: 1.0 for n in sampled if n.startswith("b_")}
    point |= {n: -3.0 for n in sampled if n.startswith("gamma_")}
    return model.loglikes(point, as_dict=True)[1][name]


def test_the_jeffreys_prior_does_not_depend_on_the_order():
    both = dust_moment(joint(JEFFREYS, low=LOW, high=HIGH))
    assert dust_moment(joint(JEFFREYS, high=HIGH, low=LOW)) == pytest.approx(both, rel=1e-9)
    alone = dust_moment(joint(JEFFREYS, high=HIGH))
    assert both < 0.9 * alone
    apart = joint(JEFFREYS | {"patches": ["north"]}, low=LOW, high=HIGH | {"patch": "north"})
    assert dust_moment(apart, "B_dust_north") == pytest.approx(alone, rel=1e-9)


def test_post_keeps_the_chains_moments(tmp_path):
    mcmc = {"seed": 0, "max_samples": 20, "measure_speeds": False}
    info = joint(JEFFREYS, low=LOW, high=HIGH) | {"output": str(tmp_path / "chain")}
    chain = run(info | {"sampler": {"mcmc": mcmc}})[1].samples()

    def again(*derived):
        remove = {"likelihood": ["high"], "params": derived}
        add = {"likelihood": joint(high=HIGH)["likelihood"], "params": dict.fromkeys(derived)}
        post = {"suffix": "again", "remove": remove, "add": add}
        return run({"output": info["output"], "post": post, "force": True})[1].samples()[0]

    np.testing.assert_allclose(again()["chi2__high"], chain["chi2__high"], rtol=1e-6)
    with pytest.raises(LoggedError, match="the Jeffreys prior needs the chain's own B_dust"):
        again("B_dust")
