"""Keys of a site file that are valid, but that change nothing on this site."""

from collections.abc import Iterator, Mapping
from itertools import starmap

from voltbid.data.assembly import Entry
from voltbid.data.readers.misreads import Found, Misread
from voltbid.data.readers.reading import Reading
from voltbid.site.model import Site
from voltbid.site.storage import Storage
from voltbid.tables.findings import DataFinding
from voltbid.tables.text import name_key

# A limit may well lie above the rating. This far above, it is in kW.
_FAR_ABOVE = 50
_IN_MW = "Give it in MW or MWh, not kW or kWh, or remove it."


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
