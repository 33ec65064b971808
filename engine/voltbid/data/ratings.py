"""Ratings that a site file allows, but that no real storage has."""

from collections.abc import Iterator

from voltbid.data.readers.misreads import Found, Misread
from voltbid.intervals import HOUR_S, MINUTE_S
from voltbid.market.fitting import round_mw
from voltbid.market.rules import MarketRules
from voltbid.site.model import Site
from voltbid.site.storage import Storage
from voltbid.tables.findings import DataFinding

# From a flywheel to a seasonal store. A factor of 1,000 takes any battery outside.
_SHORTEST_HOURS, _LONGEST_HOURS = 0.05, 240
_LARGEST_MW = 5000
_LEAST_ROUND_TRIP = 0.25
_LEAST_BID_SHARE = 0.9
_KILO = "Ratings are in MW and MWh: divide kW and kWh by 1000."


def rating_findings(site: Site, rules: MarketRules) -> Iterator[Found]:
    for storage in site.storage_as_built:
        place = f"{site.path}, storage {storage.name}"
        if (mw := max(storage.max_charge_mw, storage.max_discharge_mw)) > _LARGEST_MW:
            problem = f"{mw:,g} MW is more than any storage that has been built"
            yield Misread(DataFinding("rating", place, problem, _KILO))
        yield from (DataFinding("rating", place, *each) for each in _oddities(storage, rules))
    ratings = {each.name: max(each.max_charge_mw, each.max_discharge_mw) for each in site.storage}
    for name, mw in (ratings | {plant.name: plant.power_mw for plant in site.renewable}).items():
        if (bid_mw := round_mw(mw, rules.mw_decimals)) < _LEAST_BID_SHARE * mw:
            yield DataFinding(
                "bid-step",
                f"{site.path}, {name}",
                f"the market takes steps of {10.0**-rules.mw_decimals:g} MW, so only {bid_mw:g} of "
                f"its {mw:g} MW ({bid_mw / mw:.0%}) can be bid",
                "Bid it with others as one resource, or raise mw_decimals under [market] to see "
                "what it would earn then.",
            )


def duration_text(hours: float) -> str:
    """A storage's duration in the unit that suits it."""
    if hours >= _SHORTEST_HOURS:
        return f"{hours:,.4g} hours" if hours < 1000 else f"{hours:,.0f} hours"
    seconds = hours * HOUR_S
    return f"{seconds:.2g} seconds" if seconds < MINUTE_S else f"{seconds / MINUTE_S:.2g} minutes"


def _oddities(storage: Storage, rules: MarketRules) -> Iterator[tuple[str, str]]:
    mw = max(storage.max_charge_mw, storage.max_discharge_mw)
    if not _SHORTEST_HOURS <= (hours := storage.energy_mwh / mw) <= _LONGEST_HOURS:
        yield f"{storage.energy_mwh:,g} MWh at {mw:,g} MW last {duration_text(hours)}", _KILO
    round_trip = storage.charge_efficiency * storage.discharge_efficiency
    if round_trip < _LEAST_ROUND_TRIP:
        yield (
            f"a round trip keeps {round_trip:.1%} of the energy",
            "An efficiency is the share that is kept, not the loss: write 0.92, not 0.08.",
        )
    if storage.wear_cost + storage.charge_cost > rules.price_cap - min(rules.price_floor, 0):
        yield (
            "wear_cost and charge_cost are more than any spread that the market allows",
            "Give them per MWh, not per cycle or for the whole storage.",
        )
    if storage.auxiliary_mw > mw:
        yield f"auxiliary_mw = {storage.auxiliary_mw:g} is more than its whole power", _KILO
