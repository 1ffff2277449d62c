"""What a configuration tells of each band's filter."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from soblike.builders.map_files import StokesFile
from soblike.builders.sat.bandpasses import sat_bands
from soblike.config.run import Config
from soblike.config.sat import Filter
from soblike.errors import InputError
from soblike.io.dataset import Band
from soblike.io.text.tables import read_table
from soblike.model.seds import cmb_per_rj
from soblike.survey.filters import Transfer

FilePair = tuple[StokesFile, StokesFile]


@dataclass(frozen=True, eq=False)
class FilterSource:
    """One of a ``table``, ``b_pairs`` and the built-in filter's ``lowest_m``; and any ``e_pairs``.

    A pair is a simulation before and after the filter.
    """

    table: Transfer | None
    b_pairs: Sequence[FilePair]
    lowest_m: int | None
    e_pairs: Sequence[FilePair]


def filter_sources(config: Config) -> dict[str, FilterSource]:
    """Those of the bands whose filter is not a matrix, by name.

    Bands with the same filter share one."""
    distinct: dict[str, FilterSource] = {}
    sources = {}
    for band, settings in zip(sat_bands(config.sat), config.sat.filters, strict=True):
        if settings is None or settings.matrix:
            continue
        if (key := repr(settings)) not in distinct:
            distinct[key] = _source(config, settings, band)
        sources[band.name] = distinct[key]
    return sources


def _source(config: Config, settings: Filter, band: Band) -> FilterSource:
    def file(path: Path) -> StokesFile:
        conventions = config.sat.conventions(band.name)
        return StokesFile(path, conventions, config.spectra.lmax, cmb_per_rj=cmb_per_rj(band))

    return FilterSource(
        table=_read_transfer(settings.transfer, config) if settings.transfer else None,
        b_pairs=[(file(before), file(after)) for before, after in settings.pairs],
        lowest_m=settings.remove_m_below,
        e_pairs=[(file(before), file(after)) for before, after in settings.e_pairs],
    )


def _read_transfer(path: Path, config: Config) -> Transfer:
    """From columns ℓ, band × band and band × template, interpolated between the rows."""
    table, spectra = read_table(path), config.spectra
    if table.shape[1] != 3 and (table.shape[1] != 2 or config.template_source != "none"):
        raise InputError(
            f"{path}: {table.shape[1]} columns. Give ℓ and the transfer functions of band × band "
            "and band × template. The last is the first again if the filter drops whole modes."
        )
    ells, *columns = table[np.argsort(table[:, 0])].T
    if ells[0] > spectra.lmin + spectra.bin_width or ells[-1] < spectra.lmax - spectra.bin_width:
        raise InputError(f"{path}: it must cover ℓ = {spectra.lmin} to {spectra.lmax}. Extend it.")
    auto, cross = (np.interp(np.arange(spectra.band_limit + 1), ells, columns[k]) for k in (0, -1))
    if min(auto.min(), cross.min()) < 0 or auto.max() > 2 or (cross**2 > 1.1 * auto + 1e-3).any():
        raise InputError(
            f"{path}: no filter has these transfer functions. Give fractions of power, from 0 "
            "to about 1, with band × template at most the square root of band × band."
        )
    return Transfer(auto, cross)
