"""The spectra of the data. What follows cannot tell a user's maps from a simulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from soblike.builders.sky import SimulatedSky
from soblike.sky.random import DATA
from soblike.sphere.alm import as_b_modes
from soblike.stages.sat.ensemble import Ensemble
from soblike.stages.sat.sources import MapFiles, NoiseFreeMaps


class Data(Protocol):
    def map_spectra(self, ensemble: Ensemble, template: Sequence[np.ndarray]) -> np.ndarray:
        """Binned pseudo-spectra of all pairs of maps, in the layout of the ensemble's.

        ``template`` is B of each split of the reconstructed template, if there is one.
        """


@dataclass(frozen=True, eq=False)
class SimulatedData:
    """The realisation of ``sky`` that stands for the data. It brings its own template."""

    sky: SimulatedSky

    def map_spectra(self, ensemble: Ensemble, template: Sequence[np.ndarray]) -> np.ndarray:
        return next(ensemble.map_spectra(self.sky, [DATA], step="data"))


@dataclass(frozen=True, eq=False)
class UserData:
    """The multipoles of the user's splits, and the file of a ready template if there is one."""

    multipoles: np.ndarray
    ready_template: MapFiles

    def map_spectra(self, ensemble: Ensemble, template: Sequence[np.ndarray]) -> np.ndarray:
        fields, simulator = ensemble.fields, ensemble.simulator
        purify, skies = fields.estimator.purify, as_b_modes(template)
        if simulator.subtracts:
            seen = [band.seen(skies[0]) for band in fields.observations]
            in_bands = purify(NoiseFreeMaps(simulator.observer, seen))
            splits = [len(band.splits) for band in fields.observations]
            return fields.map_spectra(self.multipoles - np.repeat(in_bands, splits, axis=1))
        if not fields.has_template:
            return fields.map_spectra(self.multipoles)
        own = purify(self.ready_template, NoiseFreeMaps(simulator.observer, skies))
        return fields.map_spectra(np.concatenate([self.multipoles, own], axis=1))
