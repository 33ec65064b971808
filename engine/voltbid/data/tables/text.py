"""Decoding text, and comparing names as people retype them."""

import codecs
import re
import unicodedata

from voltbid.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def decode_text(content: bytes, place: str) -> str:
    """UTF-8, UTF-16, UTF-32 or else Windows-1252, with every line end as a newline."""
    for encoding in _encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = text.replace("\ufeff", "").removesuffix("\x1a")
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{place} is not text, or is damaged. Save it again as UTF-8.")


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
    return f"Set {key} = {example} in the file's data entry (--{key.replace('_', '-')})."


def _encodings(content: bytes) -> list[str]:
    marked = [encoding for mark, encoding in _MARKS if content.startswith(mark)]
    if marked:
        return marked[:1]
    head = content[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return [encoding]
    return ["utf-8", "cp1252"]
