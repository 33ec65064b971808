"""Decoding text, and comparing names as people retype them."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache

from voltbid.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LONGEST_SHOWN = 120
# Kana in Shift-JIS, which in Windows-1252 would be a run of rare signs.
_JAPANESE = re.compile(rb"(?:[\x82\x83][\x40-\xfc]){3}|\x83R\x81\[\x83h")


def decode_text(content: bytes, place: str) -> str:
    """Decode UTF-8, UTF-16, UTF-32, Shift-JIS or else Windows-1252, with every line end as a
    newline.

    Args:
        content: The bytes of a file.
        place: What to call the file if it is not text.
    """
    for encoding, errors in _encodings(content):
        try:
            text = content.decode(encoding, errors)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = text.replace("\ufeff", "").removesuffix("\x1a")
            text = text.replace("\r\n", "\n").replace("\r", "\n")
            # Text that was copied from a web page may still have its code fence.
            return re.sub(r"(?m)^```\w*$", "", text) if text.startswith("```") else text
    raise InputError(f"{place} is not text, or is damaged. Save it again as UTF-8.")


@lru_cache(maxsize=1 << 15)  # A folder of daily files repeats thousands of node names.
def name_key(name: str) -> str:
    """``name`` without its case, accents, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", name).casefold())


def name_words(name: str) -> str:
    """``name`` as lower-case words: ``hour ending`` for ``hourEnding`` or ``HOUR_ENDING``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def without_unit(name: str) -> str:
    """``name`` up to its first bracket: ``Price`` for ``Price [EUR/MWh]``."""
    return re.split(r"[(\[]", unicodedata.normalize("NFKC", name))[0].strip() or name


def is_clutter(file_name: str) -> bool:
    """Whether a file is one that a system or a spreadsheet leaves beside the user's own."""
    return file_name.startswith((".", "~$")) or file_name.lower() in ("thumbs.db", "desktop.ini")


def how_to_set(key: str, example: str) -> str:
    """The cure for an ambiguous file, both for a site file and for ``voltbid prices``."""
    return f"Set {key} = {printable(example)} in the file's data entry (--{key.replace('_', '-')})."


def printable(text: str) -> str:
    """A file's text, made safe to show in a message."""
    return text[:_LONGEST_SHOWN] if text.isprintable() else repr(text[:_LONGEST_SHOWN])


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("voltbid.windows-1252", _as_windows_1252)


def _encodings(content: bytes) -> Iterator[tuple[str, str]]:
    """The encodings to try, each with its way of handling errors."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            yield encoding, "strict"
            return
    head = content[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            yield encoding, "strict"
            return
    yield "utf-8", "strict"
    # Edited in two programs, a file can hold both.
    if re.search(rb"\xc3[\x80-\xbf]|\xe2\x82\xac", content):
        yield "utf-8", "voltbid.windows-1252"
    if _JAPANESE.search(content[:4000]):
        yield "cp932", "strict"
    yield "cp1252", "strict"
