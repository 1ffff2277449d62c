"""The ``covariance`` section."""

from typing import Annotated, Literal

from pydantic import Field

from soblike.config.schema import MAX_SIMULATIONS, Section


class Covariance(Section):
    method: Literal["simulations", "calibrated", "analytic"] = "simulations"
    simulations: Annotated[int, Field(ge=0, le=MAX_SIMULATIONS)] | None = None
    neighbours: Annotated[int, Field(ge=0)] = 2
    fit_foregrounds: bool | None = None
    lensing_amplitude: Annotated[float, Field(gt=0, le=4)] = 1.0
