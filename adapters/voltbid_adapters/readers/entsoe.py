"""The ENTSO-E Transparency Platform: its price document, type A44, and its tabular exports."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

from voltbid import InputError
from voltbid.data import Document, Layout, NothingToReadError, Table, TableOptions
from voltbid_adapters.readers.europe import EuropeanReader
from voltbid_adapters.readers.markup import Element, child_texts, elements, line_of, root_name

_DOCUMENT = Layout(
    name="ENTSO-E A44 document",
    time=("period start",),
    end=("period end",),
    price=("price.amount",),
    locations=("in_Domain",),
    auction=("auction",),
)
_CONTRACTS = {"A01": "day-ahead", "A07": "intraday"}
_LONGEST_PERIOD_S = 370 * 86400
_MOST_ROWS = 2_000_000


class _Period(NamedTuple):
    area: str
    auction: str
    currency: str
    start: int
    end: int
    step_s: int
    points: list[tuple[int, str, int]]
    """Each point's position, price and line."""
    repeats: bool
    """Curve type A03 omits a price that equals the one before."""


def _is_market_document(document: Document) -> bool:
    return (root_name(document) or "").endswith("_MarketDocument")


def _document_table(document: Document) -> Table:
    periods = list(_periods(document))
    if sum((each.end - each.start) // each.step_s for each in periods) > _MOST_ROWS:
        raise InputError(
            f"{document.place} is beyond the limit of {_MOST_ROWS:,} intervals. "
            "Download shorter periods, and name their folder."
        )
    # Older documents tell two auctions apart only by their resolutions.
    step_s = {(*each[:2], each.start): each.step_s for each in periods}
    parallel = {each[:2] for each in periods if step_s[*each[:2], each.start] != each.step_s}
    rows, lines = [], []
    for period in periods:
        auction = period.auction + f" PT{period.step_s // 60}M" * (period[:2] in parallel)
        after_last = (period.end - period.start) // period.step_s + 1, "", 0
        for (position, price, line), following in pairwise([*sorted(period.points), after_last]):
            count = max(following[0] - position, 1) if period.repeats else 1
            for index in range(position - 1, position - 1 + count):
                start = period.start + index * period.step_s
                end = start + period.step_s
                rows.append((start, end, period.area, auction, price, period.currency))
                lines.append(line)
    names = "period start", "period end", "in_Domain", "auction", "price.amount", "currency"
    return Table.from_rows(document.place, names, rows, lines)


def _periods(document: Document) -> Iterator[_Period]:
    root = root_name(document)
    if root == "Acknowledgement_MarketDocument":
        reasons = [child_texts(each).get("text", "") for each in elements(document, "Reason")]
        raise NothingToReadError(
            f"{document.place} holds only ENTSO-E's answer {' '.join(reasons)[:200]!r}. "
            "Download it again."
        )
    for series in elements(document, "TimeSeries"):
        about = child_texts(series)
        if root != "Publication_MarketDocument" or "price_Measure_Unit.name" not in about:
            raise InputError(f"{document.place} is not a price document. Download type A44.")
        contract = about.get("contract_MarketAgreement.type", "A01").upper()
        sequence = about.get("classificationSequence_AttributeInstanceComponent.position", "1")
        auction = f"{_CONTRACTS.get(contract, contract)} {sequence}"
        repeats = about.get("curveType", "").upper() == "A03"
        area, currency = (about.get(key, "") for key in ("in_Domain.mRID", "currency_Unit.name"))
        for period in series.iterfind("{*}Period"):
            try:
                yield _Period(area, auction, currency, *_timed(period), repeats)
            except (KeyError, ValueError) as error:
                raise InputError(
                    f"{document.place}, line {period.sourceline}: this Period has a missing or "
                    f"wrong part ({error}). Download the file again."
                ) from error


def _timed(period: Element) -> tuple[int, int, int, list[tuple[int, str, int]]]:
    edges = [(period.findtext(f"{{*}}timeInterval/{{*}}{e}") or "") for e in ("start", "end")]
    moments = [datetime.fromisoformat(edge.strip()) for edge in edges]
    start, end = (int(moment.timestamp()) for moment in moments)
    if not (all(moment.tzinfo for moment in moments) and 0 < end - start <= _LONGEST_PERIOD_S):
        raise ValueError(f"the interval {edges[0]} to {edges[1]}")
    resolution = (period.findtext("{*}resolution") or "").strip().upper()
    found = re.fullmatch(r"PT([1-9]\d?)([MH])", resolution)
    if not found:
        raise ValueError(f"the resolution {resolution!r}")
    step_s = int(found[1]) * (60 if found[2] == "M" else 3600)
    points = []
    for point in period.iterfind("{*}Point"):
        fields = child_texts(point)
        position = float(fields["position"])
        if not (position.is_integer() and 1 <= position <= (end - start) // step_s):
            raise ValueError(f"position {position:g}, on line {point.sourceline}")
        points.append((int(position), fields["price.amount"], line_of(point)))
    return start, end, step_s, points


_EXPORT = Layout(
    name="ENTSO-E export",
    time=("MTU", "ISP", "Imbalance settlement period"),
    day_first=True,
    locations=("Area",),
    auction=("Sequence",),
)
_ZONES = {"CET": "Europe/Brussels", "EET": "Europe/Helsinki", "WET": "Europe/Lisbon"}
_AREA = re.compile(r"\b(?:BZN|SCA|IPA|MBA|CTA)\|[^\]]+", re.IGNORECASE)


class EntsoeReader(EuropeanReader):
    """ENTSO-E's day-ahead prices, as CSV or XML, and its imbalance prices as CSV."""

    def recognises(self, document: Document) -> bool:
        return _is_market_document(document) or super().recognises(document)

    def tables(self, document: Document) -> Sequence[Table]:
        return [_document_table(document)] if _is_market_document(document) else document.tables

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        if _DOCUMENT.fits(table):
            return _DOCUMENT
        time = table.find(*_EXPORT.time)
        prices = [name for name in table.names if "price" in name.lower()]
        if not (time and prices and re.search(r"UTC|[CEW]ET", time.upper())):
            return None
        day_ahead = table.find("Day-ahead Price")
        areas = {found[0] for name in table.names if (found := _AREA.search(name))}
        return replace(
            _EXPORT,
            zone=next((zone for short, zone in _ZONES.items() if short in time.upper()), None),
            series={name: (name,) for name in ([day_ahead] if day_ahead else prices)},
            only_location=self.location_name(areas.pop()) if len(areas) == 1 else None,
        )

    def prepared(self, table: Table) -> Table:
        """A zone's only auction becomes its first, so a history that gains a second reads on."""
        name = table.find("Sequence")
        if not name:
            return table
        return table.relabelled(name, (name,), lambda text: re.sub(r"\D", "", text) or "1")
