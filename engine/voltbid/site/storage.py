"""A ``[[storage]]`` table."""

import math
from functools import cached_property
from typing import Self

from pydantic import model_validator

from voltbid.settings import Settings
from voltbid.site.fields import Efficiency, Fraction, Name, NonNegative, Positive


class Storage(Settings):
    """One store of energy. Ratings and costs are measured on its grid side."""

    name: Name
    power_mw: Positive
    """Rating in both directions, unless one of the next two is set."""
    charge_power_mw: Positive | None = None
    discharge_power_mw: Positive | None = None
    energy_mwh: Positive
    charge_efficiency: Efficiency
    discharge_efficiency: Efficiency
    wear_cost: NonNegative = 0.0
    """Per MWh discharged."""
    charge_cost: NonNegative = 0.0
    """Per MWh charged."""
    min_soc: Fraction = 0.0
    max_soc: Fraction = 1.0
    initial_soc: Fraction | None = None
    """Defaults to ``min_soc``."""
    self_discharge_per_day: Fraction = 0.0
    """Share of the energy above ``min_soc`` that is lost in 24 hours."""
    max_daily_cycles: Positive | None = None
    """Energy drawn from the store in a market day, in multiples of its usable energy."""
    export_limit_mw: NonNegative | None = None
    """This storage's own access to the grid. Power beyond it can only go to another storage."""
    import_limit_mw: NonNegative | None = None

    @model_validator(mode="after")
    def _leave_room(self) -> Self:
        if self.min_soc >= self.max_soc:
            raise ValueError("min_soc must be below max_soc.")
        return self

    @cached_property
    def max_charge_mw(self) -> float:
        return self.charge_power_mw or self.power_mw

    @cached_property
    def max_discharge_mw(self) -> float:
        return self.discharge_power_mw or self.power_mw

    @cached_property
    def grid_range_mw(self) -> tuple[float, float]:
        """The lowest and highest output that can be traded."""
        import_mw = math.inf if self.import_limit_mw is None else self.import_limit_mw
        export_mw = math.inf if self.export_limit_mw is None else self.export_limit_mw
        return -min(self.max_charge_mw, import_mw), min(self.max_discharge_mw, export_mw)

    @cached_property
    def has_grid_limit(self) -> bool:
        return self.grid_range_mw != (-self.max_charge_mw, self.max_discharge_mw)

    @cached_property
    def min_soc_mwh(self) -> float:
        return self.min_soc * self.energy_mwh

    @cached_property
    def max_soc_mwh(self) -> float:
        return self.max_soc * self.energy_mwh

    @cached_property
    def usable_mwh(self) -> float:
        return self.max_soc_mwh - self.min_soc_mwh

    @cached_property
    def initial_soc_mwh(self) -> float:
        return self.min_soc_mwh if self.initial_soc is None else self.initial_soc * self.energy_mwh

    @cached_property
    def daily_discharge_mwh(self) -> float:
        """The cycle limit as energy on the grid side; infinite when there is none."""
        if self.max_daily_cycles is None:
            return math.inf
        return self.max_daily_cycles * self.usable_mwh * self.discharge_efficiency

    def retention(self, hours: float) -> float:
        """Share of the usable charge that self-discharge leaves after ``hours``."""
        return float((1 - self.self_discharge_per_day) ** (hours / 24))

    def replace(self, **changes: object) -> Self:
        """A validated copy. Unlike ``model_copy``, it recomputes the derived figures."""
        return self.model_validate(self.model_dump() | changes)
