import healpy as hp
import numpy as np
import pytest

from soblike.sphere.grid import Grid, SkyMap
from soblike.survey.footprint import distance_to_edge, galactic_cut, sat_hits
from soblike.survey.instrument import cleaned_noise
from soblike.survey.weights import Weights, optimal_weights

GRID = Grid.healpix(64)
THETA = GRID.angles()[0]


def test_built_in_patch_is_a_southern_tenth_of_the_sky():
    hits = sat_hits(GRID)
    assert hits.mean() ** 2 / (hits**2).mean() == pytest.approx(0.10, rel=1e-3)
    assert hits[np.pi / 2 > THETA].sum() < 1e-4 * hits.sum()


def test_galactic_cut_agrees_with_healpy():
    latitude = np.pi / 2 - hp.Rotator(coord="CG")(*GRID.angles())[0]
    np.testing.assert_array_equal(galactic_cut(GRID, 20), np.abs(latitude) > np.radians(20))


def test_distance_within_a_cap():
    distance = distance_to_edge(THETA < 1)
    np.testing.assert_allclose(distance, np.maximum(1 - THETA, 0), atol=GRID.pixel_size)


def test_apodized_weights_are_flat_inside_and_vanish_at_the_edge():
    weights = Weights.apodized(SkyMap((THETA < 1) * 1.0, GRID), 20, 128).on(GRID)
    np.testing.assert_allclose(weights[THETA < 0.6], 1, atol=1e-3)
    assert np.abs(weights[THETA > 0.97]).max() < 1e-3


def test_optimal_weights_run_from_hits_to_uniform():
    depth = np.array([0.1, 0.5, 1])
    np.testing.assert_allclose(optimal_weights(depth, 1e4, 1), depth, rtol=1e-5)
    np.testing.assert_allclose(optimal_weights(depth, 1e-4, 1), 1, rtol=1e-5)


def test_cleaned_noise_of_two_bands():
    """Dust three times brighter in the second band is removed by (3·first − second) / 2."""
    mixing = np.array([[1, 1], [1, 3], [5, 1]])
    assert cleaned_noise(mixing, np.array([2.0, 8.0])) == pytest.approx(np.hypot(6, 8) / 2)
