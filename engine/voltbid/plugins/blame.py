"""Finding the line of a plugin author's own code in an error."""

import linecache
import traceback
from types import FrameType

_OWN = {"voltbid", "voltbid_forecasting", "voltbid_strategies", "voltbid_adapters"}
SITE_STRATEGY = "voltbid_site_strategy:"
"""How the name of a module starts that was run from a site's ``file``."""


def authors_error(error: BaseException) -> str | None:
    """The error, after the last line of an outside plugin that led to it. None if none did."""
    package, found = None, None
    for frame, line in traceback.walk_tb(error.__traceback__):
        if package is None and _is_plugin(frame):
            package = _package_of(frame)
        if _package_of(frame) == package:
            found = frame.f_code, line
    if found is None:
        return None
    code, line = found
    source = linecache.getline(code.co_filename, line).strip()
    place = f"{code.co_filename}, line {line}, in {code.co_name}" + f" ({source})" * bool(source)
    return f"{place}: {type(error).__name__}: {error}"


def _is_plugin(frame: FrameType) -> bool:
    """Whether it is a site's own file, or a method of an outside class that extends one of ours."""
    package, kind = _package_of(frame), type(frame.f_locals.get("self"))
    homes = [base.__module__.partition(".")[0] for base in kind.__mro__]
    is_subclass = package == homes[0] and not _OWN.isdisjoint(homes)
    return package.startswith(SITE_STRATEGY) or (package not in _OWN and is_subclass)


def _package_of(frame: FrameType) -> str:
    name = str(frame.f_globals.get("__name__"))
    return name if name.startswith(SITE_STRATEGY) else name.partition(".")[0]
