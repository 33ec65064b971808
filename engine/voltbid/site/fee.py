"""A ``[[fee]]`` table: a charge on energy that crosses the site's meter."""

from typing import Literal, Self

from pydantic import Field, model_validator

from voltbid.settings import Settings
from voltbid.site.data_source import DataSource
from voltbid.site.fields import ClockTime, Name, NonNegative


class Fee(Settings):
    """Money per MWh: one figure, one for each time of day, or a series."""

    name: Name
    """The name of the fee. Its cash flow in the ledger is ``fee NAME``."""
    direction: Literal["import", "export", "both"]
    """The flow at the meter on which it is charged."""
    per_mwh: NonNegative | None = None
    """One rate for all times."""
    by_time: dict[ClockTime, NonNegative] | None = Field(default=None, min_length=1)
    """Or, each rate under the local time from which it applies. The last runs on past midnight."""
    series: DataSource | None = None
    """Or, a data entry of rates. It counts as known from the beginning, as a tariff is."""

    @model_validator(mode="after")
    def _take_one_form(self) -> Self:
        if [self.per_mwh, self.by_time, self.series].count(None) != 2:
            raise ValueError("give exactly one of per_mwh, by_time and series.")
        return self
