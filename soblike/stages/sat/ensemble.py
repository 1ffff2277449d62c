"""The spectra of many simulations, shared among the ranks and kept in checkpoints."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from soblike.builders.sky import SimulatedSky
from soblike.runtime.checkpoints import Checkpoints, Inputs, Workspace, log_reuse
from soblike.stages.filters.cleaning import Cleaning
from soblike.stages.sat.bandpowers import Fields
from soblike.stages.sat.simulation import Simulator

_STEP = "simulations"


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Simulations that depend on ``inputs`` and their sky. Every rank calls the methods alike.

    ``light`` ones need so little memory that each thread takes one of its own.
    """

    simulator: Simulator
    fields: Fields
    cleaning: Cleaning
    workspace: Workspace
    inputs: Inputs
    light: bool

    def complete(self, wanted: Iterable[tuple[SimulatedSky, Iterable[int]]]) -> None:
        """Make the ``wanted`` realisations of each sky, unless they are there."""
        skies, indices = {}, defaultdict[str, set[int]](set)
        for sky, own in wanted:
            skies[sky.key] = sky
            indices[sky.key].update(own)
        stores = {key: self._store(sky) for key, sky in skies.items()}
        missing = {key: set(stores[key].missing(sorted(indices[key]))) for key in skies}
        for key, sky in skies.items():
            self.simulator.skies.prepare(sorted(indices[key]), sky.lensing_amplitude)

        def simulate(index: int) -> None:
            keys = [key for key in skies if index in missing[key]]
            found = self.simulate(index, [skies[key] for key in keys])
            for key, spectra in zip(keys, found, strict=True):
                stores[key].save(index, {"spectra": spectra})

        tasks = sorted(set().union(*missing.values()))
        log_reuse(_STEP, len(set().union(*indices.values())), len(tasks))
        self.workspace.team.each(_STEP, simulate, tasks, light=self.light)

    def map_spectra(self, sky: SimulatedSky, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """Binned pseudo-spectra of all pairs of maps, a realisation at a time."""
        self.complete([(sky, indices)])
        store = self._store(sky)
        return (store.load(index)["spectra"] for index in indices)

    def bandpowers(self, sky: SimulatedSky, indices: Sequence[int]) -> np.ndarray:
        """Bandpowers and their noise, shape (2, n_sims, n_bins, n_pairs)."""
        found = [self.fields.bandpowers(spectra) for spectra in self.map_spectra(sky, indices)]
        return np.swapaxes(found, 0, 1)

    def simulate(self, index: int, skies: Sequence[SimulatedSky]) -> list[np.ndarray]:
        """One realisation's `map_spectra` for each sky, all under the same noise.

        The estimator is linear, so a further sky costs only its difference from the first.
        """
        simulator = self.simulator.aligned
        first, *others = (simulator.realisation(index, sky) for sky in skies)
        differences = [list(np.subtract(other.signals, first.signals)) for other in others]
        noise_free = [simulator.cleaned(signals, self.cleaning) for signals in differences]
        purify = self.fields.estimator.purify_simulations
        multipoles = purify(*noise_free, first.cleaned(self.cleaning))

        n_signals = len(first.signals)
        *changes, base = np.split(multipoles, n_signals * np.arange(1, len(skies)), axis=1)
        repeats = [len(band.splits) for band in simulator.observations]
        repeats += [1] * (n_signals - len(repeats))
        seen = [base, *(base + np.repeat(change, repeats, axis=1) for change in changes)]
        return [self.fields.map_spectra(alms) for alms in seen]

    def _store(self, sky: SimulatedSky) -> Checkpoints:
        return self.workspace.checkpoints(_STEP, *self.inputs, *sky.inputs)
