"""Each band's filter: from a table, from pairs of maps, or the built-in one."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from soblike.arrays import safe_ratio
from soblike.builders.sat.filters import FilePair, FilterSource
from soblike.errors import InputError
from soblike.model.cmb import BB, EE, CMBSpectra
from soblike.runtime.checkpoints import Arrays, Workspace
from soblike.sky.observation import SatObserver
from soblike.sky.random import Realisation
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.spectra.transfer import fit_transfer
from soblike.sphere.alm import as_b_modes, unit_alm, without_low_m
from soblike.sphere.grid import as_real_pair
from soblike.stages.sat.estimator import Estimator
from soblike.stages.sat.sources import MapFiles, NoiseFreeMaps
from soblike.survey.filters import MapFilter

log = logging.getLogger(__name__)

_BUILT_IN_SKIES = 200
_SKIES_A_TASK = 10


@dataclass(frozen=True, eq=False)
class MeasuredFilter:
    """``leakage`` is the BB that the CMB's E-modes leak, over lensing BB, in each kept bin.

    It is None where nothing tells it.
    """

    filter: MapFilter
    leakage: np.ndarray | None


@dataclass(frozen=True, eq=False)
class FilterMeasurement:
    """Measures filters under an estimator's first weights."""

    estimator: Estimator
    observer: SatObserver
    cmb: CMBSpectra
    seed: int
    workspace: Workspace

    def of_bands(self, sources: Mapping[str, FilterSource]) -> dict[str, MeasuredFilter]:
        """The filter of each band. Those that bands share are measured once."""
        found = {source: self._measure(source) for source in dict.fromkeys(sources.values())}
        for name, source in sources.items():
            if found[source].leakage is None:
                log.warning("%s: its filter's E-to-B leakage is unknown. Give e_pairs.", name)
        return {name: found[source] for name, source in sources.items()}

    def _measure(self, source: FilterSource) -> MeasuredFilter:
        binning, coupling = self.estimator.binning, self.estimator.coupling
        leaked_share = None
        if source.lowest_m is not None:
            spectra, leaked_share = self._built_in(source.lowest_m)
            found = MapFilter.cutting(source.lowest_m, fit_transfer(spectra, coupling, binning))
        elif source.table is not None:
            found = MapFilter.imitating(source.table, self.estimator.footprint)
        else:
            spectra = self._mean("transfer function", source.b_pairs, self._b_pair)
            transfer = fit_transfer(spectra, coupling, binning)
            found = MapFilter.imitating(transfer, self.estimator.footprint)
        if source.e_pairs:
            leaked_share = safe_ratio(*self._mean("filter leakage", source.e_pairs, self._e_pair))
        if leaked_share is None:
            return MeasuredFilter(found, None)
        ee, bb = self.cmb.lensed[[EE, BB], : binning.lmax + 1]
        leaked, lensing = leaked_share * (coupling @ ee), coupling @ (found.transfer.auto * bb)
        return MeasuredFilter(found, safe_ratio(leaked, lensing)[binning.kept])

    def _built_in(self, m: int) -> tuple[np.ndarray, np.ndarray]:
        """Pseudo-spectra of B-modes without and with the filter, and its leaked share of E."""
        estimator, binning = self.estimator, self.estimator.binning

        def measure(task: int) -> Arrays:
            rng = Realisation(self.seed, task).stream("transfer function")
            white = unit_alm(rng, binning.lmax, count=_SKIES_A_TASK)
            cut = without_low_m(white, m)
            skies = as_b_modes(chain.from_iterable(zip(white, cut, strict=True)))
            e_only = np.array([cut[0], 0 * cut[0]])
            alms = estimator.purify_simulations(NoiseFreeMaps(self.observer, [*skies, e_only]))[0]
            pairs = alms[:-1].reshape(_SKIES_A_TASK, 2, -1)
            return {
                "spectra": np.mean([binned_pseudo_spectra(pair, binning) for pair in pairs], 0),
                "leaked": binned_pseudo_spectra(alms[-1:], binning)[0, 0],
            }

        tasks = range(_BUILT_IN_SKIES // _SKIES_A_TASK)
        store = self.workspace.checkpoints("built-in filter", *estimator.inputs, self.seed, m)
        store.complete(measure, tasks, light=True)
        spectra = store.mean("spectra", tasks)
        return spectra, store.mean("leaked", tasks) / spectra[0, 0]

    def _mean(
        self, step: str, pairs: Sequence[FilePair], measure: Callable[[MapFiles], np.ndarray]
    ) -> np.ndarray:
        def compute(index: int) -> Arrays:
            return {"spectra": measure(MapFiles(pairs[index], self.estimator.footprint))}

        paths = [[file.path for file in pair] for pair in pairs]
        store = self.workspace.checkpoints(step, *self.estimator.inputs, paths)
        store.complete(compute, range(len(pairs)))
        return store.mean("spectra", range(len(pairs)))

    def _b_pair(self, pair: MapFiles) -> np.ndarray:
        return self.estimator.spectra(self.estimator.purify(pair))

    def _e_pair(self, pair: MapFiles) -> np.ndarray:
        """The pure-B power of the filtered map, and the E power of the unfiltered one."""
        binning, unfiltered = self.estimator.binning, next(pair.maps())
        weighted = unfiltered.values * self.estimator.weights.on(unfiltered.grid)
        stokes = as_real_pair(weighted.astype(np.complex64))
        e_modes = unfiltered.grid.analysis(stokes, binning.top, 2)[:1]
        power, spectra = binned_pseudo_spectra(e_modes, binning)[0, 0], self._b_pair(pair)
        if spectra[0, 0].sum() > 1e-2 * power.sum():
            raise InputError(f"{unfiltered.source}: it has B-modes. Give E-only maps in e_pairs.")
        return np.array([spectra[1, 1], power])
