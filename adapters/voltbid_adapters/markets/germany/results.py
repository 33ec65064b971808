"""regelleistung.net's overviews of the capacity auctions' results, as they are downloaded."""

import re
from collections.abc import Iterable
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from voltbid import Floats, InputError
from voltbid.data import Document, PriceReader, Provenance, Reading, Table, Wanted
from voltbid_adapters.markets.germany.platform import block_named
from voltbid_adapters.markets.germany.rules import FCR

_ZONE, _HOUR_S = "Europe/Berlin", 3600
_DAY, _BLOCK = "DATE_FROM", ("PRODUCTNAME", "PRODUCT")
# Older files have DE for GERMANY. The TOTAL columns mix in other countries' bids.
_PRICE = re.compile(r"(?:GERMANY|DE)_(SETTLEMENT|AVERAGE_|MARGINAL_)CAPACITY_PRICE_?\[(.*)\]", re.I)


class RegelleistungReader(PriceReader):
    """regelleistung.net's results for FCR and aFRR capacity, as prices per MW and hour."""

    def recognises(self, document: Document) -> bool:
        return any(map(_is_results, document.tables))

    def read(self, document: Document, wanted: Wanted, options: Any) -> Iterable[Reading]:
        for table in filter(_is_results, document.tables):
            if len(table):
                yield _reading(_first_tenders(table))


def _is_results(table: Table) -> bool:
    return bool(table.find(_DAY) and table.find(*_BLOCK))


def _first_tenders(table: Table) -> Table:
    """A second tender only buys what the first one lacked, and Voltbid does not bid in it."""
    if kind := table.find("TYPE_OF_RESERVES", "PRODUCT_TYPE"):
        is_other = ~table.rows_with(kind, ["FCR", "aFRR", "PRL", "SRL"])
        table.column(kind).check(is_other, "Give the results of FCR or aFRR.", "is another reserve")
    return (
        table.where(table.numbers("TENDER_NUMBER") == 1) if table.find("TENDER_NUMBER") else table
    )


def _reading(table: Table) -> Reading:
    """With a row for each hour, since the blocks' lengths differ."""
    zone, block_column = ZoneInfo(_ZONE), table.column(table.find(*_BLOCK) or "")
    headers = {found[1].lower(): found for name in table.names if (found := _PRICE.fullmatch(name))}
    if not headers:
        raise InputError(
            f"{table.place} has no German capacity price. Download the overview of the capacity "
            "market's results, not the list of bids, the demand or the energy market."
        )
    days = [datetime.fromtimestamp(at, zone).date() for at in _midnights(table)]
    named = zip(table.texts(block_column.name), days, strict=True)
    blocks = [block_named(name, day, zone) for name, day in named]
    block_column.check(
        np.array([block is None for block in blocks]),
        "Give results from July 2020 on, with names such as NEGPOS_00_04 or POS_16_20.",
        "is not a four-hour block",
    )
    products, starts, ends = map(np.array, zip(*filter(None, blocks), strict=True))
    hours = (ends - starts) // _HOUR_S
    columns: dict[str, Floats] = {}
    for product in dict.fromkeys(products.tolist()):
        kinds = (
            {"settlement": ""}
            if product == FCR
            else {k: f"_{k[:-1]}" for k in _afrr_kinds(headers)}
        )
        if next(iter(kinds)) not in headers:
            raise InputError(
                f"{table.place} has no German {'settlement' if product == FCR else 'marginal'} "
                f"price for {product}, which decides what wins. Download the whole overview again."
            )
        for kind, suffix in kinds.items():
            is_hourly = headers[kind][2].lower().endswith("/h")
            prices = table.numbers(headers[kind][0]) / (1 if is_hourly else hours)
            columns[product + suffix] = np.where(products == product, prices, np.nan)
    rows = np.repeat(np.arange(len(table)), hours)
    hour_starts = np.concatenate(
        [np.arange(a, b, _HOUR_S) for a, b in zip(starts, ends, strict=True)]
    )
    origin = Provenance(table.place, "regelleistung.net", _ZONE, lines=table.lines[rows])
    return Reading(
        hour_starts, hour_starts + _HOUR_S, {n: each[rows] for n, each in columns.items()}, origin
    )


def _afrr_kinds(headers: Iterable[str]) -> list[str]:
    return ["marginal_", *(kind for kind in headers if kind == "average_")]


def _midnights(table: Table) -> list[int]:
    """The platform writes the day first, where it writes dates as text."""
    return list(table.times(_DAY, _ZONE, day_first=True).tolist())
