"""Voltbid's own award file, which every market reads: a table in CSV, JSON or a workbook."""

import csv
import io
import math
import re
from pathlib import Path

import numpy as np

from voltbid.data.tables.document import read_documents, read_table
from voltbid.errors import InputError
from voltbid.intervals import Intervals, format_utc
from voltbid.market.award_rows import AwardRow
from voltbid.market.awards import Awards
from voltbid.market.day_tables import mw_in, names_in, numbers_in, times_in
from voltbid.output import safe_csv_text

AWARD_COLUMNS = ("interval_start_utc", "interval_end_utc", "resource", "product", "mw")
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
    columns = (
        [f"{table.place}, line {line}" for line in table.lines],
        times_in(table, "interval_start_utc", day),
        times_in(table, "interval_end_utc", day),
        names_in(table, "resource"),
        names_in(table, "product"),
        mw_in(table),
        [None if math.isnan(price) else price for price in prices.tolist()],
    )
    return [AwardRow(*cells) for cells in zip(*columns, strict=True)]


def awards_csv(awards: Awards) -> bytes:
    """A row for each resource, product and interval. ``read_award_rows`` reads it back."""
    text, step_s = io.StringIO(), awards.intervals.step_s
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow((*AWARD_COLUMNS, "price"))
    for (resource, product), mw in sorted(awards.mw.items()):
        names = safe_csv_text(resource), safe_csv_text(product)
        prices = awards.prices.get(product, np.full(len(mw), np.nan))
        for start, each_mw, price in zip(awards.intervals.starts.tolist(), mw, prices, strict=True):
            times = format_utc(start), format_utc(start + step_s)
            writer.writerow((*times, *names, each_mw, "" if math.isnan(price) else price))
    return text.getvalue().encode()
