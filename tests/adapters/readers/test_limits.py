import gzip
import io
import random
import zipfile
from datetime import date

import pandas as pd
import pytest

from price_files import (
    a44,
    a44_series,
    day_rows,
    ercot_day_ahead,
    miso,
    read,
    workbook,
    write,
    zipped,
)
from voltbid import InputError
from voltbid.tables.table import LIMITS

ROWS = day_rows(date(2024, 7, 2), "America/Chicago", 60)
CSV = ercot_day_ahead(ROWS)
XML = a44(a44_series(ROWS))
PARQUET = pd.DataFrame({"time": [r.utc for r in ROWS], "price": 1.5}).to_parquet()
BOOK = workbook(Data=[line.split(",") for line in CSV.splitlines()])


@pytest.mark.parametrize(
    ("limit", "amount", "content"),
    [
        ("bytes", 100, CSV),
        ("bytes once unpacked", 1000, gzip.compress(CSV.encode())),
        ("bytes once unpacked", 2000, zipped(a=CSV, b=CSV)),
        ("bytes once unpacked", 2000, BOOK),
        ("packed files", 1, zipped(a=CSV, b=CSV)),
        ("archives within archives", 1, zipped(a=zipped(b=CSV))),
        ("rows", 20, CSV),
        ("rows", 20, PARQUET),
        ("rows", 20, BOOK),
        ("columns", 4, CSV),
    ],
    ids=lambda value: value if value in LIMITS else "",
)
def test_limits(tmp_path, monkeypatch, limit, amount, content):
    path = write(tmp_path, content)
    assert len(read(path, location="HB_WEST")) == 24
    monkeypatch.setitem(LIMITS, limit, amount)
    with pytest.raises(InputError, match=f"beyond the limit of {amount:,} {limit}"):
        read(path, location="HB_WEST")


def test_one_far_cell_does_not_load_a_huge_sheet(tmp_path):
    with zipfile.ZipFile(io.BytesIO(BOOK)) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    far = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    name = "xl/worksheets/sheet1.xml"
    parts[name] = parts[name].replace(b"</sheetData>", far)
    with pytest.raises(InputError, match="cells"):
        read(write(tmp_path, zipped(**parts)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_entities_stay_off(tmp_path, encoding):
    other = write(tmp_path, "12345", "other.txt")
    declared = XML.replace("\n", f'<!DOCTYPE x [<!ENTITY e SYSTEM "{other.as_uri()}">]>', 1)
    with pytest.raises(InputError, match="DOCTYPE"):
        read(write(tmp_path, declared.replace("-99.5", "&e;").encode(encoding)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("interval_start_utc,price\n", "has no rows of data"),
        ("Dear colleague,\nhere are the prices.", "needs a column of times"),
        ("<!DOCTYPE html><html>Please log in</html>", "no reader recognises"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "is not text"),
        (gzip.compress(CSV.encode())[:-20], "cannot be unpacked"),
        (BOOK[:-200], "cannot be unpacked"),
        (PARQUET[:-20], "is damaged"),
        (XML[:-50], "not well-formed"),
        (XML.replace("<position>24<", "<position>999999999<"), "position 1e"),
        ('{"records": [', "not valid JSON"),
    ],
    ids=range(11),
)
def test_files_that_hold_no_prices(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, content))


@pytest.mark.parametrize("content", [CSV, XML, miso(ROWS), BOOK, PARQUET], ids=range(5))
def test_damage_gives_a_message_and_never_a_traceback(tmp_path, content):
    chance = random.Random(0)
    whole, refused = content.encode() if isinstance(content, str) else content, 0
    for _ in range(25):
        at = chance.randrange(len(whole))
        inserted = chance.choice([b"", b",", b'"', b"\n", b"9999", b"-", b"\xff", b"<"])
        try:
            damaged = whole[:at] + inserted + whole[at + chance.randrange(30) :]
            read(write(tmp_path, damaged), location="MINN.HUB" if b"MINN" in whole else None)
        except InputError as error:
            refused += str(tmp_path) in str(error)
    assert refused


def test_an_archive_whose_index_points_before_its_start(tmp_path):
    content = zipped(a="time,price\n")
    with pytest.raises(InputError, match="cannot be unpacked"):
        read(write(tmp_path, content[:-6] + (9999).to_bytes(4, "little") + content[-2:]))
