"""Observation matrices as TOAST writes them: SciPy's CSR, on I, Q and U in turn, each NESTED."""

import logging
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import product
from pathlib import Path

import healpy as hp
import numpy as np
from scipy import sparse

from soblike.errors import InputError
from soblike.sphere.grid import Grid

log = logging.getLogger(__name__)

# Temperature is a hundred times brighter, so entries from I of this relative size matter.
_NOTABLE_LEAK_FROM_I = 1e-4
_SAMPLED_ROWS = 300


def stored_bytes(path: Path) -> int:
    """The size of a matrix once it is loaded."""
    with _as_matrix_file(path), zipfile.ZipFile(path) as file:
        return sum(member.file_size for member in file.infolist())


def matrix_nside(path: Path) -> int:
    with _as_matrix_file(path), np.load(path) as file:
        rows, columns = map(int, file["shape"])
    if rows != columns or rows % 3 or not hp.isnpixok(rows // 3):
        raise InputError(
            f"{path}: it is {rows} × {columns}, which is not 3 × 12·nside² on each side. Give the "
            "matrix of I, Q and U of a whole HEALPix map."
        )
    return int(hp.npix2nside(rows // 3))


class MatrixFile:
    """A matrix whose rows and columns are looked up by RING pixel, for Q or for U."""

    def __init__(self, path: Path) -> None:
        self.path, self.nside = path, matrix_nside(path)
        with _as_matrix_file(path):
            self._matrix = sparse.csr_array(sparse.load_npz(path))
            self._matrix.check_format()
        if not np.isfinite(self._matrix.data).all():
            raise InputError(f"{path}: it holds NaN or infinity. Make it again.")
        self._size = 12 * self.nside**2
        self._nested = hp.ring2nest(self.nside, np.arange(self._size))

    def observed(self) -> np.ndarray:
        """Whether each RING pixel has a row."""
        return self._filled_rows[self._nested]

    def check_against(self, footprint: np.ndarray) -> None:
        """Refuse a matrix whose rows are not at the RING pixels of ``footprint``."""
        as_nested, as_ring = (
            np.mean(rows[footprint]) for rows in (self.observed(), self._filled_rows)
        )
        wrong_order = as_ring > as_nested + 0.05
        if min(as_nested, as_ring) > 0.95:
            wrong_order = self._reach(nest=False) < 0.5 * self._reach(nest=True)
        if wrong_order:
            raise InputError(
                f"{self.path}: its pixels seem to be in RING order. Reorder it to NESTED, as TOAST "
                "writes it."
            )
        if as_nested < 0.95:
            raise InputError(
                f"{self.path}: it has rows for {as_nested:.0%} of the footprint. Check that it is "
                "the matrix of these maps, in NESTED order and in their frame."
            )

    def inputs_of(self, outputs: np.ndarray) -> np.ndarray:
        """Whether each RING pixel contributes to any of those that are true in ``outputs``."""
        used, from_i, total = np.zeros(3 * self._size, dtype=bool), 0.0, 0.0
        for pixels in np.array_split(np.flatnonzero(outputs), 64):
            rows = self._matrix[
                np.add.outer([self._size, 2 * self._size], self._nested[pixels]).ravel()
            ]
            used[rows.indices] = True
            squares = np.square(rows.data)
            from_i, total = from_i + squares[rows.indices < self._size].sum(), total + squares.sum()
        if from_i > _NOTABLE_LEAK_FROM_I**2 * total:
            log.warning("%s: it takes I into Q and U, which is not modelled or removed.", self.path)
        _, in_q, in_u = used.reshape(3, -1)
        return (in_q | in_u)[self._nested]

    def ring_rows(
        self, grid: Grid, outputs: np.ndarray, *, iau: bool
    ) -> Iterator[tuple[slice, sparse.csr_array]]:
        """The rows of each ring of ``grid``, for Q and then for U; empty outside ``outputs``.

        Rows and columns count the raveled Q and U on ``grid``, with the COSMO sign.
        """
        nested = self._nested[grid.first_pixel : grid.first_pixel + grid.size]
        place = np.full(3 * self._size, -1, dtype=np.int32)
        place[np.add.outer([self._size, 2 * self._size], nested).ravel()] = np.arange(2 * grid.size)
        for stokes, (start, count) in product((0, 1), zip(grid.starts, grid.nphi, strict=True)):
            block = self._matrix[(1 + stokes) * self._size + nested[start : start + count]].tocoo()
            columns = place[block.col]
            kept = (columns >= 0) & outputs[start + block.row]
            flipped = iau & (columns // grid.size != stokes)
            entries = (
                np.where(flipped, -block.data, block.data)[kept],
                (block.row[kept], columns[kept]),
            )
            first = stokes * grid.size + start
            yield slice(first, first + count), sparse.csr_array(entries, (count, 2 * grid.size))

    @cached_property
    def _filled_rows(self) -> np.ndarray:
        return np.diff(self._matrix.indptr)[self._size : 2 * self._size] > 0

    def _reach(self, *, nest: bool) -> float:
        """How far the entries of Q's rows lie from their own pixel, under one ordering."""
        filled = np.flatnonzero(self._filled_rows)
        pixels = filled[:: max(len(filled) // _SAMPLED_ROWS, 1)]
        block = self._matrix[self._size + pixels].tocoo()
        here, there = (
            hp.pix2vec(self.nside, p, nest=nest)
            for p in (pixels[block.row], block.col % self._size)
        )
        # A ground-based filter works along rings, so distance across them counts in full.
        distance = np.linalg.norm(np.subtract(here, there), axis=0) / 30 + np.abs(
            here[2] - there[2]
        )
        return float(np.abs(block.data) @ distance)


@contextmanager
def _as_matrix_file(path: Path) -> Iterator[None]:
    try:
        yield
    except (
        OSError,
        ValueError,
        TypeError,
        LookupError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"{path}: it is not a sparse matrix ({error}). Write it with scipy.sparse.save_npz."
        ) from None
