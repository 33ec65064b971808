"""Publishers whose files need little but a description."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from voltbid.data import Document, Layout, Table, TableOptions, TableReader
from voltbid_adapters.readers.markup import elements, records_table, root_name

_SPP = Layout(
    name="SPP prices",
    # The local column, Interval, is an end too.
    time=("GMTIntervalEnd", "GMT Interval"),
    stamps="end",
    lone_minutes=5,
    zone="UTC",
    day_first=False,
    price=("LMP",),
    locations=("Settlement Location", "Settlement Location Name", "Pnode", "PNODE Name"),
)
_SPP_RESERVES = replace(
    _SPP,
    name="SPP reserve prices",
    price=(),
    series={
        "regulation_up": ("RegUP", "RegUpService"),
        "regulation_down": ("RegDN", "RegDNService"),
        "spin": ("Spin",),
        "supplemental": ("Supp",),
    },
    locations=("Reserve Zone",),
)
_ISONE = Layout(
    name="ISO New England hourly prices",
    time=("Date",),
    clock=("Hour Ending",),
    stamps="end",
    minutes=60,
    pads_short_day=True,
    zone="America/New_York",
    day_first=False,
    price=("Locational Marginal Price",),
    locations=("Location Name", "Location ID"),
    keep={"H": ["D"]},
    marks=("Location ID",),
)
# Where a publisher writes ISO or typed dates, any others are a spreadsheet's, in either order.
_ISONE_WORKBOOK = replace(
    _ISONE,
    clock=("Hr_End",),
    day_first=None,
    price=(),
    series={name: (name,) for name in ("DA_LMP", "RT_LMP")},
    marks=(),
)
_ISONE_SERVICE = Layout(
    name="ISO New England web service prices",
    time=("BeginDate",),
    price=("LmpTotal",),
    locations=("Location.$", "Location.@LocId"),
)
_ISONE_ZONES = ("ISO NE CA", "ME", "NH", "VT", "CT", "RI", "SEMA", "WCMA", "NEMA")
_AESO = Layout(
    name="AESO pool prices",
    time=("Date (HE)",),
    stamps="end",
    minutes=60,
    pads_short_day=True,
    zone="America/Edmonton",
    day_first=False,
    price=("Price ($)", "Actual Posted Pool Price"),
    stage="real-time",
)
_AESO_IN_UTC = Layout(
    name=_AESO.name,
    time=("Date_Begin_GMT",),
    minutes=60,
    day_first=False,
    price=("pool_price", "ACTUAL_POOL_PRICE"),
    stage="real-time",
)
# IESO keeps Eastern Standard Time all year.
_IESO = Layout(
    name="IESO hourly prices",
    time=("Date",),
    clock=("Hour",),
    stamps="end",
    minutes=60,
    zone="UTC-5",
    price=("HOEP",),
    stage="real-time",
    currency="CAD",
)
_IESO_DAY_AHEAD = replace(_IESO, price=("ZonalPrice",), clock=("PricingHour",), stage="day-ahead")
_IESO_DEMAND = replace(
    _IESO,
    name="IESO demand",
    price=(),
    stage=None,
    series={name: (name,) for name in ("Ontario Demand", "Market Demand")},
)
_PVGIS = Layout(name="PVGIS hourly series", time=("time",), minutes=60, zone="UTC")
_PVGIS_STAMP = re.compile(r"(\d{8}):(\d\d)\d\d")
_ELEXON = Layout(
    name="Elexon system prices",
    time=("Settlement Date",),
    period=("Settlement Period",),
    minutes=30,
    zone="Europe/London",
    day_first=True,
    # The two have been equal since November 2015.
    price=("System Sell Price", "SSP", "System Buy Price", "System Price"),
    stage="real-time",
    currency="GBP",
)
_ELEXON_INDEX = replace(
    _ELEXON,
    name="Elexon market index prices",
    price=("Market Index Price",),
    volume=("Market Index Volume", "Volume"),
    stage=None,
    auction=("Market Index Data Provider Id",),
)
_PROVIDER = ("dataProvider",)
_ELEXON_INSIGHTS_INDEX = replace(
    _ELEXON_INDEX, price=("Price",), auction=_PROVIDER, marks=_PROVIDER, day_first=None
)
_JEPX_AREAS = {
    "Hokkaido": "北海道",
    "Tohoku": "東北",
    "Tokyo": "東京",
    "Chubu": "中部",
    "Hokuriku": "北陸",
    "Kansai": "関西",
    "Chugoku": "中国",
    "Shikoku": "四国",
    "Kyushu": "九州",
}
_JEPX = Layout(
    name="JEPX spot prices",
    time=("受渡日", "年月日"),
    period=("時刻コード",),
    minutes=30,
    zone="Asia/Tokyo",
    series={"System": ("システムプライス",)}
    | {name: (f"エリアプライス{own}",) for name, own in _JEPX_AREAS.items()},
    series_are_locations=True,
    stage="day-ahead",
    currency="JPY",
    scale=1000,
)


def stage_in_titles(table: Table) -> Literal["day-ahead", "real-time"] | None:
    """For operators whose two markets' reports differ only in their titles."""
    titles = re.sub(r"\W", "", " ".join(table.titles)).lower()
    if ("dayahead" in titles) == ("realtime" in titles):
        return None
    return "day-ahead" if "dayahead" in titles else "real-time"


class SppReader(TableReader):
    """SPP's day-ahead and real-time LMP and reserve prices."""

    layouts = (_SPP, _SPP_RESERVES)


class IsoneReader(TableReader):
    """ISO New England's hourly LMP reports, yearly workbooks of zonal prices and web service."""

    layouts = (_ISONE, _ISONE_WORKBOOK, _ISONE_SERVICE)

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        layout = super().layout_of(table, options)
        if layout is _ISONE_WORKBOOK and table.sheet in _ISONE_ZONES:
            return replace(layout, only_location=table.sheet)
        return replace(layout, stage=stage_in_titles(table)) if layout is _ISONE else layout


class AesoReader(TableReader):
    """AESO's hourly pool price, from its reports, its API and its historical data sets."""

    layouts = (_AESO_IN_UTC, replace(_AESO_IN_UTC, time=("begin_datetime_utc",), day_first=None))

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        if "datehe" not in (re.sub(r"\W", "", name).lower() for name in table.names):
            return super().layout_of(table, options)
        has_price = table.find(*_AESO.price)
        return replace(_AESO, time=("day",), clock=("hour ending",)) if has_price else None

    def prepared(self, table: Table) -> Table:
        """One cell holds the date and the hour, as in ``11/03/2024 02*``."""
        if any(layout.fits(table) for layout in self.layouts):
            return table
        table = table.relabelled("day", _AESO.time, lambda text: text.rpartition(" ")[0])
        return table.relabelled("hour ending", _AESO.time, lambda text: text.rpartition(" ")[2])


class IesoReader(TableReader):
    """IESO's day-ahead Ontario zonal price, and its yearly reports of HOEP and of demand."""

    layouts = (_IESO, _IESO_DAY_AHEAD, _IESO_DEMAND)

    def tables(self, document: Document) -> Sequence[Table]:
        if not (root_name(document) and "DAHourlyOntarioZonalPrice" in document.text[:4000]):
            return document.tables
        day = "".join([each.text or "" for each in elements(document, "DeliveryDate")][:1])
        table = records_table(document, "HourlyPriceComponents", ("PricingHour", "ZonalPrice"))
        return [table.relabelled("Date", ("PricingHour",), lambda _: day.strip())]


class PvgisReader(TableReader):
    """PVGIS's hourly output and weather, and its typical years."""

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        if not ((time := table.pick("time")) and time.opens_with(_PVGIS_STAMP.pattern)):
            return None
        # With its unit in its name, the output cannot pass for MW.
        series = {"P (W)" if n == "P" else n: (n,) for n in table.names if n != time.name}
        return replace(_PVGIS, series=series)

    def prepared(self, table: Table) -> Table:
        """A stamp's minutes say when the satellite passed within the hour. A legend follows."""
        time = table.column("time")
        table = table.where(time.matches(r"\d.*"))
        return table.relabelled(time.name, ("time",), lambda t: _PVGIS_STAMP.sub(r"\1T\g<2>00", t))


class ElexonReader(TableReader):
    """Elexon's system and market index prices, by settlement period."""

    layouts = (_ELEXON_INSIGHTS_INDEX, _ELEXON, _ELEXON_INDEX)


class JepxReader(TableReader):
    """JEPX's spot prices, a column for each area, turned from yen per kWh into yen per MWh."""

    layouts = (_JEPX,)
