"""Europe's bidding zones by their many names, and the publishers of tables of their prices."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath

from voltbid import InputError
from voltbid.data import (
    Document,
    Layout,
    Reading,
    Table,
    TableOptions,
    TableReader,
    Wanted,
    report_finding,
)

_OTHER_NAMES = {
    "AT": "10YAT-APG------L; Austria; Österreich",
    "BE": "10YBE----------2; Belgium; Belgien",
    "BG": "10YCA-BULGARIA-R; Bulgaria",
    "CH": "10YCH-SWISSGRIDZ; Switzerland; Schweiz",
    "CZ": "10YCZ-CEPS-----N; Czech Republic; Tschechien",
    "DE-AT-LU": "10Y1001A1001A63L; Germany/Austria/Luxembourg; Deutschland/Österreich/Luxemburg",
    "DE-LU": "10Y1001A1001A82H; Germany/Luxembourg; Deutschland/Luxemburg; DE; GER; Germany",
    "DK1": "10YDK-1--------W; Denmark 1; Dänemark 1",
    "DK2": "10YDK-2--------M; Denmark 2; Dänemark 2",
    "EE": "10Y1001A1001A39I; Estonia",
    "ES": "10YES-REE------0; Spain",
    "FI": "10YFI-1--------U; Finland",
    "FR": "10YFR-RTE------C; France; Frankreich",
    "GB": "10YGB----------A; Great Britain",
    "GR": "10YGR-HTSO-----Y; Greece",
    "HR": "10YHR-HEP------M; Croatia",
    "HU": "10YHU-MAVIR----U; Hungary; Ungarn",
    "IE-SEM": "10Y1001A1001A59C; Ireland",
    "IT-CALA": "10Y1001C--00096J; IT-Calabria",
    "IT-CNOR": "10Y1001A1001A70O; IT-Centre-North",
    "IT-CSUD": "10Y1001A1001A71M; IT-Centre-South",
    "IT-NORD": "10Y1001A1001A73I; IT-North; Northern Italy; Italy (North); Italien (Nord)",
    "IT-SARD": "10Y1001A1001A74G; IT-Sardinia",
    "IT-SICI": "10Y1001A1001A75E; IT-Sicily",
    "IT-SUD": "10Y1001A1001A788; IT-South",
    "LT": "10YLT-1001A0008Q; Lithuania",
    "LV": "10YLV-1001A00074; Latvia",
    "NL": "10YNL----------L; Netherlands; Niederlande",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T; Norway 2; Norwegen 2",
    "NO3": "10YNO-3--------J",
    "NO4": "10YNO-4--------9",
    "NO5": "10Y1001A1001A48H",
    "PL": "10YPL-AREA-----S; Poland; Polen",
    "PT": "10YPT-REN------W; Portugal",
    "RO": "10YRO-TEL------P; Romania",
    "RS": "10YCS-SERBIATSOV; Serbia",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J; Sweden 4; Schweden 4",
    "SI": "10YSI-ELES-----O; Slovenia; Slowenien",
    "SK": "10YSK-SEPS-----K; Slovakia",
}


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


_ZONES = {
    _key(name): zone for zone, names in _OTHER_NAMES.items() for name in (zone, *names.split(";"))
}


def bidding_zone(name: str) -> str | None:
    """The short name of a zone, given any of its names, with or without ENTSO-E's ``BZN|``."""
    return _ZONES.get(_key(name.rpartition("|")[2]))


def eic_code(zone: str) -> str:
    return _OTHER_NAMES[zone].split(";")[0]


class EuropeanReader(TableReader):
    def location_name(self, text: str) -> str:
        return bidding_zone(text) or text.rpartition("|")[2]


_NORD_POOL = Layout(
    name="Nord Pool prices",
    time=("deliveryStart",),
    end=("deliveryEnd",),
    day_first=True,
    price=("price",),
    locations=("deliveryArea",),
    auction=("market",),
    marks=("deliveryArea",),
)
_NORD_POOL_BY_AREA = replace(
    _NORD_POOL,
    price=(),
    series_named=r"entryPerArea\.(.+)|(\S+) \[?Price ?[(\uff08][A-Z]{3}.*",
    series_are_locations=True,
    marks=(),
)
_PRELIMINARY = re.compile(r'"(?:state|status)"\s*:\s*"Preliminary"', re.IGNORECASE)
_ENERGY_CHARTS = Layout(
    name="Energy-Charts prices", time=("unix_seconds",), price=("price",), stage="day-ahead"
)
_ENERGY_CHARTS_BY_AREA = replace(
    _ENERGY_CHARTS,
    time=("Datum", "Date"),
    price=(),
    series_named=r"Day.Ahead Au[ck]tion \(([^)]+)\).*",
    series_are_locations=True,
)


class NordpoolReader(EuropeanReader):
    """Nord Pool's auction prices, from its market data API and its data portal."""

    layouts = (_NORD_POOL, _NORD_POOL_BY_AREA)

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        layout = super().layout_of(table, options)
        is_local = "CET" in (table.find(*_NORD_POOL.time) or "").upper()
        return replace(layout, zone="Europe/Oslo") if layout and is_local else layout

    def read(self, document: Document, wanted: Wanted, options: TableOptions) -> Iterator[Reading]:
        if _PRELIMINARY.search(document.text):
            problem = "Nord Pool marks prices in it as preliminary"
            report_finding("preliminary", document.place, problem, "Download it again later.")
        return super().read(document, wanted, options)


class EnergyChartsReader(EuropeanReader):
    """Day-ahead prices from Energy-Charts: its charts' CSV exports, and its API's JSON."""

    layouts = (_ENERGY_CHARTS, _ENERGY_CHARTS_BY_AREA)


_EPEX = Layout(
    name="EPEX SPOT auction prices",
    time=("Delivery day", "Delivery date", "Date"),
    clock=("start",),
    repeated=("repeated",),
    zone="Europe/Berlin",
    day_first=True,
    price=("price", "ida1", "ida2", "ida3"),
    auction=("auction",),
)
# Hour 3B is the repeated hour. Q counts the hour's quarters, or its halves if there are two.
_EPEX_PERIOD = re.compile(r"hour[ _]?(\d\d?)([AB]?)(?:[ _]?Q([1-4]))?", re.IGNORECASE)


class EpexReader(EuropeanReader):
    """EPEX SPOT's auction prices: a row for each day, and a column for each hour or part of one."""

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        periods = _epex_periods(table)
        is_marked = any(found[2] or found[3] for found in periods.values())
        if not (is_marked and table.find(*_EPEX.time)):
            return None
        title = " ".join(table.titles)
        zones = [zone for part in title.split(" - ") if (zone := bidding_zone(part))]
        currency = re.search(r"Currency: ?([A-Z]{3})", title)
        return replace(
            _EPEX,
            minutes=_epex_minutes(periods),
            only_location=zones[0] if zones else None,
            currency=currency[1] if currency else "",
        )

    def prepared(self, table: Table) -> Table:
        if any(re.search(r": ?Volumes?\b", title) for title in table.titles):
            raise InputError(f"{table.place} holds an auction's volumes. Give its file of prices.")
        periods = _epex_periods(table)
        minutes = _epex_minutes(periods)
        starts = {
            name: f"{int(found[1]) - 1}:{(int(found[3] or 1) - 1) * minutes:02}"
            for name, found in periods.items()
        }
        named = " ".join([*table.titles, PurePath(table.place).name]).lower()
        ida = "".join(re.findall(r"(?<![a-z])ida[123]", named)[:1])
        auction = ida or ("intraday" if "intraday" in named else "day-ahead")
        table = table.melted([*periods], "period", ida or "price")
        table = table.relabelled("auction", ("period",), lambda _: auction)
        table = table.relabelled("start", ("period",), starts.__getitem__)
        return table.relabelled("repeated", ("period",), lambda name: str("B" in name.upper()))


def _epex_periods(table: Table) -> dict[str, re.Match[str]]:
    """The columns of the finest periods, since any others only average them."""
    periods = {name: found for name in table.names if (found := _EPEX_PERIOD.fullmatch(name))}
    return {name: found for name, found in periods.items() if found[3]} or periods


def _epex_minutes(periods: dict[str, re.Match[str]]) -> int:
    return 60 // max(int(found[3] or 1) for found in periods.values())


_ENERGINET = Layout(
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

    layouts = (_ENERGINET, replace(_ENERGINET, time=("HourDK", "TimeDK"), zone="Europe/Copenhagen"))


_SMARD_GERMAN = Layout(
    name="SMARD, German", time=("Datum von",), end=("Datum bis",), zone="Europe/Berlin", decimal=","
)
_SMARD_ENGLISH = replace(
    _SMARD_GERMAN, name="SMARD, English", time=("Start date",), end=("End date",), decimal="."
)
_VALUE_HEADER = re.compile(r"(.*?) *\[[^\]]*MW[^\]]*\](.*)", re.IGNORECASE)
_RESOLUTION = re.compile("resolution|aufl", re.IGNORECASE)


class SmardReader(EuropeanReader):
    """SMARD's prices, a column for each bidding zone, and its other series."""

    layouts = (
        _SMARD_GERMAN,
        _SMARD_ENGLISH,
        replace(_SMARD_GERMAN, time=("Datum",), clock=("Anfang", "Uhrzeit"), end=("Ende",)),
        replace(_SMARD_ENGLISH, time=("Date",), clock=("Start", "Time of day"), end=("End",)),
    )

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        layout = super().layout_of(table, options)
        headers = [found for name in table.names if (found := _VALUE_HEADER.fullmatch(name))]
        has_zones = any(bidding_zone(found[1]) for found in headers)
        if not (layout and (has_zones or any(_RESOLUTION.search(h[2]) for h in headers))):
            return None
        names = [self.location_name(found[1]) for found in headers]
        series = {
            name if names.count(name) == 1 else found[0]: (found[0], found[1])
            for name, found in zip(names, headers, strict=True)
        }
        return replace(layout, series=series, series_are_locations=has_zones)
