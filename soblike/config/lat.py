"""The ``lat`` section: the maps from which the template is made."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from soblike.config.schema import (
    UNLESS_BEAM,
    Assume,
    File,
    Files,
    HitMaps,
    NonNegative,
    Nside,
    Positive,
    Section,
    check_hit_maps,
    word_or_file,
)
from soblike.errors import InputError, blaming
from soblike.survey.instrument import LAT_ALPHA_KNEE, LAT_CHANNELS, LAT_ELL_KNEE

MAX_LAT_LMAX = 8192
Multipole = Annotated[int, Field(ge=2, le=MAX_LAT_LMAX)]


class LatBand(Section):
    frequency: Positive
    beam: File | None = None
    fwhm_arcmin: Annotated[Annotated[float, Field(ge=0, le=20)] | None, *UNLESS_BEAM] = None
    noise_uk_arcmin: Positive | None = None
    ell_knee: NonNegative = LAT_ELL_KNEE
    alpha_knee: Annotated[float, Field(ge=-10, lt=0)] = LAT_ALPHA_KNEE
    maps: Files = []
    hits: HitMaps = []


class LatForegrounds(Section):
    galaxy: bool = False
    dust_in_cib: NonNegative = 0.0
    sources: Annotated[int, Field(ge=0, le=100_000)] = 0
    faintest_source_jy: Positive = 0.5
    hole_arcmin: Annotated[float, Field(ge=0, le=120)] = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.dust_in_cib and not self.galaxy:
            raise InputError("dust_in_cib is the Galaxy's. Set galaxy: true, or remove it.")
        if self.hole_arcmin and not self.sources:
            raise InputError("hole_arcmin would be ignored. Give sources too, or remove it.")
        return self


class Lat(Section):
    bands: Annotated[dict[str, LatBand], Field(min_length=1)] = {
        name: LatBand(**vars(channel)) for name, channel in LAT_CHANNELS.items()
    }
    hits: Annotated[Any, word_or_file("even")] = None
    apodization_deg: Annotated[float, Field(gt=0, le=45)] = 5.0
    nside: Nside | None = None
    pixel_window: bool = False
    splits: Annotated[int, Field(ge=1, le=8)] = 1
    lmin: Multipole = 301
    lmax: Multipole = 4096
    temperature_lmin: Multipole = 501
    temperature_lmax: Multipole = 2999
    assume: Assume = Assume()
    source_mask: File | None = None
    measure: bool = True
    foregrounds: LatForegrounds = LatForegrounds()

    @property
    def is_measured(self) -> bool:
        """Whether the noise and the foregrounds are taken from the user's maps."""
        return self.has_maps and self.measure

    @property
    def has_maps(self) -> bool:
        return any(band.maps for band in self.bands.values())

    @property
    def n_splits(self) -> int:
        return len(next(iter(self.bands.values())).maps) or self.splits

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({len(band.maps) for band in self.bands.values()}) > 1:
            raise InputError("the bands have different numbers of maps. Give each the same.")
        if self.lmin >= self.lmax:
            raise InputError(f"lmin is {self.lmin} and lmax is {self.lmax}. Widen the range.")
        for name, band in self.bands.items():
            with blaming(name):
                check_hit_maps(band.hits, self.n_splits)
            if band.noise_uk_arcmin is None and not self.is_measured:
                raise InputError(
                    f"{name} has no noise level. Give noise_uk_arcmin, or maps to measure it in."
                )
        if self.is_measured and self.foregrounds != LatForegrounds():
            raise InputError(
                "foregrounds would be ignored, as those of your maps are measured. Remove it."
            )
        return self
