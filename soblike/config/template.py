"""The ``template`` section."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from soblike.config.lat import Multipole
from soblike.config.schema import MAX_SIMULATIONS, Assume, File, Section, word_or_file
from soblike.errors import InputError

MIN_TEMPLATE_SIMULATIONS = 4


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
