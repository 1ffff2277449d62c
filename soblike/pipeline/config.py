"""The configuration. Its defaults are the set-up of Hertig et al. 2024.

docs/configuration.md describes every setting.
"""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from soblike.errors import InputError, blaming, suggestion
from soblike.io.map_conventions import Conventions, parse_unit
from soblike.io.yaml_file import read_yaml
from soblike.model.foregrounds import FIDUCIAL_FOREGROUNDS
from soblike.model.seds import DUST_PIVOT_GHZ, SYNC_PIVOT_GHZ
from soblike.pipeline.schema import File, Section, number_or_file, validated, word_or_file
from soblike.sky.pysm import MODEL_NAME
from soblike.survey.instrument import SAT_CHANNELS

FORMAT_VERSION = 1
MAX_SAT_LMAX = 1500
MAX_NSIDE = 8192
MAX_SIMULATIONS = 100_000
TEMPLATE_NAME = "template"

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]


def _band_name(name: str) -> str:
    if not (name.isascii() and name.isprintable() and 0 < len(name) <= 40) or name != name.strip():
        raise InputError("FITS cannot hold this name. Use 1 to 40 plain ASCII characters.")
    if name == TEMPLATE_NAME:
        raise InputError("that name is the lensing template's. Rename the band.")
    return name


def _power_of_two(nside: int) -> int:
    if nside & (nside - 1):
        raise InputError(f"{nside} is not a power of two. Use one, such as 256 or 512.")
    return nside


def _foreground_model(name: str) -> str:
    if name not in (own := ("gaussian", "maps")) and not MODEL_NAME.fullmatch(name):
        hint = suggestion(name, (*own, "d0s0", "d1s1", "dmsm"))
        raise InputError(f"'{name}' is not a foreground model. {hint}")
    return name


Nside = Annotated[int, Field(ge=32, le=MAX_NSIDE), AfterValidator(_power_of_two)]
BandName = Annotated[str, AfterValidator(_band_name)]


class Assume(Section):
    """What to assume about maps whose headers are silent."""

    unit: Annotated[str, AfterValidator(parse_unit)] | None = None
    polarization: Literal["COSMO", "IAU"] | None = None
    frame: Literal["equatorial", "galactic"] | None = None
    ordering: Literal["ring", "nested"] | None = None

    @property
    def conventions(self) -> Conventions:
        unit = self.unit and (self.unit if "_" in self.unit else f"{self.unit}_CMB")
        return Conventions(unit, self.polarization, self.frame, self.ordering)


class SatBand(Section):
    frequency: Positive | None = None
    bandpass: File | None = None
    fwhm_arcmin: Annotated[float, Field(ge=0, le=600)]
    noise_uk_arcmin: Positive | None = None
    ell_knee: NonNegative = 0.0
    alpha_knee: Annotated[float, Field(ge=-10, lt=0)] = -3.0
    splits: list[File] = []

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
    weights: Annotated[Any, word_or_file("optimal", "hits", "uniform")] = "optimal"
    apodization_deg: Annotated[float, Field(gt=0, le=90)] | None = None
    galactic_mask: Annotated[Any, BeforeValidator(number_or_file)] = None
    nside: Nside | None = None
    pixel_window: bool = False
    assume: Assume = Assume()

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


class ForegroundMaps(Section):
    dust: File | None = None
    sync: File | None = None
    beta_dust: File | None = None
    T_dust: File | None = None
    beta_sync: File | None = None
    dust_frequency: Positive = DUST_PIVOT_GHZ
    sync_frequency: Positive = SYNC_PIVOT_GHZ
    small_scales_from: Annotated[int, Field(ge=2)] | None = None
    assume: Assume = Assume()


class Foregrounds(Section):
    model: Annotated[str, AfterValidator(_foreground_model)] = "gaussian"
    maps: ForegroundMaps = ForegroundMaps()
    pysm_nside: Nside = 512
    B_dust: NonNegative = 0.0
    gamma_dust: Annotated[float, Field(ge=-8, le=-1)] = -3.5
    B_sync: NonNegative = 0.0
    gamma_sync: Annotated[float, Field(ge=-8, le=-1)] = -2.5
    A_dust: NonNegative = FIDUCIAL_FOREGROUNDS["A_dust"]
    alpha_dust: Annotated[float, Field(ge=-6, le=4)] = FIDUCIAL_FOREGROUNDS["alpha_dust"]
    beta_dust: Annotated[float, Field(ge=0, le=4)] = FIDUCIAL_FOREGROUNDS["beta_dust"]
    T_dust: Annotated[float, Field(ge=3, le=200)] = FIDUCIAL_FOREGROUNDS["T_dust"]
    A_sync: NonNegative = FIDUCIAL_FOREGROUNDS["A_sync"]
    alpha_sync: Annotated[float, Field(ge=-6, le=4)] = FIDUCIAL_FOREGROUNDS["alpha_sync"]
    beta_sync: Annotated[float, Field(ge=-6, le=0)] = FIDUCIAL_FOREGROUNDS["beta_sync"]
    epsilon_ds: Annotated[float, Field(ge=-1, le=1)] = FIDUCIAL_FOREGROUNDS["epsilon_ds"]

    @property
    def parameters(self) -> dict[str, float]:
        """The power laws, named as in `soblike.Foregrounds`."""
        return {name: getattr(self, name) for name in FIDUCIAL_FOREGROUNDS}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.model == "maps" and not (self.maps.dust or self.maps.sync):
            raise InputError("model is maps, but there are none. Give maps.dust or maps.sync.")
        if self.model != "maps" and self.maps != ForegroundMaps():
            raise InputError("the maps would be ignored. Set model: maps, or remove them.")
        if self.model != "gaussian" and (self.B_dust or self.B_sync):
            raise InputError("B_dust and B_sync would be ignored. Set model: gaussian.")
        return self


class Sky(Section):
    r: Annotated[float, Field(ge=0, le=10)] = 0.0
    lensing_amplitude: Annotated[float, Field(ge=0, le=4)] = 1.0
    foregrounds: Foregrounds = Foregrounds()


class Spectra(Section):
    lmin: Annotated[int, Field(ge=2)] = 30
    lmax: Annotated[int, Field(le=MAX_SAT_LMAX)] = 300
    bin_width: Annotated[int, Field(ge=1)] = 10
    engine: Literal["ducc", "namaster"] = "ducc"

    @model_validator(mode="after")
    def _holds_a_bin(self) -> Self:
        if self.lmax + 1 - self.lmin < self.bin_width:
            raise InputError("no whole bin fits between lmin and lmax. Widen the range.")
        return self


class Template(Section):
    source: Literal["none", "gaussian"] | None = None
    residual_lensing: Annotated[float, Field(gt=0, lt=1)] = 0.35


class Covariance(Section):
    method: Literal["simulations", "calibrated", "analytic"] = "simulations"
    simulations: Annotated[int, Field(ge=0, le=MAX_SIMULATIONS)] | None = None
    neighbours: Annotated[int, Field(ge=0)] = 2
    fit_foregrounds: bool | None = None

    @property
    def count(self) -> int:
        """The number of simulations to run."""
        default = {"simulations": 500, "calibrated": 20, "analytic": 0}[self.method]
        return default if self.simulations is None or not default else self.simulations


class Config(Section):
    format_version: Annotated[int, Field(ge=1, le=FORMAT_VERSION)] = FORMAT_VERSION
    seed: Annotated[int, Field(ge=0)] = 0
    cosmology: dict[str, Any] = Field(default_factory=dict)
    sat: Sat = Sat()
    sky: Sky = Sky()
    spectra: Spectra = Spectra()
    template: Template = Template()
    covariance: Covariance = Covariance()
    write_maps: Annotated[int, Field(ge=0, le=MAX_SIMULATIONS)] = 0

    @property
    def template_source(self) -> str | Path:
        """``template.source``, or where it is not set, what the other settings imply."""
        return self.template.source or ("none" if self.sat.has_maps else "gaussian")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.sat.has_maps and self.template_source == "gaussian":
            raise InputError(
                "a simulated template has nothing to do with your SAT maps. "
                "Set template.source to none, or to a template of the same sky."
            )
        return self


def load_config(path: Path | None) -> Config:
    """The configuration in ``path``, or the paper's set-up."""
    if path is None:
        return Config()
    with blaming(path):
        return validated(Config, read_yaml(path), folder=path.parent)
