"""A file's content, taken out of any archive and recognised by its first bytes."""

import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath

from voltbid.errors import InputError
from voltbid.tables.formats import delimited_table, parquet_table, workbook_tables
from voltbid.tables.records import json_table
from voltbid.tables.table import LIMITS, Table, check_limit
from voltbid.tables.text import decode_text, is_clutter, printable

_ZIP, _GZIP, _PARQUET, _OLD_WORKBOOK = b"PK\x03\x04", b"\x1f\x8b", b"PAR1", b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    *(EOFError, OSError, RuntimeError, ValueError, OverflowError),
)


@dataclass(frozen=True)
class Document:
    """One file, or one member of an archive."""

    place: str
    """What to call it in a message."""
    content: bytes = field(repr=False)
    """The bytes of the file."""

    @cached_property
    def text(self) -> str:
        """Empty for a workbook or a Parquet file."""
        if self.content.startswith((_ZIP, _PARQUET, _OLD_WORKBOOK)):
            return ""
        return decode_text(self.content, self.place)

    @cached_property
    def tables(self) -> list[Table]:
        """One for CSV, Parquet or JSON, one a sheet for a workbook, and none for markup."""
        if self.content.startswith(_PARQUET):
            return [parquet_table(self.content, self.place)]
        if self.content.startswith((_ZIP, _OLD_WORKBOOK)):
            try:
                return list(workbook_tables(self.content, self.place))
            except _DAMAGE as error:
                raise _damaged(self.place, error) from error
        if re.match(r"\s*(<[?!a-zA-Z]|\Z)", self.text):
            return []
        if re.match(r"\s*(//|/\*|\{|\[\s*[{\]])", self.text):
            return [json_table(self.text, self.place)]
        return [delimited_table(self.text, self.place)]


def read_documents(path: Path) -> Iterator[Document]:
    """The file at ``path``, or each file that is packed in it."""
    try:
        check_limit(str(path), size := path.stat().st_size, "bytes")
        with path.open("rb") as file:
            # A pipe has no size to check first.
            content = file.read() if size and path.is_file() else file.read(LIMITS["bytes"] + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name a file that you can read.") from error
    check_limit(str(path), len(content), "bytes")
    return _unpack(Document(str(path), content), Counter(), 0)


def read_table(path: Path) -> Table:
    """The one table in the CSV, workbook, Parquet or JSON file at ``path``, packed or not."""
    tables = [table for document in read_documents(path) for table in document.tables]
    tables = [table for table in tables if len(table.names) > 1] or tables
    if not tables:
        raise InputError(f"{path} is empty, or holds no table. Save it again as CSV.")
    if len(tables) > 1:
        raise InputError(f"{path} holds {len(tables)} tables. Give a file with one.")
    return tables[0]


def _unpack(document: Document, used: Counter[str], depth: int) -> Iterator[Document]:
    """``used`` counts towards the limits that hold for a whole archive."""
    check_limit(document.place, depth, "archives within archives")
    try:
        if document.content.startswith(_GZIP):
            yield from _unpack(_gunzipped(document, used), used, depth + 1)
        elif document.content.startswith(_ZIP):
            with zipfile.ZipFile(io.BytesIO(document.content)) as archive:
                members = sorted(archive.infolist(), key=lambda member: member.filename)
                _spend(document, used, len(members), "packed files")
                _spend(document, used, sum(m.file_size for m in members), "bytes once unpacked")
                if _WORKBOOK_PARTS.intersection(archive.namelist()):
                    yield document
                    return
                for member in members:
                    if not member.is_dir() and not is_clutter(PurePosixPath(member.filename).name):
                        place = f"{document.place}, {printable(member.filename)}"
                        check_limit(place, member.file_size, "bytes")
                        with archive.open(member) as packed:
                            inner = Document(place, packed.read(member.file_size))
                        yield from _unpack(inner, used, depth + 1)
        else:
            yield document
    except _DAMAGE as error:
        raise _damaged(document.place, error) from error


def _gunzipped(document: Document, used: Counter[str]) -> Document:
    chunks = []
    with gzip.open(io.BytesIO(document.content)) as file:
        while chunk := file.read(1 << 24):
            # The last four bytes claim a size, but in a file cut short they are noise.
            is_dense = file.tell() > 20 * len(document.content)
            claimed = int.from_bytes(document.content[-4:], "little") * is_dense
            check_limit(document.place, max(file.tell(), claimed), "bytes")
            _spend(document, used, len(chunk), "bytes once unpacked")
            chunks.append(chunk)
    return Document(document.place, b"".join(chunks))


def _spend(document: Document, used: Counter[str], amount: int, of: str) -> None:
    used[of] += amount
    check_limit(document.place, used[of], of)


def _damaged(place: str, error: Exception) -> InputError:
    return InputError(f"{place} cannot be unpacked ({error}). Download or save it again.")
