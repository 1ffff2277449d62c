"""Numeric text tables: bandpasses and spectra."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from soblike.errors import InputError, blaming
from soblike.io.dataset import Band, TemplateModel
from soblike.io.files import atomic_path, read_text

_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u200b": None, '"': None, "'": None})
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
# A spreadsheet's error values start with # too.
_COMMENT = re.compile(r"#(?!(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?)).*")
_FREQUENCY = re.compile(r"freq|nu\b|nu_|ν", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")


def read_table(path: str | Path) -> np.ndarray:
    """A table of finite numbers, shape (n_rows, n_columns), in the file's order.

    Columns are separated by blanks, tabs, commas or semicolons. Comments (``#``), empty
    rows, and titles and headers above the first row are skipped.
    """
    return _header_and_rows(path)[1]


def _header_and_rows(path: str | Path) -> tuple[list[str], np.ndarray]:
    header: list[str] = []
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).translate(_TYPOGRAPHY).split("\n"), 1):
        cells = _cells(_COMMENT.sub("", line).strip())
        if not cells or (not rows and _is_heading(cells)):
            header = cells or header
            continue
        with blaming(f"{path}, line {number}"):
            rows.append([_number(cell) for cell in cells])
            if len(rows[-1]) != len(rows[0]):
                raise InputError(
                    f"{len(rows[-1])} columns, where the first row has {len(rows[0])}. "
                    "Complete the row or remove it."
                )
    if not rows:
        raise InputError(f"{path}: no rows of numbers. Give a table with one row a line.")
    return header, np.array(rows)


def _cells(line: str) -> list[str]:
    """Split a line. A comma is a decimal mark only where something else separates columns."""
    cells = [cell.strip() for cell in line.split(";")] if ";" in line else line.split()
    if "," in line:
        if ";" in line or (len(cells) > 1 and all(map(_DECIMAL_COMMA.fullmatch, cells))):
            cells = [cell.replace(",", ".") for cell in cells]
        else:
            cells = re.split(r"\s*,\s*|\s+", line)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_heading(cells: list[str]) -> bool:
    """Whether these are words, as opposed to a row of numbers with a mistake in it."""
    numeric = [bool(re.match(r"[-+]?(\.?\d|nan$|inf)", cell, re.IGNORECASE)) for cell in cells]
    first = next(is_number for is_number, cell in zip(numeric, cells, strict=True) if cell)
    if not first and len(cells) > 1 and all(numeric[1:]):
        # "Band 93" is a title, but "n/a 0.25" is a row.
        return bool(re.fullmatch("[A-Za-z_]{4,}", cells[0])) and all(map(str.isdigit, cells[1:]))
    return not first or 2 * sum(numeric) < len(cells)


def _number(cell: str) -> float:
    try:
        value = float(cell)
    except ValueError:
        try:
            value = float(_FORTRAN_EXPONENT.sub("e", cell))
        except ValueError:
            value = np.nan
    if not np.isfinite(value) or "_" in cell:
        raise InputError(f"'{cell}' is not a finite number. Correct it, or start the line with #.")
    return value


def read_bandpass(path: str | Path, name: str) -> Band:
    """A band from two columns: frequency in GHz and transmission."""
    header, table = _header_and_rows(path)
    if [bool(_FREQUENCY.match(name)) for name in header] == [False, True]:
        table = table[:, ::-1]
    with blaming(path):
        if table.shape[1] != 2:
            raise InputError(
                f"{table.shape[1]} columns. A bandpass has two: frequency (GHz), transmission."
            )
        return Band.from_samples(name, table[:, 0], table[:, 1])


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


def dl_factor(lmax: int) -> np.ndarray:
    """ℓ(ℓ+1)/2π for ℓ = 0 … lmax."""
    ell = np.arange(lmax + 1.0)
    return ell * (ell + 1) / (2 * np.pi)


def dl_to_cl(dl: np.ndarray) -> np.ndarray:
    """C_ℓ from D_ℓ along the last axis, which starts at ℓ = 0; zero below ℓ = 2."""
    cl = np.zeros(dl.shape)
    cl[..., 2:] = dl[..., 2:] / dl_factor(dl.shape[-1] - 1)[2:]
    return cl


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
