"""The configuration. Its defaults are the set-up of Hertig et al. 2024.

docs/configuration.md describes every setting.
"""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from soblike.errors import InputError, blaming
from soblike.io.map_conventions import Conventions, parse_unit
from soblike.io.yaml_file import read_yaml
from soblike.model.foregrounds import FIDUCIAL_FOREGROUNDS
from soblike.pipeline.schema import File, Section, number_or_file, validated, word_or_file
from soblike.survey.instrument import SAT_CHANNELS

FORMAT_VERSION = 1
MAX_SAT_LMAX = 1500
TEMPLATE_NAME = "template"

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]


def _band_name(name: str) -> str:
    if not (name.isascii() and name.isprintable() and 0 < len(name) <= 40) or name != name.strip():
        raise InputError("FITS cannot hold this name. Use 1 to 40 plain ASCII characters.")
    if name == TEMPLATE_NAME:
        raise InputError("that name is the lensing template's. Rename the band.")
    return name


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

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.frequency is None and self.bandpass is None:
            raise InputError("it has no frequency. Give frequency in GHz, or a bandpass file.")
        if self.noise_uk_arcmin is None:
            raise InputError("it has no noise level. Give noise_uk_arcmin.")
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
    assume: Assume = Assume()


class Foregrounds(Section):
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


class Sky(Section):
    r: Annotated[float, Field(ge=0, le=10)] = 0.0
    foregrounds: Foregrounds = Foregrounds()


class Spectra(Section):
    lmin: Annotated[int, Field(ge=2)] = 30
    lmax: Annotated[int, Field(le=MAX_SAT_LMAX)] = 300
    bin_width: Annotated[int, Field(ge=1)] = 10

    @model_validator(mode="after")
    def _holds_a_bin(self) -> Self:
        if self.lmax + 1 - self.lmin < self.bin_width:
            raise InputError("no whole bin fits between lmin and lmax. Widen the range.")
        return self


class Template(Section):
    source: Literal["none", "gaussian"] = "gaussian"
    residual_lensing: Annotated[float, Field(gt=0, lt=1)] = 0.35


class Covariance(Section):
    neighbours: Annotated[int, Field(ge=0)] = 2


class Config(Section):
    format_version: Annotated[int, Field(ge=1, le=FORMAT_VERSION)] = FORMAT_VERSION
    cosmology: dict[str, Any] = Field(default_factory=dict)
    sat: Sat = Sat()
    sky: Sky = Sky()
    spectra: Spectra = Spectra()
    template: Template = Template()
    covariance: Covariance = Covariance()


def load_config(path: Path | None) -> Config:
    """The configuration in ``path``, or the paper's set-up."""
    if path is None:
        return Config()
    with blaming(path):
        return validated(Config, read_yaml(path), folder=path.parent)
