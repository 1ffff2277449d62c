import healpy as hp
import numpy as np
import pytest

from soblike.model.cmb import BB, EE, planck_2018
from soblike.sky.cmb import gaussian_lensed
from soblike.sky.random import Realisation
from soblike.spectra.coupling import Decoupling
from soblike.spectra.engines import DuccEngine, NamasterEngine
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.sphere.alm import filtered, gaussian_beam
from soblike.sphere.grid import Grid, SkyMap
from soblike.survey.weights import Weights

from support import survey_of

GRID = Grid.healpix(256)
LMAX = 450


@pytest.fixture(scope="module")
def estimator():
    return survey_of({"template": {"source": "none"}}).estimator


@pytest.fixture(scope="module")
def sky():
    return gaussian_lensed(planck_2018(), Realisation(0, 0), 600)


def measure(engine, binning, stokes, beam):
    coupling = binning.average @ engine.coupling(engine)
    decoupling = Decoupling.build(binning, coupling, beam[None, : LMAX + 1])
    alm = engine.purifier(GRID)([stokes])
    bandpowers = decoupling.bandpowers(binned_pseudo_spectra(alm, binning)[0])
    return bandpowers[:, 0], decoupling.windows[0]


def test_full_sky_b_modes_are_healpys(estimator, sky):
    engine = DuccEngine(Weights.as_given(SkyMap(np.ones(GRID.size), GRID), LMAX), estimator.binning)
    _, q, u = hp.alm2map([0 * sky[0], *sky], 256)
    expected = hp.resize_alm(sky[1], 600, 600, 349, 349)
    assert np.std(engine.purifier(GRID)([q + 1j * u]) - expected) < 0.01 * np.std(expected)


@pytest.mark.parametrize("scheme", ["optimal", "hits", "uniform"])
def test_e_modes_leak_under_a_percent_of_lensing(estimator, sky, scheme):
    sat = {"weights": scheme, "cleaned_noise_uk_arcmin": 2.5}
    (engine,) = survey_of({"sat": sat, "template": {"residual_lensing": 0.35}}).estimator.engines
    stokes = GRID.complex_synthesis(sky[:1], 2)
    leak, windows = measure(engine, estimator.binning, stokes, np.ones(601))
    lensing, ee = planck_2018().lensed[[BB, EE], : LMAX + 1] @ windows.T
    assert np.abs(leak / lensing).max() < 0.01
    assert (ee > 20 * lensing).all()


@pytest.mark.slow
@pytest.mark.parametrize("fwhm", [17, 91])
def test_engines_agree_with_each_other_and_with_plain_namaster(estimator, sky, nmt, fwhm):
    weights, binning, beam = estimator.weights, estimator.binning, gaussian_beam(fwhm, 600)
    stokes = GRID.complex_synthesis(filtered(sky, beam), 2) * (weights.on(GRID) != 0)
    bandpowers, windows = measure(DuccEngine(weights, binning), binning, stokes, beam)

    limits = {"lmax": LMAX, "lmax_mask": LMAX, "beam": beam[: LMAX + 1]}
    field = nmt.NmtField(weights.on(GRID), [stokes.real, stokes.imag], purify_b=True, **limits)
    edges = np.array([2, *range(10, LMAX, 10), LMAX + 1])
    bins = nmt.NmtBin.from_edges(edges[:-1], edges[1:], is_Dell=True)
    workspace = nmt.NmtWorkspace.from_fields(field, field, bins)
    plain = (
        workspace.decouple_cell(nmt.compute_coupled_cell(field, field))[3, binning.kept],
        workspace.get_bandpower_windows()[3, binning.kept, 3],
    )
    for other in (plain, measure(NamasterEngine(weights, binning), binning, stokes, beam)):
        misfit = np.abs(windows - other[1]).sum(axis=1) / np.abs(windows).sum(axis=1)
        np.testing.assert_allclose(bandpowers, other[0], rtol=1e-3)
        assert misfit.max() < 1e-3
