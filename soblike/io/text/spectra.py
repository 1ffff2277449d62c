"""Tables with a row for each multipole."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from soblike.arrays import dl_to_cl
from soblike.errors import InputError
from soblike.io.dataset import TemplateModel
from soblike.io.files import atomic_path
from soblike.io.text.tables import read_table


def read_multipole_table(path: str | Path, *, columns: str, counts: range) -> np.ndarray:
    """The columns after ℓ, shape (n_columns - 1, lmax + 1), zero below the first ℓ.

    ``columns`` describes the layout for error messages; ``counts`` are the numbers of
    columns allowed, ℓ included.
    """
    table = read_table(path)
    if table.shape[1] not in counts:
        raise InputError(f"{path}: {table.shape[1]} columns. Give {columns}.")
    table = table[np.argsort(table[:, 0])]
    first = table[0, 0]
    expected = np.arange(len(table)) + (first if first in (0, 1, 2) else 2)
    if (wrong := np.flatnonzero(table[:, 0] != expected)).size:
        raise InputError(
            f"{path}: found ℓ = {table[wrong[0], 0]:g} where {expected[wrong[0]]:g} should be. "
            "Give one row for every multipole from 2 upwards, with ℓ in the first column."
        )
    return np.pad(table[:, 1:].T, ((0, 0), (int(first), 0)))


def write_multipole_table(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Write named functions of ℓ = 0, 1, … as `read_multipole_table` reads them."""
    values = np.transpose(list(columns.values()))
    header = "\t".join(" ".join(name.split()) for name in ("l", *columns))
    with atomic_path(path) as scratch:
        table = np.column_stack([np.arange(len(values)), values])
        np.savetxt(scratch, table, "%.9g", "\t", header=header, encoding="utf-8")


def read_template_model(path: str | Path) -> TemplateModel:
    """A template model from ℓ, D_ℓ of the template and, optionally, D_ℓ of lensing BB."""
    layout = "ℓ, D_ℓ of the template and, optionally, D_ℓ of the fiducial lensing BB"
    spectra = dl_to_cl(read_multipole_table(path, columns=layout, counts=range(2, 4)))
    if (spectra < 0).any():
        raise InputError(f"{path}: a spectrum is negative. Give {layout}.")
    if len(spectra) == 1:
        return TemplateModel(cross=spectra[0], auto=spectra[0])
    if spectra[0].sum() > 1.001 * spectra[1].sum():
        raise InputError(f"{path}: the template has more power than lensing BB. Give {layout}.")
    return TemplateModel.ideal(spectra[0], spectra[1])
