"""What the text above a table says of its columns: their names and their units."""

import re
from collections.abc import Callable, Sequence

from soblike.io.text.tables import Table
from soblike.io.units import is_spectral, parse_temperature

_BRACKETED = re.compile(r"\[([^\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
_NUMBERED = re.compile(r"col(?:umn)?\.?\s*#?(\d+)\s*[=:)-]\s*(.*)", re.IGNORECASE)
_ECSV_COLUMN = re.compile(r"-\s*\{name:\s*([^,}]*)(?:.*?unit:\s*([^,}]*))?")
# "in GHz", "units: K^2", "[mm]"; but not the "93 GHz" of a title.
_IN_PROSE = re.compile(
    r"(?:\bin\s+(?:units\s+of\s+)?|\bunits?\s*(?:[:=]|are|is)\s*|[\[(])([^\s,;\])]+)", re.IGNORECASE
)
_HISTORY = re.compile(
    r"convert|original|source|resol|sampl|spacing|step|accura|width", re.IGNORECASE
)


def column_labels(table: Table) -> list[str]:
    """What the headings say of each column, such as 'frequency [GHz]'; empty if nothing."""
    n_columns = table.rows.shape[1]
    described = [found for line in table.headings if (found := _ECSV_COLUMN.match(line))]
    if len(described) == n_columns:
        return [f"{c[1]} [{c[2]}]" if c[2] else c[1] for c in described]
    lines: list[list[str]] = []
    for line in reversed(table.headings):
        if set(line) <= set("-=_ \t|+,;"):
            continue
        if len(cells := _header_cells(line, n_columns)) != n_columns:
            break
        lines.insert(0, cells)
    # Names may have rows of types and units below them, but not a title above.
    if len(lines) > 1 and not table.headings[-1].startswith("|"):
        names_have_units, last_has_units = (any(map(_is_unit_cell, cells)) for cells in lines[-2:])
        units_row = last_has_units and not names_have_units
        lines = lines[-2:] if units_row else lines[-1:]
    labels = [" ".join(column).strip() for column in zip(*lines, strict=True)] or [""] * n_columns
    numbered = {int(m[1]): m[2] for line in table.headings if (m := _NUMBERED.match(line))}
    first = 0 if 0 in numbered else 1
    return [numbered.get(first + k, label) for k, label in enumerate(labels)]


def bracketed(label: str) -> list[str]:
    """The texts in brackets, which is where a label states its unit."""
    return [square or round_ for square, round_ in _BRACKETED.findall(label)]


def units_in_label(label: str, is_wanted: Callable[[str], bool]) -> list[str]:
    """The wanted units in brackets, or else those that stand as words: 'nu_GHz', 'nu/GHz'."""
    if found := [text for text in bracketed(label) if is_wanted(text)]:
        return found
    words = label.split()
    endings = [word[k + 1 :] for word in words for k, mark in enumerate(word) if mark in "_/"]
    return [text for text in (*words, *endings) if is_wanted(text)][:1]


def units_in_prose(table: Table, is_wanted: Callable[[str], bool]) -> list[str]:
    """The wanted units that sentences give the table, as opposed to its history."""
    lines = [line for line in table.headings if not _HISTORY.search(line)]
    stated = (text.rstrip(".") for line in lines for text in _IN_PROSE.findall(line))
    return list(dict.fromkeys(text for text in stated if is_wanted(text)))


def _is_unit_cell(cell: str) -> bool:
    text = cell.strip("[]()")
    return is_spectral(text) or parse_temperature(text, power=2) is not None


def _header_cells(line: str, n_columns: int) -> list[str]:
    if line.startswith("|"):
        return [cell.strip() for cell in line.strip().strip("|").split("|")]
    for separator in (";", "\t", ",", r"\s{2,}"):
        cells = [cell.strip() for cell in re.split(rf"{separator}(?![^\[(]*[\])])", line)]
        if len(cells) >= n_columns and not any(cells[n_columns:]):
            return cells[:n_columns]
    words = re.findall(r"(?:\[[^\]]*\]|\([^)]*\)|\S)+", line)
    if len(words) == n_columns and not _is_title(words):
        return words
    cells = []
    for word in words:
        if cells and (word[0] in "[(" or _is_unit_cell(word)):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return [] if _is_title(words) else cells


def _is_title(words: Sequence[str]) -> bool:
    """No column is named by a number, as in '93 GHz band'."""
    return any(re.fullmatch(r"[\d.]+", word) for word in words)
