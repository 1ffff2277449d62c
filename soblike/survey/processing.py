"""What was done to a band's pixels: an observation matrix, and holes.

Maps here are real Q and U on a band of rings, in batches of shape (n_maps, 2, n_pix).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse

from soblike.sphere.grid import Grid

# A tile with at least this share of its entries is faster as a dense one.
_DENSE_FROM = 0.15
# A matrix is read once for each batch, and a batch is held several times over.
BATCH_PIXELS = 4_000_000


class ObservationMatrix:
    """The Q, U part of a map-maker's matrix, as one tile for each ring of each output."""

    def __init__(self, ring_rows: Iterable[tuple[slice, sparse.csr_array]]) -> None:
        """From the rows of each ring, with their place among the raveled Q and U of a map."""
        self._tiles = []
        for rows, block in ring_rows:
            if not block.nnz:
                continue
            used = np.zeros(block.shape[1], dtype=bool)
            used[block.indices] = True
            columns, places = np.flatnonzero(used), np.cumsum(used, dtype=np.int32) - 1
            parts = block.data.astype(np.float32), places[block.indices], block.indptr
            tile = sparse.csr_array(parts, (block.shape[0], len(columns)))
            dense = tile.nnz > _DENSE_FROM * np.prod(tile.shape)
            self._tiles.append((rows, columns, tile.toarray() if dense else tile))

    def __call__(self, maps: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        vectors = np.ascontiguousarray(maps.reshape(len(maps), -1).T)
        result = np.zeros_like(vectors)
        for rows, columns, tile in self._tiles:
            if transposed:
                result[columns] += tile.T @ vectors[rows]
            else:
                result[rows] = tile @ vectors[columns]
        return result.T.reshape(maps.shape)


@dataclass(frozen=True, eq=False)
class Processing:
    """The map of a sky is ``matrix`` times it, wherever it is ``kept``; elsewhere it is zero.

    ``grid`` is the band of rings that this involves, which lie at ``pixels`` of the ``sphere``.
    ``holes`` are those of the pixels that are not kept which lie within the footprint.
    """

    sphere: Grid
    grid: Grid
    pixels: slice
    kept: np.ndarray
    holes: np.ndarray
    matrix: ObservationMatrix | None

    def filtered(self, maps: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        return maps if self.matrix is None else self.matrix(maps, transposed=transposed)

    def observed(self, maps: np.ndarray) -> np.ndarray:
        return self.filtered(maps) * self.kept


def in_batches(maps: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Maps of Q + iU as batches of Q and U, each of a bounded size."""
    iterator = iter(maps)
    for first in iterator:
        others = islice(iterator, max(BATCH_PIXELS // len(first), 1) - 1)
        yield np.array([[each.real, each.imag] for each in (first, *others)], dtype=np.float32)


def as_complex_maps(batch: np.ndarray) -> np.ndarray:
    """Q + iU, shape (n_maps, n_pix)."""
    return batch[:, 0] + 1j * batch[:, 1]
