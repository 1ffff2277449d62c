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

    @property
    def count(self) -> int:
        """The number of simulations to run."""
        default = {"simulations": 500, "calibrated": 20, "analytic": 0}[self.method]
        return default if self.simulations is None or not default else self.simulations

    @property
    def indices(self) -> range:
        """Their numbers; 0 is the data."""
        return range(1, self.count + 1)
