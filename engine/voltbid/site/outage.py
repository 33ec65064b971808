"""The ``[[outage]]`` and ``[[availability]]`` tables: when a resource is out or derated."""

from datetime import date, datetime
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from voltbid.settings import Settings
from voltbid.site.data_source import DataSource
from voltbid.site.fields import Name, NonNegative


def _date_and_time(value: Any) -> datetime:
    if isinstance(value, str):
        for kind in (date, datetime):
            try:
                value = kind.fromisoformat(value.strip())
                break
            except ValueError:
                continue
    if isinstance(value, datetime):
        if not 1970 < value.year < 9000:
            raise ValueError("the year is out of range. Correct it.")
        return value
    if isinstance(value, date):
        raise ValueError(f"a day alone could mean its start or its end. Write {value}T00:00:00.")
    raise ValueError("write a date and a time, such as 2025-06-30T14:00:00.")


Moment = Annotated[datetime, BeforeValidator(_date_and_time)]
"""Without an offset, it is on the market's clock."""


class Outage(Settings):
    """A time when a storage or plant is out of service or, given what is left of it, derated."""

    resource: Name
    """The name of a storage or plant."""
    start: Moment
    """When it starts. A time without an offset is on the market's clock."""
    end: Moment
    """When it ends."""
    forced: bool = Field(default=False, strict=True)
    """If it is true, nobody knows of the outage until it starts.

    Otherwise it is known from the beginning.
    """
    announced: Moment | None = None
    """When it became known, where that is neither the beginning nor its start."""
    power_mw: NonNegative | None = None
    """The power that is left, in both directions."""
    charge_power_mw: NonNegative | None = None
    """The charging power that is left of a storage, where it differs from ``power_mw``."""
    discharge_power_mw: NonNegative | None = None
    """The discharging power that is left of a storage, where it differs from ``power_mw``."""
    energy_mwh: NonNegative | None = None
    """The capacity that is left of a storage."""


class AvailabilitySeries(Settings):
    """Files that give what is left of a storage or plant in each interval."""

    resource: Name
    """The name of a storage or plant."""
    power_mw: DataSource | None = None
    """The power that is left in each interval."""
    energy_mwh: DataSource | None = None
    """The capacity that is left in each interval."""
    forced: bool = Field(default=False, strict=True)
    """If it is true, each value becomes known only when its interval starts."""

    @model_validator(mode="after")
    def _name_a_file(self) -> Self:
        if not (self.power_mw or self.energy_mwh):
            raise ValueError("name a file under power_mw, energy_mwh or both.")
        return self
