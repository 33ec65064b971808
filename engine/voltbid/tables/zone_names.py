"""The names of time zones, as people type them."""

from functools import cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones


def zone_key(name: str) -> str:
    """``name`` as the time zone database spells it. Raise ``ValueError`` if it has no such zone."""
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        key = _keys().get(name.strip().replace(" ", "_").casefold())
    if key is None:
        raise ValueError("unknown time zone. Use a name such as America/Chicago or UTC.")
    return key


@cache
def _keys() -> dict[str, str]:
    return {key.casefold(): key for key in available_timezones()}
