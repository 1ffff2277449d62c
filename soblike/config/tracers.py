"""The ``tracers`` section: the estimators and external tracers of κ."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from soblike.config.lat import Multipole
from soblike.config.schema import (
    Assume,
    File,
    NonNegative,
    Positive,
    Section,
    as_list,
)
from soblike.errors import InputError, suggestion
from soblike.lensing.normalisation import ESTIMATORS
from soblike.lensing.tracer_model import MAX_REDSHIFT, CIBModel, GalaxyModel

READY_KAPPA = "kappa"
_JOINABLE = ("TT", "EE", "EE EB", "TT TE EE", "TT TE EE EB")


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
    estimator: Literal["separate", "gmv"] = "separate"

    @property
    def external_names(self) -> list[str]:
        """The tracers that have spectra: those of the file, or else the built-in ones."""
        if self.spectra is not None:
            return self.names or list(self.maps)
        return ["cib", *GalaxyModel(edges=self.galaxies.edges).names]

    def selected(self, *, has_maps: bool) -> tuple[list[str], list[str]]:
        """The quadratic estimators and the other tracers in use."""
        external = list(self.maps) if has_maps else self.external_names
        if self.kappa is not None:
            external = [READY_KAPPA, *external]
        if self.use is None:
            return [] if self.kappa else list(ESTIMATORS), external
        galaxies = [name for name in external if name.startswith("gal")]
        choices = [*ESTIMATORS, *external] + (["galaxies"] if galaxies else [])
        for name in self.use:
            if name not in choices:
                raise InputError(f"tracers.use: there is no '{name}'. {suggestion(name, choices)}")
        used = self.use + (galaxies if "galaxies" in self.use else [])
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
        named = [name for name in ESTIMATORS if name in (self.use or ESTIMATORS)]
        if self.estimator == "gmv" and named and " ".join(named) not in _JOINABLE:
            raise InputError(
                "gmv takes every pair of the fields that it is given. Let use name one of these "
                f"sets: {'; '.join(_JOINABLE)}."
            )
        return self
