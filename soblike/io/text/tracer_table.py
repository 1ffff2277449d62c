"""The text table of tracer spectra: L, each tracer × κ, then the pairs 11, 12, …, 22, …"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from soblike.arrays import name_pairs, pair_indices, pair_lookup
from soblike.io.text.spectra import read_multipole_table, write_multipole_table


def _columns(names: Sequence[str]) -> list[str]:
    pairs = [(name, "kappa") for name in names] + name_pairs(list(names))
    return [" x ".join(pair) for pair in pairs]


def read_tracer_table(path: Path, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """C_L with κ, shape (n_L, n), and between tracers, shape (n_L, n, n)."""
    columns, n = _columns(names), len(names)
    counts = range(len(columns) + 1, len(columns) + 2)
    table = read_multipole_table(path, columns=", ".join(["L", *columns]), counts=counts).T
    return table[:, :n], table[:, n:][:, pair_lookup(len(columns) - n)]


def write_tracer_table(
    path: Path, names: Sequence[str], with_kappa: np.ndarray, between: np.ndarray
) -> None:
    """The inverse of `read_tracer_table`."""
    values = np.hstack([with_kappa, between[:, *pair_indices(len(names))]]).T
    write_multipole_table(path, dict(zip(_columns(names), values, strict=True)))
