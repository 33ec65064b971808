"""What a site file allows but cannot mean: unreal ratings, idle keys, and data that misfits."""

from collections.abc import Callable, Iterator, Mapping

from voltbid.data.assembly import Entry
from voltbid.data.history import REAL_TIME_RESERVE, History
from voltbid.data.outages import ENERGY_SERIES, POWER_SERIES, UNLIMITED
from voltbid.data.readers.misreads import Found, misread
from voltbid.data.readers.reading import Reading
from voltbid.data.series import Series
from voltbid.errors import InputError
from voltbid.intervals import HOUR_S, MINUTE_S
from voltbid.market.fitting import round_mw
from voltbid.market.rules import MarketRules
from voltbid.market.stages import DAY_AHEAD, ENERGY
from voltbid.settings import suggest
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
            yield misread("rating", place, problem, _KILO)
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
    lacking = ((*each, False) for each in _lacking_data(site, readings))
    # A limit in kW is refused, since bids would pass one that the owner relies on.
    loose = ((key, why, _IN_MW, is_in_kw) for key, why, is_in_kw in _never_binding(site))
    for key, why, cure, is_certain in (*lacking, *loose):
        problem = f"{key} has no effect, since {why}"
        yield misread("no-effect", str(site.path), problem, cure, is_certain)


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


def check_site_series(
    site: Site, series: Mapping[str, Series], warn: Callable[[str], None]
) -> None:
    """Refuse a negative availability, fee or auxiliary load, and question a share given for MW."""
    for name, each in series.items():
        is_positive = name.startswith((POWER_SERIES, ENERGY_SERIES, "fee:", "auxiliary:"))
        if is_positive and (first := each.first_of(each.values < 0)):
            raise InputError(
                f"{each.origin}: the value at {first[1]} is negative. Availability, fees and "
                "auxiliary load are all written as positive numbers."
            )
    for resource in (each for each in site.storages_and_plants if each.power_mw > 2):
        for prefix in (POWER_SERIES, ENERGY_SERIES):
            given = series.get(prefix + resource.name)
            if given and 0 < given.values[given.values < UNLIMITED].max() <= 1:
                warn(
                    f"{given.origin}: no value is above 1. If these are shares of "
                    f"{resource.name}'s rating, turn them into MW or MWh with scale."
                )


def check_reserve_names(site: Site, rules: MarketRules, history: History) -> None:
    """Refuse reserve settings and data that name no product or auction, or that are not shares."""
    products = [product.name for product in rules.reserve_products]
    named = dict.fromkeys(site.reserves.deployment, f"{site.path} [reserves] deployment")
    named |= dict.fromkeys(site.reserves.max_mw, f"{site.path} [reserves] max_mw")
    if site.data.real_time_reserve_prices and not any(s.reserves for s in rules.real_times):
        raise InputError(
            f"{site.path}: market {site.market.name!r} awards no reserves in real time. Remove "
            "data.real_time_reserve_prices, or set co_optimised_from under [market]."
        )
    kinds = ("reserve:", REAL_TIME_RESERVE, "deployment:")
    for name in (name for kind in kinds for name in history.names(kind)):
        named[name.partition(":")[2]] = history[name].origin
    for name, place in named.items():
        if name not in products:
            raise InputError(
                f"{place}: market {site.market.name!r} has no reserve product {name!r}. "
                f"{suggest(name, products)} To add one, set reserve_products under [market]."
            )
    energy = [auction.name for auction in rules.all_auctions if ENERGY in auction.products]
    energy = [name for name in energy if name != DAY_AHEAD]
    for stage in rules.interims:
        energy.append(stage.name)
        if stage.price_series not in history or site.impact:
            raise InputError(
                f"{site.path}: stage {stage.name} needs a column of its name in "
                "data.intraday_prices, and cannot be simulated with an [impact]."
            )
    for name in (each.partition(":")[2] for each in history.names("intraday:")):
        if name not in energy:
            raise InputError(
                f"{history[f'intraday:{name}'].origin}: market {site.market.name!r} has no energy "
                f"auction {name!r}. {suggest(name, energy)}"
            )
    for series in (history[name] for name in history.names("deployment:")):
        if first := series.first_of((series.values < -1e-6) | (series.values > 1 + 1e-6)):
            raise InputError(
                f"{series.origin}: {first[0]:g} at {first[1]} is not a share of the award. "
                "Give values from 0 to 1, not percentages or MW."
            )
