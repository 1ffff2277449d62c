"""The one way in for SAT maps. `MapFiles` and the simulations are sources alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Protocol

import numpy as np

from soblike.builders.map_files import StokesFile
from soblike.sky.observation import SatObserver
from soblike.sphere.grid import SkyMap
from soblike.survey.coverage import checked

_COVER_THE_SAT = "Otherwise set sat.hits, or a weights file, to the area that the maps cover."


class MapSource(Protocol):
    def maps(self) -> Iterator[SkyMap]:
        """Q + iU in μK_CMB, finite everywhere, one map at a time and each on its own grid."""


@dataclass(frozen=True, eq=False)
class MapFiles:
    """A user's maps, which must cover ``footprint``."""

    files: Sequence[StokesFile]
    footprint: SkyMap

    def maps(self) -> Iterator[SkyMap]:
        for file in self.files:
            stokes = file.read()
            q, u = checked(stokes, self.footprint, fix=_COVER_THE_SAT)
            yield SkyMap(q + 1j * u, stokes.grid, stokes.source)


@dataclass(frozen=True, eq=False)
class NoiseFreeMaps:
    """The maps of some ``skies``, each given as E and B."""

    observer: SatObserver
    skies: Sequence[np.ndarray]

    def maps(self) -> Iterator[SkyMap]:
        return (SkyMap(stokes, self.observer.grid) for stokes in self.observer.maps(self.skies))


@dataclass(frozen=True, eq=False)
class Sources:
    """The maps of several sources in turn."""

    sources: Sequence[MapSource]

    def maps(self) -> Iterator[SkyMap]:
        return chain.from_iterable(source.maps() for source in self.sources)
