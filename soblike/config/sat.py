"""The ``sat`` section: the bands that see the B-modes, and their pixel weights."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from soblike.config.schema import (
    Assume,
    File,
    NonNegative,
    Nside,
    Positive,
    Section,
    number_or_file,
    word_or_file,
)
from soblike.errors import InputError
from soblike.io.dataset import TEMPLATE_NAME
from soblike.survey.instrument import SAT_CHANNELS


def _band_name(name: str) -> str:
    if not (name.isascii() and name.isprintable() and 0 < len(name) <= 40) or name != name.strip():
        raise InputError("FITS cannot hold this name. Use 1 to 40 plain ASCII characters.")
    if name == TEMPLATE_NAME:
        raise InputError("that name is the lensing template's. Rename the band.")
    return name


BandName = Annotated[str, AfterValidator(_band_name)]


class Filter(Section):
    transfer: File | None = None
    pairs: list[tuple[File, File]] = []
    remove_m_below: Annotated[int, Field(ge=1)] | None = None
    e_pairs: list[tuple[File, File]] = []

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(map(bool, (self.transfer, self.pairs, self.remove_m_below))) != 1:
            raise InputError("it needs one source. Give one of transfer, pairs and remove_m_below.")
        return self


class SatBand(Section):
    frequency: Positive | None = None
    bandpass: File | None = None
    fwhm_arcmin: Annotated[float, Field(ge=0, le=600)]
    noise_uk_arcmin: Positive | None = None
    ell_knee: NonNegative = 0.0
    alpha_knee: Annotated[float, Field(ge=-10, lt=0)] = -3.0
    splits: list[File] = []
    filter: Filter | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.frequency is None and self.bandpass is None:
            raise InputError("it has no frequency. Give frequency in GHz, or a bandpass file.")
        if len(self.splits) == 1:
            raise InputError(
                f"{self.splits[0]} is the only split, so signal cannot be told from noise. "
                "List at least two maps with independent noise."
            )
        if self.noise_uk_arcmin is None and not self.splits:
            raise InputError("it has no maps and no noise level. Give splits or noise_uk_arcmin.")
        return self


class Sat(Section):
    bands: Annotated[dict[BandName, SatBand], Field(min_length=1)] = {
        name: SatBand(**vars(channel)) for name, channel in SAT_CHANNELS.items()
    }
    splits: Annotated[int, Field(ge=2, le=64)] = 4
    hits: File | None = None
    weights: Annotated[Any, word_or_file("optimal", "hits", "uniform", "hybrid")] = "optimal"
    cleaned_noise_uk_arcmin: Positive | None = None
    apodization_deg: Annotated[float, Field(gt=0, le=90)] | None = None
    galactic_mask: Annotated[Any, BeforeValidator(number_or_file)] = None
    nside: Nside | None = None
    pixel_window: bool = False
    filter: Filter | None = None
    assume: Assume = Assume()

    @property
    def filters(self) -> list[Filter | None]:
        """Each band's filter: its own, or else the common one."""
        return [band.filter or self.filter for band in self.bands.values()]

    @property
    def schemes(self) -> tuple[str | Path, ...]:
        """The weights under which each band is measured."""
        return ("hits", "uniform") if self.weights == "hybrid" else (self.weights,)

    @property
    def has_maps(self) -> bool:
        return any(band.splits for band in self.bands.values())

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, band in self.bands.items():
            if self.has_maps and not band.splits:
                raise InputError(f"{name} has no splits, while other bands do. Give it some.")
        mask = self.galactic_mask
        if mask is not None and isinstance(self.weights, Path):
            raise InputError("a weights file is used as it is. Put galactic_mask into that file.")
        if isinstance(mask, int | float) and not 0 <= mask < 90:
            raise InputError("galactic_mask is a file, or a latitude from 0 to 90°. Correct it.")
        return self
