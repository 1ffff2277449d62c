"""The cleaning's linear algebra, against dense matrices on a sphere of 768 pixels."""

import healpy as hp
import numpy as np
import pytest
from scipy import sparse

from soblike.io.observation_matrix import MatrixFile
from soblike.spectra.filtering.cleaning import Cleaner
from soblike.sphere.grid import Grid
from soblike.survey.holes import small_gaps
from soblike.survey.processing import ObservationMatrix, Processing

GRID, LMAX = Grid.healpix(8), 12
SIZE = GRID.size


def in_ring_order(matrix):
    """The dense Q, U part of a matrix as TOAST writes it."""
    nested = np.add.outer([SIZE, 2 * SIZE], hp.ring2nest(8, np.arange(SIZE))).ravel()
    return matrix.toarray()[np.ix_(nested, nested)]


def tiled(matrix, folder, iau=False):
    sparse.save_npz(folder / "m.npz", matrix)
    rows = MatrixFile(folder / "m.npz").ring_rows(GRID, np.ones(SIZE, dtype=bool), iau=iau)
    return ObservationMatrix(rows)


def random_matrix(density):
    """It mixes Q with U, and all rings with each other."""
    mixing = sparse.random_array((3 * SIZE,) * 2, density=density, rng=np.random.default_rng(0))
    return sparse.csr_array(sparse.eye_array(3 * SIZE) - mixing / (density * SIZE))


@pytest.mark.parametrize("density", [0.002, 0.3])
@pytest.mark.parametrize("iau", [False, True])
def test_tiles_are_the_matrix(density, iau, tmp_path):
    matrix = random_matrix(density)
    signs = np.repeat([1, -1 if iau else 1], SIZE)
    dense, ours = in_ring_order(matrix) * np.outer(signs, signs), tiled(matrix, tmp_path, iau)
    maps = np.random.default_rng(1).normal(size=(3, 2, SIZE)).astype(np.float32)
    flat = maps.reshape(3, -1)
    np.testing.assert_allclose(ours(maps).reshape(3, -1), flat @ dense.T, atol=1e-5)
    np.testing.assert_allclose(ours(maps, transposed=True).reshape(3, -1), flat @ dense, atol=1e-5)


def e_covariance(spectrum):
    """Of the Q and U of E-modes, summed mode by mode with healpy."""
    (ells, ms), modes = hp.Alm.getlm(LMAX), []
    for index, (ell, m) in enumerate(zip(ells, ms, strict=True)):
        for phase in (1, 1j) if m else (1,):
            alm = np.zeros((3, len(ells)), dtype=complex)
            alm[1, index] = phase * np.sqrt(spectrum[ell] / (2 if m else 1))
            modes.append(hp.alm2map(alm, 8)[1:].ravel())
    return np.transpose(modes) @ np.array(modes)


@pytest.fixture
def cleaner(tmp_path):
    kept = np.random.default_rng(2).uniform(size=SIZE) > 0.1
    processing = Processing(
        GRID, GRID, slice(None), kept, ~kept, tiled(random_matrix(0.002), tmp_path)
    )
    prior = np.array([np.full(LMAX + 1, 1e-4), np.zeros(LMAX + 1)]) * (np.arange(LMAX + 1) >= 2)
    return Cleaner(processing, np.ones(SIZE), prior)


def test_cleaning_subtracts_the_wiener_filtered_e_modes(cleaner):
    kept = np.tile(cleaner.processing.kept, 2)
    matrix = in_ring_order(random_matrix(0.002))[kept]
    signal = matrix @ e_covariance(cleaner.prior[0]) @ matrix.T
    variance = (5.0**2 + 2.5**2) / hp.nside2resol(8, arcmin=True) ** 2
    maps = np.random.default_rng(3).normal(size=(1, 2, SIZE)).astype(np.float32)
    data = maps.ravel()[kept]
    expected = data - signal @ np.linalg.solve(signal + variance * np.eye(len(data)), data)
    assert np.std(expected - data) > 0.2
    np.testing.assert_allclose(cleaner(maps, 25)[1].ravel()[kept], expected, atol=1e-3)


def test_few_iterations_are_still_linear(cleaner):
    """Otherwise each band would get an operator of its own, and the foregrounds' SEDs change."""
    first, second = np.random.default_rng(4).normal(size=(2, 2, SIZE)).astype(np.float32)
    one, other, both = (cleaner(maps[None], 3)[1] for maps in (first, second, first + 50 * second))
    np.testing.assert_allclose(both, one + 50 * other, atol=1e-3)
    assert np.std(cleaner(first[None], 25)[1] - one) > 1e-3


@pytest.mark.parametrize("centre", [(0, -30), (123, 90), (200, 41.8)])
def test_gap_is_a_hole_or_an_edge_by_its_area(centre):
    """Also across RA 0, on the pole, and where HEALPix's rings begin to shorten."""
    grid, vector = Grid.healpix(128), hp.ang2vec(*centre, lonlat=True)
    for radius, is_hole in ((2.3, True), (2.8, False)):
        missing = np.zeros(grid.size, dtype=bool)
        missing[hp.query_disc(128, vector, np.radians(radius))] = True
        np.testing.assert_array_equal(small_gaps(missing, grid), missing & is_hole)
