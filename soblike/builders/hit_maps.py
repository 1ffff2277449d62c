"""A user's hit maps and source masks."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from soblike.arrays import safe_ratio
from soblike.errors import InputError
from soblike.io.maps.columns import MASK
from soblike.io.maps.conventions import Conventions
from soblike.io.maps.reader import read_coverage
from soblike.sphere.grid import Grid, SkyMap
from soblike.sphere.resample import nearest
from soblike.survey.footprint import hit_density
from soblike.survey.holes import NO_HOLES, Holes, bridged, small_gaps

# A source mask that takes more of the footprint is probably the wrong way round.
_MOST_HOLES = 0.4


@dataclass(frozen=True, eq=False)
class Hits:
    """Hits per solid angle, and the holes that were filled."""

    density: np.ndarray
    holes: Holes = NO_HOLES

    @classmethod
    def read(cls, path: Path, conventions: Conventions, grid: Grid) -> Self:
        hits = read_coverage(path, conventions)
        in_holes = small_gaps(hits.values <= 0, hits.grid)
        filled = replace(hits, values=bridged(hits.values, in_holes))
        return cls(hit_density(filled, grid), Holes.at(in_holes, hits.grid, path))


def read_source_mask(path: Path | None, conventions: Conventions, footprint: SkyMap) -> Holes:
    """Its holes, if there is a mask and they touch ``footprint``."""
    if path is None:
        return NO_HOLES
    mask = read_coverage(path, conventions, MASK)
    holes = Holes.at(mask.values <= 0.5 * mask.values.max(), mask.grid, path)
    if (share := share_of(footprint, holes)) > _MOST_HOLES:
        raise InputError(
            f"{path}: its holes take {share:.0%} of the footprint. Give 0 in the holes and 1 "
            "elsewhere, and put large cuts into galactic_mask or the hit map."
        )
    return holes.touching(footprint)


def share_of(footprint: SkyMap, holes: Holes) -> float:
    """By the squared weights, on the holes' own pixels."""
    if not holes:
        return 0.0
    grid = holes.masks[0].grid
    squared = nearest(footprint, grid) ** 2 * grid.pixel_areas()
    return float(safe_ratio(squared[holes.on(grid)].sum(), squared.sum()))
