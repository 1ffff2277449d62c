"""The one way in for SAT maps. `MapFiles` and the simulations are sources alike."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Protocol

import numpy as np

from soblike.builders.map_files import StokesFile
from soblike.sky.observation import SatObserver
from soblike.sphere.grid import SkyMap
from soblike.survey.coverage import checked, unobserved
from soblike.survey.holes import NO_HOLES, Holes, bridged

_COVER_THE_SAT = (
    "Otherwise set sat.hits, or a weights file, to the area that the maps cover, or give the gap "
    "as sat.source_mask."
)


class MapSource(Protocol):
    def maps(self) -> Iterator[SkyMap]:
        """Q + iU in μK_CMB, finite everywhere, one map at a time and each on its own grid."""


@dataclass(frozen=True, eq=False)
class MapFiles:
    """A user's maps, which must cover ``footprint``. They become zero in its ``holes``."""

    files: Sequence[StokesFile]
    footprint: SkyMap
    holes: Holes = NO_HOLES

    def maps(self) -> Iterator[SkyMap]:
        return (_as_complex(file.read(), self.footprint, self.holes) for file in self.files)


@dataclass(frozen=True, eq=False)
class BridgedFiles(MapFiles):
    """Maps that keep what they have in the holes. Whatever they lack there is filled in."""

    def maps(self) -> Iterator[SkyMap]:
        for sky in (file.read() for file in self.files):
            lacking = unobserved(sky) & self.holes.on(sky.grid)
            stokes = [bridged(np.nan_to_num(each), lacking) for each in sky.values]
            values = np.where(lacking, stokes, sky.values)
            yield _as_complex(replace(sky, values=values), self.footprint)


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


@dataclass(frozen=True, eq=False)
class Stream:
    """Maps that are already being made, and can be gone through once."""

    made: Iterable[SkyMap]

    def maps(self) -> Iterator[SkyMap]:
        return iter(self.made)


def _as_complex(stokes: SkyMap, footprint: SkyMap, holes: Holes = NO_HOLES) -> SkyMap:
    """Q + iU of a user's map, once it is checked against the footprint."""
    q, u = checked(stokes, footprint, fix=_COVER_THE_SAT, holes=holes)
    return replace(stokes, values=q + 1j * u)
