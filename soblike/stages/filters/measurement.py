"""The filters that have no matrix: from a table, from pairs of maps, or the built-in one."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from soblike.arrays import safe_ratio
from soblike.builders.map_files import StokesFile
from soblike.builders.sat.filters import FilePair, FilterSource
from soblike.errors import InputError
from soblike.model.cmb import EE, CMBSpectra
from soblike.runtime.checkpoints import Arrays, Workspace, fingerprint
from soblike.sky.observation import SatObserver
from soblike.sky.random import Realisation
from soblike.spectra.filtering.leakage import Leakage
from soblike.spectra.filtering.transfer import fit_ratio, transfer_of
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.sphere.alm import as_b_modes, unit_alm, without_low_m
from soblike.stages.filters.response import Leaking, Response, Simulated
from soblike.stages.sat.estimator import Estimator
from soblike.stages.sat.sources import BridgedFiles, MapSource, NoiseFreeMaps, Stream
from soblike.survey.filters import MapFilter, Transfer
from soblike.survey.observation import Observation

log = logging.getLogger(__name__)

_BUILT_IN_SKIES = 200
_SKIES_A_TASK = 10


@dataclass(frozen=True, eq=False)
class FilterMeasurement:
    """Measures filters under an estimator's first weights.

    Filters whose pairs start from the same maps are measured together, and so against each other.
    """

    estimator: Estimator
    observer: SatObserver
    cmb: CMBSpectra
    seed: int
    workspace: Workspace

    def of_bands(
        self, observations: Sequence[Observation], sources: Mapping[str, FilterSource]
    ) -> tuple[tuple[Observation, ...], Response]:
        """The bands behind their filters, and the response of those and an unfiltered template."""
        of_fields = [*(sources.get(band.name) for band in observations), None]
        distinct, binning = list(dict.fromkeys(sources.values())), self.estimator.binning
        filters = {own: self._without_pairs(own) for own in distinct if not own.b_pairs}
        simulated = []
        for group in _with_common_inputs(distinct, lambda own: own.b_pairs):
            simulated.append(self._transfers(group, _places(of_fields, group)))
            for place, own in enumerate(group, 1):
                transfer = transfer_of(simulated[-1].transfers, place)
                filters[own] = MapFilter.imitating(transfer, self.estimator.footprint)
        leaking = []
        for group in _with_common_inputs(distinct, lambda own: own.e_pairs):
            leakage = self._leakage(group, [filters[own].transfer for own in group])
            leaking.append(Leaking(_places(of_fields, group), leakage, imitated=True))
            for place, own in enumerate(group):
                filters[own] = replace(filters[own], leak=self._imitated_leak(leakage, place))

        none = MapFilter.none(binning.lmax)
        response = Response.nested(
            [filters[s].transfer if s else none.transfer for s in of_fields], binning
        )
        for found in simulated:
            response = response.with_measured_pairs(found)
        bands = (
            b.through(filters[sources[b.name]]) if b.name in sources else b for b in observations
        )
        return tuple(bands), replace(response, leaking=leaking)

    def _without_pairs(self, source: FilterSource) -> MapFilter:
        if source.table is not None:
            return MapFilter.imitating(source.table, self.estimator.footprint)
        assert source.lowest_m is not None
        spectra = self._built_in(source.lowest_m)
        transfers = fit_ratio(
            spectra, spectra[0, 0], self.estimator.coupling, self.estimator.binning
        )
        return MapFilter.cutting(source.lowest_m, transfer_of(transfers, 1))

    def _built_in(self, m: int) -> np.ndarray:
        """Pseudo-spectra of B-modes without and with the cut, which leaks no E."""
        estimator, binning = self.estimator, self.estimator.binning

        def measure(task: int) -> Arrays:
            rng = Realisation(self.seed, task).stream("transfer function")
            white = unit_alm(rng, binning.lmax, count=_SKIES_A_TASK)
            skies = as_b_modes(
                chain.from_iterable(zip(white, without_low_m(white, m), strict=True))
            )
            alms = estimator.purify_simulations(NoiseFreeMaps(self.observer, skies))[0]
            pairs = alms.reshape(_SKIES_A_TASK, 2, -1)
            return {"spectra": np.mean([binned_pseudo_spectra(pair, binning) for pair in pairs], 0)}

        tasks = range(_BUILT_IN_SKIES // _SKIES_A_TASK)
        store = self.workspace.checkpoints("built-in filter", *estimator.inputs, self.seed, m)
        store.complete(measure, tasks, light=True)
        return store.mean("spectra", tasks)

    def _transfers(self, group: Sequence[FilterSource], places: np.ndarray) -> Simulated:
        estimator = self.estimator

        def measure(files: Sequence[StokesFile]) -> np.ndarray:
            return estimator.spectra(estimator.purify(self._bridged(files)))

        spectra = self._each("transfer function", [own.b_pairs for own in group], measure)
        mean = spectra.mean(axis=0)
        transfers = fit_ratio(mean, mean[0, 0], estimator.coupling, estimator.binning)
        return Simulated.from_spectra(places, spectra, transfers, np.zeros(mean.shape))

    def _leakage(self, group: Sequence[FilterSource], transfers: Sequence[Transfer]) -> Leakage:
        estimator = self.estimator

        def measure(files: Sequence[StokesFile]) -> np.ndarray:
            """The spectra of the input's E, and of the B behind each filter."""
            maps = list(self._bridged(files).maps())
            turned_input = replace(maps[0], values=1j * maps[0].values)
            spectra = estimator.spectra(
                estimator.purify(Stream([maps[0], turned_input, *maps[1:]]))
            )
            if spectra[0, 0].sum() > 1e-2 * spectra[1, 1].sum():
                raise InputError(f"{files[0].path}: it has B-modes. Give E-only maps in e_pairs.")
            return spectra[1:, 1:]

        spectra = self._each("leakage of filters", [own.e_pairs for own in group], measure)
        lost = 1 - np.mean([transfer.cross for transfer in transfers], axis=0)
        return Leakage.from_simulations(spectra, lost, estimator.coupling, estimator.binning)

    def _imitated_leak(self, leakage: Leakage, place: int) -> np.ndarray:
        """The multiple of E, at each ℓ, that has the power that the CMB leaks."""
        binning, ee = self.estimator.binning, self.cmb.lensed[EE, : self.estimator.binning.lmax + 1]
        leaked = (
            leakage.kernels[:, place, place].mean(axis=0) @ ee / self.estimator.coupling.sum(axis=1)
        )
        return np.sqrt(
            safe_ratio(np.interp(np.arange(len(ee)), binning.centres, leaked.clip(0)), ee)
        )

    def _each(
        self,
        step: str,
        lists: Sequence[Sequence[FilePair]],
        measure: Callable[[Sequence[StokesFile]], np.ndarray],
    ) -> np.ndarray:
        """``measure`` of each common input, followed by its output in each of the ``lists``."""
        sets = [[pairs[0][0], *(after for _, after in pairs)] for pairs in zip(*lists, strict=True)]
        paths = [[file.path for file in files] for files in sets]
        store = self.workspace.checkpoints(step, *self.estimator.inputs, paths)
        store.complete(lambda n: {"spectra": measure(sets[n])}, range(len(sets)), light=True)
        return np.array([store.load(n)["spectra"] for n in range(len(sets))])

    def _bridged(self, files: Sequence[StokesFile]) -> MapSource:
        """Holes are measured on their own, so those of the pairs are filled."""
        return BridgedFiles(files, self.estimator.footprint, self.estimator.holes)


def _with_common_inputs(
    sources: Sequence[FilterSource], pairs: Callable[[FilterSource], Sequence[FilePair]]
) -> list[list[FilterSource]]:
    groups = defaultdict(list)
    for source in filter(pairs, sources):
        groups[fingerprint([before.path for before, _ in pairs(source)])].append(source)
    return list(groups.values())


def _places(of_fields: Sequence[FilterSource | None], group: Sequence[FilterSource]) -> np.ndarray:
    return np.array([group.index(own) + 1 if own in group else 0 for own in of_fields])
