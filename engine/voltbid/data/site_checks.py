"""What a site file allows but cannot mean: unreal ratings, and keys that do nothing."""

from collections.abc import Iterator, Mapping
from itertools import starmap

from voltbid.data.assembly import Entry
from voltbid.data.readers.misreads import Found, Misread
from voltbid.data.readers.reading import Reading
from voltbid.intervals import HOUR_S, MINUTE_S
from voltbid.market.fitting import round_mw
from voltbid.market.rules import MarketRules
from voltbid.site.model import Site
from voltbid.site.storage import Storage
from voltbid.tables.findings import DataFinding
from voltbid.tables.text import name_key

# From a flywheel to a seasonal store. A factor of 1,000 takes any battery outside.
_SHORTEST_HOURS, _LONGEST_HOURS = 0.05, 240
_LARGEST_MW = 5000
_LEAST_ROUND_TRIP = 0.25
_LEAST_BID_SHARE = 0.9
_KILO = "Ratings are in MW and MWh: divide kW and kWh by 1000."
# A limit may well lie above the rating. This far above, it is in kW.
_FAR_ABOVE = 50
_IN_MW = "Give it in MW or MWh, not kW or kWh, or remove it."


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


def idle_key_findings(site: Site, readings: Mapping[Entry, Reading]) -> Iterator[Found]:
    def finding(key: str, why: str, cure: str) -> DataFinding:
        return DataFinding("no-effect", str(site.path), f"{key} has no effect, since {why}", cure)

    yield from starmap(finding, _lacking_data(site, readings))
    for key, why, is_in_kw in _never_binding(site):
        # Bids would then pass a limit that the owner relies on.
        yield Misread(finding(key, why, _IN_MW)) if is_in_kw else finding(key, why, _IN_MW)


def _lacking_data(site: Site, readings: Mapping[Entry, Reading]) -> Iterator[tuple[str, str, str]]:
    data = site.data
    # A market that makes its own energy prices may make those of reserves too.
    if data.day_ahead_prices and not (data.reserve_prices or data.real_time_reserve_prices):
        for key, is_set in (
            ("reserves.max_mw", any(site.reserves.max_mw.values())),
            ("data.reserve_deployment", data.reserve_deployment),
        ):
            if is_set:
                yield key, "no reserves are sold without prices", "Add data.reserve_prices."
    for metered in (*site.renewable, *site.load):
        if metered.forecast_scale and not metered.forecast:
            yield f"forecast_scale of {metered.name}", "it has no forecast", "Add one."
    for entry, reading in readings.items():
        source, origin = getattr(data, f"{entry.name}_prices", None), reading.provenance
        # In a folder it tells `voltbid fetch` what to get, and in a wide table it names a column.
        if not (source and source.location and source.path.is_file()) or origin.location:
            continue
        if name_key(source.location) not in name_key(origin.column):
            why = f"{source.path.name} names no location"
            yield f"data.{entry.name}_prices.location", why, "Check that it is the right file."


def _never_binding(site: Site) -> Iterator[tuple[str, str, bool]]:
    ratings = {each.name: _ratings_of(each) for each in site.storage_as_built}
    largest_mw = max((each["power_mw"] for each in ratings.values()), default=float("inf"))
    for key in ("max_charge_mw", "max_discharge_mw"):
        if (mw := getattr(site.limits, key) or 0) >= _FAR_ABOVE * largest_mw:
            yield f"limits.{key} = {mw:g}", f"no storage has over {largest_mw:g} MW", True
    ratings |= {plant.name: {"power_mw": plant.power_mw} for plant in site.renewable}
    for number, outage in enumerate(site.outage, 1):
        for key, rating in ratings[outage.resource].items():
            if (left := getattr(outage, key) or 0) > rating:
                why = f"{outage.resource} has only {rating:g}"
                yield f"outage[{number}].{key} = {left:g}", why, left >= _FAR_ABOVE * rating


def _ratings_of(storage: Storage) -> dict[str, float]:
    mw = max(storage.max_charge_mw, storage.max_discharge_mw)
    powers = dict.fromkeys(("power_mw", "charge_power_mw", "discharge_power_mw"), mw)
    return powers | {"energy_mwh": storage.energy_mwh}
