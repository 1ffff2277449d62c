"""The sections of the configuration that describe the lensing template."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from soblike.errors import InputError, suggestion
from soblike.lensing.normalisation import ESTIMATORS
from soblike.lensing.tracer_model import MAX_REDSHIFT, CIBModel, GalaxyModel
from soblike.pipeline.schema import (
    MAX_SIMULATIONS,
    Assume,
    File,
    NonNegative,
    Nside,
    Positive,
    Section,
    as_list,
    word_or_file,
)
from soblike.survey.instrument import LAT_ALPHA_KNEE, LAT_CHANNELS, LAT_ELL_KNEE

MAX_LAT_LMAX = 8192
MIN_TEMPLATE_SIMULATIONS = 4
READY_KAPPA = "kappa"

Multipole = Annotated[int, Field(ge=2, le=MAX_LAT_LMAX)]


class LatBand(Section):
    frequency: Positive
    fwhm_arcmin: Annotated[float, Field(ge=0, le=20)]
    noise_uk_arcmin: Positive
    ell_knee: NonNegative = LAT_ELL_KNEE
    alpha_knee: Annotated[float, Field(ge=-10, lt=0)] = LAT_ALPHA_KNEE
    maps: Annotated[list[File], BeforeValidator(as_list)] = []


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
        return self


class Galaxies(Section):
    z0: Annotated[float, Field(ge=0.05, le=5)] = GalaxyModel.z0
    per_arcmin2: Positive = GalaxyModel.per_arcmin2
    bias: float = GalaxyModel.bias
    bias_slope: float = GalaxyModel.bias_slope
    edges: Annotated[list[NonNegative], Field(min_length=2)] = list(GalaxyModel.edges)

    @model_validator(mode="after")
    def _ascending(self) -> Self:
        if any(low >= high for low, high in pairwise([*self.edges, MAX_REDSHIFT + 1e-9])):
            raise InputError(f"edges must ascend, up to {MAX_REDSHIFT:g} at most. Correct them.")
        return self


class CIB(Section):
    frequency: Annotated[float, Field(ge=30, le=3000)] = CIBModel.frequency
    temperature: Annotated[float, Field(ge=5, le=200)] = CIBModel.temperature
    beta: Annotated[float, Field(ge=0, le=4)] = CIBModel.beta
    z_peak: Annotated[float, Field(ge=0, le=MAX_REDSHIFT)] = CIBModel.z_peak
    z_width: Annotated[float, Field(ge=0.05)] = CIBModel.z_width
    max_correlation: Annotated[float, Field(gt=0, le=1)] = CIBModel.max_correlation
    dust_knee: Positive = CIBModel.dust_knee
    dust_slope: Annotated[float, Field(ge=-6, le=0)] = CIBModel.dust_slope
    lmin: Multipole = CIBModel.lmin


class Tracers(Section):
    use: Annotated[list[str], BeforeValidator(as_list), Field(min_length=1)] | None = None
    weights: Literal["simulations", "theory", "fit"] = "simulations"
    galaxies: Galaxies = Galaxies()
    cib: CIB = CIB()
    spectra: File | None = None
    names: list[str] = []
    maps: dict[str, File] = {}
    kappa: File | None = None
    kappa_noise: File | None = None
    assume: Assume = Assume()

    @property
    def external_names(self) -> list[str]:
        """The tracers that have spectra: those of the file, or else the built-in ones."""
        if self.spectra is not None:
            return self.names or list(self.maps)
        return ["cib", *GalaxyModel(edges=self.galaxies.edges).names]

    def selected(self, *, has_maps: bool) -> tuple[list[str], list[str]]:
        """The quadratic estimators and the other tracers in use."""
        external = [READY_KAPPA] * (self.kappa is not None)
        external += list(self.maps) if has_maps else self.external_names
        if self.use is None:
            return [] if self.kappa else list(ESTIMATORS), external
        galaxies = [name for name in external if name.startswith("gal")]
        choices = [*ESTIMATORS, *external, *["galaxies"] * bool(galaxies)]
        for name in self.use:
            if name not in choices:
                raise InputError(f"tracers.use: there is no '{name}'. {suggestion(name, choices)}")
        used = {*self.use, *galaxies * ("galaxies" in self.use)}
        return [n for n in ESTIMATORS if n in used], [n for n in external if n in used]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.maps or self.names) and self.spectra is None:
            raise InputError("your own tracers need their spectra. Give the file, as spectra.")
        if self.spectra is not None and not self.external_names:
            raise InputError("the columns of spectra have no names. Give names, or maps.")
        if not set(self.maps) <= set(self.external_names):
            raise InputError("a tracer in maps is not in names. List every tracer of spectra.")
        names = [*self.external_names, *ESTIMATORS, READY_KAPPA, "galaxies", "CMB", "all"]
        if len(set(names)) < len(names):
            raise InputError("a tracer's name is repeated or reserved. Rename it.")
        if self.kappa_noise is not None and self.kappa is None:
            raise InputError("kappa_noise would be ignored. Give kappa too, or remove it.")
        if self.kappa is not None and set(self.use or ()) & set(ESTIMATORS):
            raise InputError("kappa takes the place of TT, TE, EE and EB. Remove them from use.")
        return self


class Template(Section):
    source: Annotated[Any, word_or_file("none", "gaussian", "reconstruct")] = None
    residual_lensing: Annotated[float, Field(gt=0, lt=1)] | None = None
    spectra: File | None = None
    simulations: Annotated[int, Field(ge=MIN_TEMPLATE_SIMULATIONS, le=MAX_SIMULATIONS)] | None = (
        None
    )
    subtract: bool = False
    lmax: Multipole = 2047
    e_lmin: Multipole = 51
    kappa_lmin: Multipole = 21
    assume: Assume = Assume()

    @property
    def needs_model(self) -> bool:
        """Whether it is a ready map whose spectrum must be measured from itself."""
        return isinstance(self.source, Path) and not (self.spectra or self.residual_lensing)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.source == "reconstruct" and self.residual_lensing is not None:
            raise InputError("a reconstruction predicts its own residual_lensing. Remove it.")
        if self.subtract and (self.source == "none" or isinstance(self.source, Path)):
            raise InputError("subtract needs source: reconstruct or gaussian. Change one of them.")
        if self.spectra is not None and not isinstance(self.source, Path):
            raise InputError("spectra describes a ready template. Give that map as source.")
        return self
