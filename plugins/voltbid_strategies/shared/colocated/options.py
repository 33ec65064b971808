"""The options of the dynamic program, which both strategies have."""

from typing import Annotated

import numpy as np
from pydantic import Field

from voltbid import Floats, Fraction, Settings
from voltbid_strategies.shared.colocated.rewards import Periods
from voltbid_strategies.shared.colocated.values import DynamicProgram


class ProgramOptions(Settings):
    soc_steps: int = Field(default=100, ge=4, le=2000)
    """The number of steps in the grid of charge."""
    horizon_days: int = Field(default=2, ge=1, le=31)
    """How many days to plan. The days after the first are taken to repeat it."""
    end_value: Annotated[float, Field(strict=True)] = 0.0
    """The worth of each MWh that is still stored at the end of the horizon."""
    end_soc: Fraction | None = None
    """The charge to end each day with, in place of a longer horizon."""
    replan_hours: int = Field(default=4, ge=1, le=25)
    """How often the value of charge is computed again from the latest readings."""

    def prepared(
        self, program: DynamicProgram, day: Periods, hours: float, soc_mwh: float
    ) -> tuple[DynamicProgram, Floats]:
        """``program`` with the cost of its cycle limit, and the value of charge after ``day``."""
        end_values = self._end_values(program, day, hours)
        program = program.within_cycle_limit(day, hours, soc_mwh, end_values)
        return program, self._end_values(program, day, hours) if program.cycle_cost else end_values

    def _end_values(self, program: DynamicProgram, day: Periods, hours: float) -> Floats:
        if self.end_soc is not None:
            away_mwh = np.abs(program.grid_mwh - self.end_soc * program.storage.energy_mwh)
            return -shortfall_cost(day) * away_mwh
        values = self.end_value * program.grid_mwh
        for _ in range(self.horizon_days - 1):
            values = program.values(day.with_availability(None), hours, values)[0]
        return values


def shortfall_cost(day: Periods) -> float:
    """Per MWh away from a charge that must be held: well above any price that is expected."""
    return 3 * (float(np.abs(day.prices).max()) + 100)
