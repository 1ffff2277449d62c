"""Bandpass tables."""

import re
from pathlib import Path

from soblike.errors import InputError, blaming
from soblike.io.dataset import Band
from soblike.io.text.tables import read_header_and_rows

_FREQUENCY = re.compile(r"freq|nu\b|nu_|ν", re.IGNORECASE)


def read_bandpass(path: str | Path, name: str) -> Band:
    """A band from two columns: frequency in GHz and transmission."""
    header, table = read_header_and_rows(path)
    if [bool(_FREQUENCY.match(name)) for name in header] == [False, True]:
        table = table[:, ::-1]
    with blaming(path):
        if table.shape[1] != 2:
            raise InputError(
                f"{table.shape[1]} columns. A bandpass has two: frequency (GHz), transmission."
            )
        return Band.from_samples(name, table[:, 0], table[:, 1])
