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
from typing import IO

from voltbid.errors import InputError
from voltbid.tables.formats import delimited_table, parquet_table, workbook_tables
from voltbid.tables.records import json_table
from voltbid.tables.table import Table, check_limit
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
        check_limit(str(path), path.stat().st_size, "bytes")
        with path.open("rb") as file:
            return _unpack(_document(str(path), file), Counter(), 0)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name a file that you can read.") from error


def read_table(path: Path) -> Table:
    """The one table in the CSV, workbook, Parquet or JSON file at ``path``, packed or not."""
    tables = [table for document in read_documents(path) for table in document.tables]
    tables = [table for table in tables if len(table.names) > 1] or tables
    if not tables:
        raise InputError(f"{path} is empty, or holds no table. Save it again as CSV.")
    if len(tables) > 1:
        raise InputError(f"{path} holds {len(tables)} tables. Give a file with one.")
    return tables[0]


def _document(place: str, file: IO[bytes] | gzip.GzipFile) -> Document:
    """A pipe or a packed file has no size that could be trusted first."""
    content = io.BytesIO()
    while content.write(file.read(1 << 22)):
        check_limit(place, content.tell(), "bytes")
    return Document(place, content.getvalue())


def _unpack(document: Document, used: Counter[str], depth: int) -> Iterator[Document]:
    """``used`` counts towards the limits that hold for a whole archive."""

    def spend(amount: int, of: str) -> None:
        used[of] += amount
        check_limit(document.place, used[of], of)

    check_limit(document.place, depth, "archives within archives")
    try:
        if document.content.startswith(_GZIP):
            inner = _document(document.place, gzip.GzipFile(fileobj=io.BytesIO(document.content)))
            spend(len(inner.content), "bytes once unpacked")
            yield from _unpack(inner, used, depth + 1)
        elif document.content.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(document.content))
            members = sorted(archive.infolist(), key=lambda member: member.filename)
            spend(len(members), "packed files")
            spend(sum(member.file_size for member in members), "bytes once unpacked")
            if _WORKBOOK_PARTS.intersection(archive.namelist()):
                yield document
                return
            for member in members:
                if not member.is_dir() and not is_clutter(PurePosixPath(member.filename).name):
                    place = f"{document.place}, {printable(member.filename)}"
                    check_limit(place, member.file_size, "bytes")
                    yield from _unpack(_document(place, archive.open(member)), used, depth + 1)
        else:
            yield document
    except _DAMAGE as error:
        raise _damaged(document.place, error) from error


def _damaged(place: str, error: Exception) -> InputError:
    return InputError(f"{place} cannot be unpacked ({error}). Download or save it again.")
