"""A ``[[storage]]`` table."""

import math
from functools import cached_property
from typing import Any, Self

from pydantic import model_validator

from voltbid.settings import Settings
from voltbid.site.data_source import DataSource
from voltbid.site.fields import Efficiency, Fraction, Name, NonNegative, Positive
from voltbid.site.lifetime import Ageing, Budget


class Taper(Settings):
    """Power that falls in a straight line as a storage nears full, or empty."""

    from_soc: Fraction
    """The state of charge at which it starts to fall."""
    end_share: Fraction
    """The share of the power that is left when the storage is quite full, or quite empty."""
    from_mw: Positive | None = None
    """The power at ``from_soc``. Defaults to the rating in that direction."""


class Storage(Settings):
    """One store of energy. Ratings and costs are measured on its grid side."""

    name: Name
    """The storage's name in bid files and in the ledger."""
    power_mw: Positive
    """The rating for both charging and discharging."""
    charge_power_mw: Positive | None = None
    """The rating for charging, where it differs from ``power_mw``."""
    discharge_power_mw: Positive | None = None
    """The rating for discharging, where it differs from ``power_mw``."""
    energy_mwh: Positive
    """The energy that the store can hold, before the loss in discharging it."""
    charge_efficiency: Efficiency
    """The share of the energy from the grid that reaches the store.

    A round trip of 85% is about 0.92 each way.
    """
    discharge_efficiency: Efficiency
    """The share of the energy from the store that reaches the grid."""
    wear_cost: NonNegative = 0.0
    """The cost that is counted for each MWh discharged."""
    charge_cost: NonNegative = 0.0
    """The cost that is counted for each MWh charged, beside its price."""
    min_soc: Fraction = 0.0
    """The least charge, as a fraction of ``energy_mwh``."""
    max_soc: Fraction = 1.0
    """The most charge, as a fraction of ``energy_mwh``."""
    initial_soc: Fraction | None = None
    """The charge at the start, as a fraction of ``energy_mwh``.

    By default, ``min_soc``. It may lie outside the limits.
    """
    self_discharge_per_day: Fraction = 0.0
    """The share of the energy above ``min_soc`` that is lost in 24 hours."""
    max_daily_cycles: Positive | None = None
    """The most that may be drawn from the store in a market day, in multiples of usable energy."""
    export_limit_mw: NonNegative | None = None
    """The most that this storage may give to the grid.

    Power beyond it can only go to another storage.
    """
    import_limit_mw: NonNegative | None = None
    """The most that this storage may take from the grid.

    Power beyond it can only come from another storage.
    """
    charge_taper: Taper | None = None
    """How the charging power falls as the storage nears full."""
    discharge_taper: Taper | None = None
    """How the discharging power falls as the storage nears empty."""
    auxiliary_mw: NonNegative = 0.0
    """A constant load for cooling and controls, which is fed through a meter of its own."""
    auxiliary_series: DataSource | None = None
    """Measured auxiliary load in MW, on top of ``auxiliary_mw``."""
    ageing: Ageing | None = None
    """How the storage loses capacity. Without it, the capacity stays the same."""
    budget: Budget | None = None
    """The most that it may discharge in a year."""

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.min_soc >= self.max_soc:
            raise ValueError("min_soc must be below max_soc.")
        # A copy with a lower rating must still taper along the same line.
        for key, end_soc, rating_mw in (
            ("charge_taper", 1, self.max_charge_mw),
            ("discharge_taper", 0, self.max_discharge_mw),
        ):
            if (taper := getattr(self, key)) and taper.from_soc == end_soc:
                raise ValueError(f"{key}.from_soc is where it ends. Give where it starts.")
            if taper and taper.from_mw is None:
                object.__setattr__(self, key, taper.model_copy(update={"from_mw": rating_mw}))
        return self

    @cached_property
    def taper_lines(self) -> dict[int, tuple[float, float]]:
        """Each taper's most power as a line: its MW at no charge, and its MW per MWh stored.

        The key is the sign of the output: -1 for charging, and 1 for discharging.
        """
        lines = {}
        for sign, taper, end_soc in ((-1, self.charge_taper, 1), (1, self.discharge_taper, 0)):
            if taper and taper.from_mw:
                fall_mw = taper.from_mw * (1 - taper.end_share)
                slope = fall_mw / ((taper.from_soc - end_soc) * self.energy_mwh)
                lines[sign] = taper.from_mw - slope * taper.from_soc * self.energy_mwh, slope
        return lines

    @cached_property
    def max_charge_mw(self) -> float:
        """The rating for charging, as a positive number."""
        return self.charge_power_mw or self.power_mw

    @cached_property
    def max_discharge_mw(self) -> float:
        """The rating for discharging."""
        return self.discharge_power_mw or self.power_mw

    @cached_property
    def grid_range_mw(self) -> tuple[float, float]:
        """The lowest and highest output that can be traded."""
        import_mw = math.inf if self.import_limit_mw is None else self.import_limit_mw
        export_mw = math.inf if self.export_limit_mw is None else self.export_limit_mw
        return -min(self.max_charge_mw, import_mw), min(self.max_discharge_mw, export_mw)

    @cached_property
    def has_grid_limit(self) -> bool:
        """Whether its own access to the grid is less than its rating."""
        return self.grid_range_mw != (-self.max_charge_mw, self.max_discharge_mw)

    @cached_property
    def min_soc_mwh(self) -> float:
        """The least charge."""
        return self.min_soc * self.energy_mwh

    @cached_property
    def max_soc_mwh(self) -> float:
        """The most charge."""
        return self.max_soc * self.energy_mwh

    @cached_property
    def usable_mwh(self) -> float:
        """The energy between the least and the most charge."""
        return self.max_soc_mwh - self.min_soc_mwh

    @cached_property
    def initial_soc_mwh(self) -> float:
        """The charge at the start."""
        return self.min_soc_mwh if self.initial_soc is None else self.initial_soc * self.energy_mwh

    @cached_property
    def daily_discharge_mwh(self) -> float:
        """The cycle limit as energy on the grid side; infinite when there is none."""
        if self.max_daily_cycles is None:
            return math.inf
        return self.max_daily_cycles * self.usable_mwh * self.discharge_efficiency

    @cached_property
    def yearly_discharge_mwh(self) -> float:
        """The yearly budget as energy on the grid side; infinite when there is none."""
        if self.budget is None:
            return math.inf
        cycle_mwh = self.usable_mwh * self.discharge_efficiency
        return self.budget.amount * (cycle_mwh if self.budget.cycles else 1.0)

    def running_cost(self, mw: Any) -> Any:
        """The wear or charge cost of an hour at ``mw``, which is a number or an array."""
        return self.wear_cost * mw * (mw > 0) - self.charge_cost * mw * (mw < 0)

    def retention(self, hours: float) -> float:
        """Share of the usable charge that self-discharge leaves after ``hours``."""
        return float((1 - self.self_discharge_per_day) ** (hours / 24))

    def replace(self, **changes: object) -> Self:
        """A validated copy. Unlike ``model_copy``, it recomputes the derived figures."""
        return self.model_validate({k: getattr(self, k) for k in type(self).model_fields} | changes)

    def scaled(self, factor: float) -> Self:
        """A copy with ``factor`` times the power and the energy. Its grid limits stay the same."""
        sizes = ("power_mw", "charge_power_mw", "discharge_power_mw", "energy_mwh")
        changes = {key: size * factor for key in sizes if (size := getattr(self, key))}
        for key in ("charge_taper", "discharge_taper"):
            if taper := getattr(self, key):
                changes[key] = taper.model_copy(update={"from_mw": taper.from_mw * factor})
        if self.budget and self.budget.throughput_mwh:
            amounts = self.budget.model_dump(include={"throughput_mwh", "spent"}, exclude_none=True)
            changes["budget"] = self.budget.model_copy(
                update={key: mwh * factor for key, mwh in amounts.items()}
            )
        return self.replace(**changes)
