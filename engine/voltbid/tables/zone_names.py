"""The names of time zones, as people type them."""

import re
from functools import cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

_CONTINENTS = ("africa/", "america/", "asia/", "australia/", "europe/")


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
