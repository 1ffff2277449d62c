"""Whether a user's map covers a footprint, and holds the multipoles asked of it."""

import numpy as np

from soblike.errors import InputError
from soblike.sphere.grid import Grid, SkyMap
from soblike.sphere.resample import nearest

# Zeros in all Stokes parameters mean "not observed", unless they are this rare.
_ACCIDENTAL_ZEROS = 1e-3


def check_resolution(grid: Grid, lmax: int, source: object, setting: str) -> None:
    if lmax > grid.lmax:
        pixels = f"nside {grid.nside}" if grid.nside else "this CAR grid"
        raise InputError(
            f"{source}: {pixels} carries multipoles up to {grid.lmax}, but {setting} is {lmax}. "
            "Lower that, or use finer pixels."
        )


def checked(sky: SkyMap, footprint: SkyMap, *, fix: str) -> np.ndarray:
    """The values of ``sky``, with zero for NaN, provided that it covers ``footprint``."""
    values, inside = np.atleast_2d(sky.values), nearest(footprint, sky.grid) != 0
    needed = footprint.grid.pixel_areas() @ (footprint.values != 0)
    if not sky.grid.nside and _misses_rings(sky.grid, footprint):
        raise InputError(f"{sky.source}: the image ends inside the footprint. {fix}")
    if bad := np.count_nonzero(np.isnan(values).any(axis=0) & inside):
        raise InputError(
            f"{sky.source}: {bad} pixels inside the footprint are UNSEEN, NaN or beyond the "
            f"image. Fill them in. {fix}"
        )
    empty = ~values.any(axis=0) & inside
    if sky.grid.pixel_areas() @ empty > _ACCIDENTAL_ZEROS * needed:
        raise InputError(f"{sky.source}: {empty.sum()} pixels inside the footprint are zero. {fix}")
    return np.nan_to_num(sky.values, nan=0.0)


def _misses_rings(grid: Grid, footprint: SkyMap) -> bool:
    covered = nearest(SkyMap(np.ones(grid.size), grid), footprint.grid)
    return bool(((footprint.values != 0) & (covered == 0)).any())
