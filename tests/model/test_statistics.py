import numpy as np
import pytest

from soblike import InputError
from soblike.model.statistics import HamimecheLewisStatistic, Whitener

from support import small_dataset


@pytest.mark.parametrize("width", [0, 3, 40])
def test_whitening_survives_thirty_decades_of_variance(width):
    rng = np.random.default_rng(0)
    root = np.tril(np.triu(rng.normal(0, 0.1, (40, 40)), -width), -1) + np.eye(40)
    root *= np.logspace(-7, 8, 40)[:, None]
    white = rng.normal(size=40)
    np.testing.assert_allclose(Whitener(root @ root.T)(root @ white), white, atol=1e-10)


def test_hamimeche_lewis_is_the_exact_likelihood_on_the_full_sky():
    dataset, modes = small_dataset(), 161
    first, second = np.triu_indices(3)

    def matrices(spectra):
        return (spectra + dataset.noise)[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]

    covariance = np.zeros((4, 6, 4, 6))
    for b, c in enumerate(matrices(dataset.fiducial)):
        direct = c[np.ix_(first, first)] * c[np.ix_(second, second)]
        covariance[b, :, b] = (direct + c[np.ix_(first, second)] * c[np.ix_(second, first)]) / modes
    statistic = HamimecheLewisStatistic(dataset, Whitener(covariance.reshape(24, 24)))
    model = dataset.fiducial * [1.5, 1.1, 0.9, 0.8, 1.0, 1.3]
    ratio = matrices(dataset.bandpowers) @ np.linalg.inv(matrices(model))
    wishart = modes * np.sum(np.trace(ratio, axis1=1, axis2=2) - np.linalg.slogdet(ratio)[1] - 3)
    assert np.sum(statistic(model) ** 2) == pytest.approx(wishart, rel=1e-10)
    assert statistic(-model) is None


STORED_AS = {
    "double": lambda matrix: matrix,
    "single": lambda matrix: matrix.astype(np.float32).astype(float),
    "text": np.vectorize(lambda value: float(f"{value:.6e}")),
}


@pytest.mark.parametrize("form", STORED_AS)
@pytest.mark.parametrize("size", [8, 60])
def test_covariance_of_deficient_rank_is_always_refused(size, form):
    for seed in range(30):
        draws = np.random.default_rng(seed).standard_normal((size, 2 * size)) * 1e-7
        with pytest.raises(InputError, match="not positive definite"):
            Whitener(STORED_AS[form](np.cov(draws[:, :size])))
        assert np.isfinite(Whitener(STORED_AS[form](np.cov(draws)))(draws[:, 0])).all()


def test_strong_correlations_are_no_fault():
    correlation = 1 - 1e-10
    whiten = Whitener(np.pi * np.array([[1, correlation], [correlation, 1]]))
    assert np.sum(whiten(np.ones(2)) ** 2) == pytest.approx(1 / np.pi)
