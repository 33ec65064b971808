"""Telling XML and JSON from tables by their content, whatever a file is called."""

from pathlib import Path

# Byte-order marks, the zero bytes of UTF-16, and white space.
_NOT_CONTENT = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"


def first_character(path: Path) -> str:
    with path.open("rb") as file:
        return file.read(4096).lstrip(_NOT_CONTENT)[:1].decode("latin-1")
