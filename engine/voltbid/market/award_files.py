"""Voltbid's own award file, which every market reads: a table in CSV, JSON or a workbook."""

import csv
import io
import math
import re
from pathlib import Path

import numpy as np

from voltbid.data.tables.document import read_documents, read_table
from voltbid.data.tables.table import Table
from voltbid.data.tables.text import is_clutter
from voltbid.errors import InputError
from voltbid.intervals import format_utc
from voltbid.market.award_rows import AwardRow
from voltbid.market.awards import Awards
from voltbid.output import safe_csv_text

AWARD_COLUMNS = ("interval_start_utc", "interval_end_utc", "resource", "product", "mw")
_LARGEST_FILE_MB = 64
_EMPTY_JSON = re.compile(r'\[\s*\]|\{\s*"awards"\s*:\s*\[\s*\]\s*\}')


def files_at(path: Path) -> list[Path]:
    """The file itself, or a folder's files."""
    try:
        listed = [p for p in path.iterdir() if not is_clutter(p.name)] if path.is_dir() else [path]
        files = sorted(each for each in listed if not each.is_dir())
        for each in files:
            with each.open("rb") as file:
                size = file.seek(0, io.SEEK_END)
            if not 0 < size <= _LARGEST_FILE_MB * 2**20:
                fault = f"over {_LARGEST_FILE_MB} MB" if size else "empty"
                raise InputError(f"{each} is {fault}. Give the whole file of one day.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from error
    if not files:
        raise InputError(f"{path} holds no files. Put the day's there, or name a file.")
    return files


def read_award_rows(path: Path, market_name: str) -> list[AwardRow]:
    text = next((document.text.strip() for document in read_documents(path)), "")
    if _EMPTY_JSON.fullmatch(text):
        return []
    if text.startswith("<"):
        raise InputError(
            f"{path} is XML or a web page, not awards of market {market_name!r}. "
            f"Give a table of {', '.join(AWARD_COLUMNS)}."
        )
    table = read_table(path)
    if table.find("stage") or table.find("points"):
        raise InputError(f"{path} holds bids, not awards. Give the market's results.")
    if missing := [name for name in AWARD_COLUMNS if not table.find(name)]:
        raise InputError(
            f"{path} has no column {missing[0]}. Awards need {', '.join(AWARD_COLUMNS)}."
        )
    prices = table.numbers("price") if table.find("price") else np.full(len(table), np.nan)
    columns = (
        [f"{table.place}, line {line}" for line in table.lines],
        table.times("interval_start_utc").tolist(),
        table.times("interval_end_utc").tolist(),
        names_in(table, "resource"),
        names_in(table, "product"),
        mw_in(table),
        [None if math.isnan(price) else price for price in prices.tolist()],
    )
    return [AwardRow(*cells) for cells in zip(*columns, strict=True)]


def names_in(table: Table, column: str) -> list[str]:
    """Without the apostrophe that keeps a spreadsheet from running a name as a formula."""
    texts = table.texts(column)
    return [text[1:] if safe_csv_text(text[1:]) == text else text for text in texts]


def mw_in(table: Table) -> list[float]:
    mw = table.numbers("mw")
    table.column("mw").check(np.isnan(mw), "Write a number: 0 for nothing.", "is no MW")
    return list(mw.tolist())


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
