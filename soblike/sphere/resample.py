"""Moving hit maps and masks between grids. Sky signal is never moved this way."""

import numpy as np

from soblike.sphere.grid import Grid, SkyMap


def nearest(source: SkyMap, grid: Grid) -> np.ndarray:
    """The value of the pixel nearest to each of ``grid``; zero off the source's rings."""
    if grid.is_part_of(source.grid):
        return source.values[grid.pixels_in(source.grid)]
    pixels, inside = _nearest_pixels(source.grid, *grid.angles(source.grid.frame))
    return source.values[pixels] * inside


def resample(source: SkyMap, grid: Grid) -> np.ndarray:
    """A scalar map on ``grid``: averaged if the source is much finer, else interpolated.

    It stays zero wherever the nearest source pixel is zero, so a footprint does not grow.
    """
    if grid.is_part_of(source.grid):
        return nearest(source, grid)
    if source.grid.pixel_size < 0.6 * grid.pixel_size:
        pixels, inside = _nearest_pixels(grid, *source.grid.angles(grid.frame))
        counts = np.bincount(pixels, inside, grid.size)
        values = np.bincount(pixels, source.values * inside, grid.size) / np.maximum(counts, 1)
    else:
        values = _bilinear(source, *grid.angles(source.grid.frame))
    return values * (nearest(source, grid) != 0)


def _ring_position(grid: Grid, theta: np.ndarray) -> np.ndarray:
    return np.interp(theta, grid.theta, np.arange(len(grid.theta)))


def _column_position(grid: Grid, ring: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return (phi - grid.phi0[ring]) * grid.nphi[ring] / (2 * np.pi)


def _nearest_pixels(
    grid: Grid, theta: np.ndarray, phi: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    ring = np.rint(_ring_position(grid, theta)).astype(int)
    column = np.rint(_column_position(grid, ring, phi)).astype(int) % grid.nphi[ring]
    return grid.starts[ring] + column, np.abs(theta - grid.theta[ring]) <= grid.pixel_size


def _bilinear(source: SkyMap, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    grid = source.grid

    def along(ring: np.ndarray) -> np.ndarray:
        column, fraction = np.divmod(_column_position(grid, ring, phi), 1)
        left, right = (
            source.values[grid.starts[ring] + (column.astype(int) + k) % grid.nphi[ring]]
            for k in (0, 1)
        )
        return left + fraction * (right - left)

    position = _ring_position(grid, theta)
    above = np.minimum(position.astype(int), len(grid.theta) - 2)
    upper = along(above)
    return upper + (position - above) * (along(above + 1) - upper)
