"""Decoding text, and comparing names as people retype them."""

import math
import re
import unicodedata
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from charset_normalizer import from_bytes

from voltbid.errors import InputError

# In order of preference. Ranked by how their text looks, a few rows of figures with a euro sign or
# an umlaut are often taken for another encoding. ASCII stays off the list: with it, the library
# stops early at Shift-JIS.
_RANKS = {"utf_8": 0, "cp1252": 1, "cp932": 2}
_RANKS |= dict.fromkeys(("utf_16", "utf_16_le", "utf_16_be", "utf_32"), 3)
# Any bytes decode as something. Our files have no zero bytes, and some plain letters or figures.
_TEXT = re.compile(r"(?=[^\0]*+\Z)(.?\Z|.*?[\t-~]{2})", re.DOTALL)
_LONGEST_SHOWN = 120
_CONTINENTS = ("africa/", "america/", "asia/", "australia/", "europe/")


def decode_text(content: bytes, place: str) -> str:
    """Decode UTF-8, UTF-16, UTF-32, Windows-1252 or Shift-JIS, with newlines for all line ends.

    Args:
        content: The bytes of a file.
        place: What to call the file if it is not text.
    """
    matches = from_bytes(
        content,
        steps=1,
        chunk_size=32,
        threshold=math.inf,
        cp_isolation=[*_RANKS],
        preemptive_behaviour=False,
    )
    readable = (match for match in matches if _TEXT.match(str(match)))
    best = min(readable, key=lambda match: (_RANKS[match.encoding], match), default=None)
    if best is None:
        raise InputError(f"{place} is not text, or is damaged. Save it again as UTF-8.")
    if best.encoding == "cp1252" and (mixed := re.search(rb"\xc3[\x80-\xbf]", content)):
        # One name would read as two, and half its rows would be left out.
        line = content.count(b"\n", 0, mixed.start()) + 1
        raise InputError(f"{place}, line {line} is UTF-8, but others are not. Save all as UTF-8.")
    text = str(best).replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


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


def zone_key(name: str) -> str:
    """``name`` as the time zone database spells it. Raise ``ValueError`` if it has no such zone."""
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        key = _keys().get(name.strip().replace(" ", "_").casefold())
    if key is None:
        raise ValueError("unknown time zone. Use a name such as America/Chicago or UTC.")
    return key


def zone_named_in(text: str) -> str | None:
    """The zone that ``text`` names after a slash or in brackets, as in ``Time (New York)``."""
    for place in re.findall(r"[/(\[] ?([A-Za-z_ ]{4,30})", text):
        ending = "/" + place.casefold().removesuffix(" time").strip().replace(" ", "_")
        for folded, key in sorted(_keys().items()):
            if folded.endswith(ending) and folded.startswith(_CONTINENTS):
                return key
    return None


@cache
def _keys() -> dict[str, str]:
    return {key.casefold(): key for key in available_timezones()}
