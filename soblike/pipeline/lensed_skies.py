"""Where a simulation gets its lensed sky and its template."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from soblike.pipeline.experiment import Experiment
from soblike.sky.cmb import gaussian_lensed, gaussian_template
from soblike.sky.random import Realisation


class LensedSkies(Protocol):
    """A source of lensed skies with their templates."""

    @property
    def inputs(self) -> tuple[object, ...]:
        """What they depend on, for `fingerprint`, beyond the experiment."""

    def prepare(self, indices: Iterable[int], amplitude: float) -> None:
        """Do whatever must come before `sky`; every rank calls it."""

    def sky(self, index: int, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
        """Lensed E and B, shape (2, n_alm), and B of each split of the template."""


class GaussianSkies:
    """Gaussian skies with the lensed spectra, and a Gaussian template if there is one."""

    inputs = ()

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment

    def prepare(self, indices: Iterable[int], amplitude: float) -> None:
        """They are drawn when they are needed."""

    def sky(self, index: int, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
        experiment, model = self._experiment, self._experiment.template_model
        realisation = Realisation(experiment.config.seed, index)
        lensed = gaussian_lensed(experiment.cmb, realisation, experiment.lmax)
        lensed[1] *= amplitude**0.5
        return lensed, np.array([gaussian_template(lensed[1], model, realisation)] if model else [])
