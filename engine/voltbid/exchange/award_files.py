"""Voltbid's own award file, which every market reads: a table in CSV, JSON or a workbook."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd

from voltbid.errors import InputError
from voltbid.exchange.award_rows import AwardRow
from voltbid.exchange.day_tables import mw_in, names_in, numbers_in, times_in
from voltbid.intervals import Intervals, format_utc
from voltbid.market.awards import Awards
from voltbid.market.stages import DAY_AHEAD, ENERGY
from voltbid.output import csv_bytes
from voltbid.tables.document import read_documents, read_table
from voltbid.tables.table import Table
from voltbid.tables.text import name_key

AWARD_COLUMNS = ("interval_start_utc", "interval_end_utc", "resource", "product", "mw")
_SIDE_COLUMNS = ("side", "buy/sell", "b/s", "direction", "trade side", "buy or sell")
_SIDES = dict.fromkeys(("sell", "s", "sale", "sold", "offer", "discharge", "export", "verkauf"), 1)
_SIDES |= dict.fromkeys(("buy", "b", "purchase", "bought", "bid", "charge", "import", "kauf"), -1)
_EMPTY_JSON = re.compile(r'\[\s*\]|\{\s*"awards"\s*:\s*\[\s*\]\s*\}')


def read_award_rows(path: Path, day: Intervals, market_name: str) -> list[AwardRow]:
    text = next((document.text.strip() for document in read_documents(path)), "")
    if _EMPTY_JSON.fullmatch(text):
        return []
    if text.startswith("<"):
        raise InputError(
            f"{path} is XML or a web page, not awards of market {market_name!r}. "
            f"Unpack it if it is packed, or give a table of {', '.join(AWARD_COLUMNS)}."
        )
    table = read_table(path)
    if table.find("stage") or table.find("points"):
        raise InputError(f"{path} holds bids, not awards. Give the market's results.")
    if missing := [name for name in AWARD_COLUMNS if not table.find(name)]:
        raise InputError(
            f"{path} has no column {missing[0]}. Awards need {', '.join(AWARD_COLUMNS)}."
        )
    prices = numbers_in(table, "price") if table.find("price") else np.full(len(table), np.nan)
    products = names_in(table, "product")
    if table.find("auction"):
        pairs = zip(names_in(table, "auction"), products, strict=True)
        products = [f"{auction}:{product}" for auction, product in pairs]
    columns = (
        [f"{table.place}, line {line}" for line in table.lines],
        times_in(table, "interval_start_utc", day),
        times_in(table, "interval_end_utc", day),
        names_in(table, "resource"),
        products,
        _signed_mw(table, products),
        [None if math.isnan(price) else price for price in prices.tolist()],
    )
    return [AwardRow(*cells) for cells in zip(*columns, strict=True)]


def _signed_mw(table: Table, products: list[str]) -> list[float]:
    """Some exports give MW without a sign, and say in another column whether they were sold."""
    mw = mw_in(table)
    if not (column := table.pick(*_SIDE_COLUMNS)):
        return list(mw.tolist())
    is_energy = np.array([name_key(each.rpartition(":")[2]) == ENERGY for each in products], bool)
    signs = column.each(lambda side: _SIDES.get(name_key(side), 0)) * is_energy
    is_blank = column.each(lambda side: not name_key(side), bool)
    unclear = is_energy & (signs == 0) & (mw != 0) & ~(is_blank & ~signs.any())
    column.check(unclear, "Write Buy or Sell, or remove the column and give purchases as negative.")
    cure = "Purchases are negative, or else give all MW without a sign."
    column.check((signs > 0) & (mw < 0), cure, "contradicts its negative MW")
    return list((np.where(signs < 0, -np.abs(mw), mw) + 0.0).tolist())


def awards_csv(awards: Awards) -> bytes:
    """A row for each award. ``read_award_rows`` reads it back."""
    rows = [
        (format_utc(start), format_utc(end), *names, mw, price, auction)
        for auction, *names, start, end, mw, price in sorted(awards.entries, key=lambda a: a[:4])
    ]
    table = pd.DataFrame(rows, columns=[*AWARD_COLUMNS, "price", "auction"])
    has_one_auction = table["auction"].eq(DAY_AHEAD).all()
    return csv_bytes(table.drop(columns="auction") if has_one_auction else table)
