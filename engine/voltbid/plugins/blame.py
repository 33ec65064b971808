"""Finding the line of a plugin author's own code in an error."""

import linecache
import re
import traceback
from types import CodeType, FrameType

OWN_PACKAGES = ("voltbid", "voltbid_adapters", "voltbid_forecasting", "voltbid_strategies")
SITE_CODE = "voltbid_site_code:"
"""How the name of a module starts that was run from a site's ``file``."""


def is_built_in(plugin: object) -> bool:
    """Whether an instance is of one of Voltbid's own classes."""
    return type(plugin).__module__.partition(".")[0] in OWN_PACKAGES


def authors_error(error: BaseException) -> str | None:
    """The error, after the last line of an outside plugin that led to it. None if none did."""
    place = authors_line(error)
    return place and f"{place}: {type(error).__name__}: {error}"


def authors_line(error: BaseException) -> str | None:
    """The file, line and source of an outside plugin's last step towards ``error``, if any."""
    found = _last_step(error) or _miscalled(error)
    if found is None:
        # The engine says which strategy made an invalid bid by raising the error again.
        is_repeated = type(error.__cause__) is type(error)
        return authors_line(error.__cause__) if error.__cause__ and is_repeated else None
    code, line = found
    source = linecache.getline(code.co_filename, line).strip()
    return f"{code.co_filename}, line {line}, in {code.co_name}" + f" ({source})" * bool(source)


def _last_step(error: BaseException) -> tuple[CodeType, int] | None:
    package, found = None, None
    for frame, line in traceback.walk_tb(error.__traceback__):
        if package is None and _is_plugin(frame):
            package = _package_of(frame)
        if _package_of(frame) == package:
            found = frame.f_code, line
    return found


def _miscalled(error: BaseException) -> tuple[CodeType, int] | None:
    """A method with the wrong parameters never starts, so it has no frame."""
    named = re.search(r"(\w+)\.(\w+)\(\) (takes|missing|got)", str(error))
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if not (isinstance(error, TypeError) and named and frames):
        return None
    for value in frames[-1].f_locals.values():
        kind = value if isinstance(value, type) else type(value)
        for base in kind.__mro__:
            code = getattr(vars(base).get(named[2]), "__code__", None)
            if code and base.__name__ == named[1] and _extends_ours(base):
                return code, code.co_firstlineno
    return None


def _extends_ours(kind: type) -> bool:
    homes = [base.__module__.partition(".")[0] for base in kind.__mro__]
    return homes[0] not in OWN_PACKAGES and any(home in OWN_PACKAGES for home in homes)


def _is_plugin(frame: FrameType) -> bool:
    """Whether it is a site's own file, or a method of an outside class that extends one of ours."""
    package, kind = _package_of(frame), type(frame.f_locals.get("self"))
    is_method = package == kind.__module__.partition(".")[0] and _extends_ours(kind)
    return package.startswith(SITE_CODE) or is_method


def _package_of(frame: FrameType) -> str:
    name = str(frame.f_globals.get("__name__"))
    return name if name.startswith(SITE_CODE) else name.partition(".")[0]
