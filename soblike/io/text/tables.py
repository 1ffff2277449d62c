"""Tables of numbers, however they were saved."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from soblike.errors import InputError, blaming
from soblike.io.files import read_text

_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u200b": None, '"': None, "'": None})
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
# A spreadsheet's error values start with # too.
_COMMENT = re.compile(r"#(?!(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?)).*")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")


@dataclass(frozen=True, eq=False)
class Table:
    """Finite numbers, shape (n_rows, n_columns), and the lines of text above them."""

    rows: np.ndarray
    headings: list[str]


def read_table(path: str | Path) -> np.ndarray:
    """The rows of `read_headed_table`."""
    return read_headed_table(path).rows


def read_headed_table(path: str | Path) -> Table:
    """A table in the file's order, with its titles, headers and comments above the first row.

    Columns are separated by blanks, tabs, commas or semicolons. Comments (``#``) and empty
    rows are skipped.
    """
    headings: list[str] = []
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).translate(_TYPOGRAPHY).split("\n"), 1):
        cells = _cells(_COMMENT.sub("", line).strip())
        if not cells or (not rows and (_is_ipac_heading(line) or _is_heading(cells))):
            if not rows and (text := line.strip(" ").lstrip("#").strip(" ")).strip("\t,;"):
                headings.append(text)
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
    return Table(np.array(rows), headings)


def _is_ipac_heading(line: str) -> bool:
    return line.lstrip().startswith(("\\", "|"))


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
