"""Energinet's Energi Data Service, as CSV, workbook or JSON."""

from dataclasses import replace

from voltbid.data import Layout
from voltbid_adapters.readers.bidding_zones import EuropeanReader

_IN_UTC = Layout(
    name="Energinet prices",
    time=("HourUTC", "TimeUTC"),
    # The imbalance data set also has the spot price, so its own comes first.
    price=tuple(
        f"{kind}Price{currency}"
        for kind in ("Imbalance", "DayAhead", "Spot")
        for currency in ("EUR", "DKK")
    ),
    locations=("PriceArea",),
)


class EnerginetReader(EuropeanReader):
    """Energinet's day-ahead and imbalance prices, in euros unless `column` names the other."""

    layouts = (_IN_UTC, replace(_IN_UTC, time=("HourDK", "TimeDK"), zone="Europe/Copenhagen"))
