"""A callback that makes Cobaya's ``mcmc`` converge several times sooner."""

from typing import Any

import numpy as np

from soblike.inference.fits.moment_coordinates import MomentCoordinates

# Student's t has wider tails than the posterior, so a chain cannot stick in one of them.
_DEGREES_OF_FREEDOM = 12
_BURN_IN = 0.3
# Independent steps take most turns while they are accepted often, and few otherwise.
_GOOD_ACCEPTANCE = 0.08
_SHARES = (0.2, 0.8)
_TRIES_A_PARAMETER = 5000


def independent_steps(sampler: Any) -> None:
    """Mix draws from a fit to the chain so far into a random walk; a ``callback_function``.

    The draws are Metropolis-Hastings proposals, so the posterior is unchanged. They move
    all parameters at once, which wastes time with CAMB: dragging runs are left alone.
    """
    if sampler.drag:
        return
    if not isinstance(sampler.get_new_sample, _MixedSteps):
        sampler.get_new_sample = _MixedSteps(sampler)
        allow_long_waits(sampler)
    sampler.get_new_sample.refit()


def allow_long_waits(sampler: Any) -> None:
    """Neither rejected draws nor a narrow corner of the posterior mean that a chain is lost."""
    patience = _TRIES_A_PARAMETER * sampler.model.prior.d()
    sampler.max_tries.value = max(sampler.max_tries.value, patience)


class _MixedSteps:
    def __init__(self, sampler: Any) -> None:
        self._sampler, self._random_walk = sampler, sampler.get_new_sample
        self._share, self._tried, self._accepted = 0.0, 0, 0
        self._coordinates, self._visited = MomentCoordinates(sampler.model), list[np.ndarray]()

    def refit(self) -> None:
        chain = self._sampler.collection
        new = chain[chain.sampled_params].to_numpy(float)[len(self._visited) :]
        self._visited += [self._coordinates.from_parameters(point)[0] for point in new]
        first = int(_BURN_IN * len(chain))
        points, weights = np.array(self._visited[first:]), chain["weight"].to_numpy(float)[first:]
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
        try:
            self._root = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            return
        self._mean, self._whiten = weights @ points / weights.sum(), np.linalg.inv(self._root)
        self._share = _SHARES[self._accepted >= _GOOD_ACCEPTANCE * self._tried]
        self._tried = self._accepted = 0

    def __call__(self) -> bool:
        sampler, rng = self._sampler, self._sampler._rng
        if rng.random() >= self._share:
            return self._random_walk()
        stretch = (_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM)) ** 0.5
        draw = self._mean + self._root.dot(rng.standard_normal(len(self._mean))) * stretch
        trial, current = self._coordinates.to_parameters(draw), sampler.current_point
        result = sampler.model.logposterior(trial)
        accept = result.logpost > -np.inf and sampler.metropolis_accept(
            result.logpost - sampler.temperature * self._log_density(trial),
            current.logpost - sampler.temperature * self._log_density(current.values),
        )
        sampler.process_accept_or_reject(accept, trial, result)
        self._tried += 1
        self._accepted += bool(accept)
        return accept

    def _log_density(self, point: np.ndarray) -> float:
        coordinates, log_jacobian = self._coordinates.from_parameters(point)
        whitened = self._whiten.dot(coordinates - self._mean)
        power = (_DEGREES_OF_FREEDOM + len(point)) / 2
        return log_jacobian - power * np.log1p(whitened.dot(whitened) / _DEGREES_OF_FREEDOM)
