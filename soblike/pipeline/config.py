"""The configuration. Its defaults are the set-up of Hertig et al. 2024.

docs/configuration.md describes every setting.
"""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from soblike.errors import InputError, blaming, suggestion
from soblike.io.yaml_file import read_yaml
from soblike.model.foregrounds import FIDUCIAL_FOREGROUNDS
from soblike.model.seds import DUST_PIVOT_GHZ, SYNC_PIVOT_GHZ
from soblike.pipeline.lensing_config import READY_KAPPA, Lat, Template, Tracers
from soblike.pipeline.schema import (
    MAX_SIMULATIONS,
    Assume,
    File,
    NonNegative,
    Nside,
    Positive,
    Section,
    number_or_file,
    validated,
    word_or_file,
)
from soblike.sky.pysm import MODEL_NAME, local_templates
from soblike.survey.instrument import SAT_CHANNELS

FORMAT_VERSION = 1
MAX_SAT_LMAX = 1500
# The fewest simulations behind a template model, unless template.simulations says otherwise.
_TEMPLATE_SIMULATIONS = 20
TEMPLATE_NAME = "template"


def _band_name(name: str) -> str:
    if not (name.isascii() and name.isprintable() and 0 < len(name) <= 40) or name != name.strip():
        raise InputError("FITS cannot hold this name. Use 1 to 40 plain ASCII characters.")
    if name == TEMPLATE_NAME:
        raise InputError("that name is the lensing template's. Rename the band.")
    return name


def _foreground_model(name: str) -> str:
    if name not in (own := ("gaussian", "maps")) and not MODEL_NAME.fullmatch(name):
        hint = suggestion(name, (*own, "d0s0", "d1s1", "dmsm"))
        raise InputError(f"'{name}' is not a foreground model. {hint}")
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


class ForegroundMaps(Section):
    dust: File | None = None
    sync: File | None = None
    beta_dust: File | None = None
    T_dust: File | None = None
    beta_sync: File | None = None
    dust_frequency: Positive = DUST_PIVOT_GHZ
    sync_frequency: Positive = SYNC_PIVOT_GHZ
    pixel_window: bool = False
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

    @property
    def inputs(self) -> object:
        """What a simulation of it depends on, for `fingerprint`: PySM reads files of its own."""
        return (self, local_templates()) if MODEL_NAME.fullmatch(self.foregrounds.model) else self


class Spectra(Section):
    lmin: Annotated[int, Field(ge=2)] = 30
    lmax: Annotated[int, Field(le=MAX_SAT_LMAX)] = 300
    bin_width: Annotated[int, Field(ge=1)] = 10
    engine: Literal["ducc", "namaster"] = "ducc"

    @property
    def band_limit(self) -> int:
        """Where the windows and the simulated SAT skies end."""
        return 3 * self.lmax // 2

    @model_validator(mode="after")
    def _holds_a_bin(self) -> Self:
        if self.lmax + 1 - self.lmin < self.bin_width:
            raise InputError("no whole bin fits between lmin and lmax. Widen the range.")
        return self


class Covariance(Section):
    method: Literal["simulations", "calibrated", "analytic"] = "simulations"
    simulations: Annotated[int, Field(ge=0, le=MAX_SIMULATIONS)] | None = None
    neighbours: Annotated[int, Field(ge=0)] = 2
    fit_foregrounds: bool | None = None
    lensing_amplitude: Annotated[float, Field(gt=0, le=4)] = 1.0

    @property
    def count(self) -> int:
        """The number of simulations to run."""
        default = {"simulations": 500, "calibrated": 20, "analytic": 0}[self.method]
        return default if self.simulations is None or not default else self.simulations

    @property
    def indices(self) -> range:
        """Their numbers; 0 is the data."""
        return range(1, self.count + 1)


class Config(Section):
    format_version: Annotated[int, Field(ge=1, le=FORMAT_VERSION)] = FORMAT_VERSION
    seed: Annotated[int, Field(ge=0)] = 0
    cosmology: dict[str, Any] = Field(default_factory=dict)
    sat: Sat = Sat()
    lat: Lat = Lat()
    tracers: Tracers = Tracers()
    sky: Sky = Sky()
    spectra: Spectra = Spectra()
    template: Template = Template()
    covariance: Covariance = Covariance()
    null_tests: bool = False
    blinding_file: File | None = None
    write_maps: Annotated[int, Field(ge=0, le=MAX_SIMULATIONS)] = 0

    @property
    def template_source(self) -> str | Path:
        """``template.source``, or where it is not set, what the other settings imply."""
        if self.template.source is not None:
            return self.template.source
        if self.template.residual_lensing is not None:
            return "gaussian"
        return "none" if self.sat.has_maps and not self.lat.has_maps else "reconstruct"

    @property
    def has_template_field(self) -> bool:
        """Whether the dataset has the template's spectra beside the bands'."""
        return self.template_source != "none" and not self.template.subtract

    @property
    def template_simulations(self) -> int:
        """How many simulations give the mean field, the tracer weights and the model."""
        return self.template.simulations or max(self.covariance.count, _TEMPLATE_SIMULATIONS)

    @property
    def has_template_inputs(self) -> bool:
        """Whether the data's template comes from the user's files."""
        from_lat = self.template_source == "reconstruct" and self.lat.has_maps
        return from_lat or isinstance(self.template_source, Path)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.sat.has_maps and self.template_source != "none" and not self.has_template_inputs:
            raise InputError(
                "a simulated template has nothing to do with your SAT maps. Give LAT maps, "
                "or set template.source to none or to a template of the same sky."
            )
        own_tracers = self.tracers.maps or self.tracers.kappa
        if own_tracers and self.template.source in (None, "reconstruct") and not self.lat.has_maps:
            raise InputError("your κ or tracer maps need E-modes of the same sky. Give LAT maps.")
        if self.template.subtract and self.template_source == "none":
            raise InputError("template.subtract has no template to subtract. Give LAT maps.")
        if any(self.sat.filters) and self.template.subtract:
            raise InputError("filtered maps need the template as a field. Drop template.subtract.")
        for settings in self.sat.filters:
            if settings and (settings.remove_m_below or 0) >= self.spectra.lmin:
                raise InputError(
                    "remove_m_below empties the first bin. Keep it below spectra.lmin."
                )
        if self.template_source == "reconstruct":
            self._check_reconstruction()
        return self

    def _check_reconstruction(self) -> None:
        lat, tracers, template = self.lat, self.tracers, self.template
        if template.subtract and lat.n_splits > 1:
            raise InputError("subtraction keeps the splits' noise. Drop template.subtract or them.")
        estimators, others = tracers.selected(has_maps=lat.has_maps)
        if "EB" in estimators and lat.lmin <= self.spectra.lmax:
            raise InputError(
                f"lat.lmin is {lat.lmin}, so the EB estimator would use the very B-modes that "
                f"are delensed (up to {self.spectra.lmax}), which biases r. Raise lat.lmin above "
                "spectra.lmax, or leave EB out of tracers.use."
            )
        highest = min(lat.temperature_lmax, lat.lmax)
        if {"TT", "TE"} & set(estimators) and lat.temperature_lmin >= highest:
            raise InputError(
                f"lat.temperature_lmin is {lat.temperature_lmin}, but temperature ends at "
                f"{highest}. Lower it, or leave TT and TE out of tracers.use."
            )
        if max(template.e_lmin, template.kappa_lmin) >= min(template.lmax, lat.lmax):
            raise InputError("template.e_lmin or kappa_lmin leaves no multipoles. Lower it.")
        if tracers.weights == "fit" and not (estimators or READY_KAPPA in others):
            raise InputError(
                "tracers.weights: fit measures each tracer against a reconstruction of κ. "
                "Add kappa or a quadratic estimator to tracers.use, or choose other weights."
            )


def load_config(path: Path | None) -> Config:
    """The configuration in ``path``, or the paper's set-up. Its ``validation`` is left out."""
    if path is None:
        return Config()
    with blaming(path):
        return validated(
            Config,
            {k: v for k, v in read_yaml(path).items() if k != "validation"},
            folder=path.parent,
        )
