"""From maps to pure-B pseudo-multipoles."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby

import numpy as np

from soblike.builders.map_files import StokesFile
from soblike.runtime.checkpoints import Inputs
from soblike.spectra.binning import Binning
from soblike.spectra.engines import Engine, Purifier
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.spectra.variance import VariancePatterns
from soblike.sphere.grid import SkyMap
from soblike.stages.sat.sources import MapFiles, MapSource, Sources
from soblike.survey.holes import NO_HOLES, Holes
from soblike.survey.weights import Weights


class SourcePurifier:
    """Purifies maps on whatever grids they come. One that is ``reused`` sets up for longer."""

    def __init__(self, engines: Sequence[Engine], *, reused: bool = False) -> None:
        self._engines, self._reused = engines, reused
        self._purifiers: dict[tuple[str, bytes], list[Purifier]] = {}
        self._lock = threading.Lock()

    def __call__(self, *sources: MapSource) -> np.ndarray:
        """The multipoles of all the sources' maps, shape (n_engines, n_maps, n_alm)."""
        batches = groupby(Sources(sources).maps(), key=lambda sky: sky.grid.key)
        return np.concatenate([self._on_one_grid(batch) for _, batch in batches], axis=1)

    def _on_one_grid(self, maps: Iterator[SkyMap]) -> np.ndarray:
        first = next(maps)
        with self._lock:
            if first.grid.key not in self._purifiers:
                made = [e.purifier(first.grid, reused=self._reused) for e in self._engines]
                self._purifiers[first.grid.key] = made
        purifiers = self._purifiers[first.grid.key]
        values: Iterable[np.ndarray] = (sky.values for sky in chain([first], maps))
        if len(purifiers) > 1:
            values = list(values)
        return np.array([purify(values) for purify in purifiers])


@dataclass(frozen=True, eq=False)
class Estimator:
    """Pure B-modes under one or two sets of weights, which depend on ``inputs`` alone.

    Maps may lack the ``holes`` of the footprint.
    """

    engines: Sequence[Engine]
    binning: Binning
    inputs: Inputs
    holes: Holes = NO_HOLES

    @property
    def weights(self) -> Weights:
        """The first weights, which are the template's."""
        return self.engines[0].weights

    @property
    def footprint(self) -> SkyMap:
        """What every map must cover."""
        return self.weights.native

    def files(self, files: Sequence[StokesFile]) -> MapFiles:
        return MapFiles(files, self.footprint, self.holes)

    @cached_property
    def purify(self) -> SourcePurifier:
        return SourcePurifier(self.engines)

    @cached_property
    def purify_simulations(self) -> SourcePurifier:
        return SourcePurifier(self.engines, reused=True)

    @cached_property
    def couplings(self) -> np.ndarray:
        """From C_ℓ to the binned pseudo-spectrum, for each pair of weights.

        The shape is (n_engines, n_engines, n_all_bins, lmax + 1).
        """
        matrices = [[first.coupling(second) for second in self.engines] for first in self.engines]
        return self.binning.average @ np.array(matrices)

    @property
    def coupling(self) -> np.ndarray:
        """That of the first weights with themselves."""
        return self.couplings[0, 0]

    def patterns(self, depths: Iterable[SkyMap]) -> VariancePatterns:
        """Those of these weights under some depths. They are made once for each set of depths."""
        distinct = list(dict.fromkeys(depths))
        key = frozenset(distinct)
        if key not in self._patterns:
            weights = [engine.weights for engine in self.engines]
            self._patterns[key] = VariancePatterns(weights, distinct, self.binning.lmax)
        return self._patterns[key]

    @cached_property
    def _patterns(self) -> dict[frozenset[SkyMap], VariancePatterns]:
        return {}

    def spectra(self, multipoles: np.ndarray) -> np.ndarray:
        """The binned pseudo-spectra of all pairs of maps, under the first weights."""
        return binned_pseudo_spectra(multipoles[0], self.binning)
