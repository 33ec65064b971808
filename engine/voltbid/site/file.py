"""Reading a site file, and writing one to start from."""

import json
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from voltbid.errors import InputError
from voltbid.settings import parse_settings
from voltbid.site.model import Site, plugin_name
from voltbid.site.terms import STRESS_LOSS_PER_MW
from voltbid.tables.text import decode_text, printable

_LARGEST_BYTES = 1_000_000
_DEEPEST = 32
_LONGEST_MENDED_LINE = 2000
# A string that is left open runs to the end, so that no text is scanned twice.
_QUOTED = re.compile(
    r"""#.*|"{3}(?:[^\\]|\\[\s\S])*?(?:"{3,5}|\\?\Z)|'{3}[\s\S]*?(?:'{3,5}|\Z)"""
    r"""|'[^'\n]*'?|"(?:[^"\\\n]|\\.)*+"?"""
)
# Comments and strings are matched whole, so that nothing within them is taken for anything else.
# `path` is a string whose last backslash would escape its closing quotation mark.
_TOKEN = re.compile(
    r"""#.*|"{3}[\s\S]*?"{3}|'{3}[\s\S]*?'{3}|'.*?'"""
    r"""|(?P<path>"[^"\n]*[^"\n\\]\\"(?= *(?:[,}][^"\n]*(?:"[^"\n]*"[^"\n]*)*|#.*)?$))"""
    r"""|(?P<string>"(?:[^"\\\n]|\\.)*")|(?P<space>[\u00a0\u2000-\u200b\u202f\u3000])""",
    re.MULTILINE,
)
_ESCAPED = re.compile(r"""(?:[^\\]|\\[btnfr"\\]|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8})*""")
_TEMPLATE = """\
# A Voltbid site. Relative paths start at this file's folder.

[market]
name = {market}
{market_keys}
[data]                        # each a file, a folder or a glob
{data}
[[storage]]
name = "BESS1"
power_mw = {power_mw}                 # at the grid
energy_mwh = {energy_mwh}
charge_efficiency = 0.92      # one way
discharge_efficiency = 0.92
wear_cost = 10                # per MWh discharged
initial_soc = {initial_soc}             # a fraction
# min_soc = 0.05
# max_soc = 0.95
# max_daily_cycles = 1.5

[limits]
# The most that four hours at 5,000 may cost. Left out, it is 1,000 for each MW; inf means no limit.
# max_stress_loss = {max_stress_loss:_.0f}
{strategy}"""
_REAL_TIME_KEYS = """\
# location = "HB_HOUSTON"     # needed if a price file holds several
"""
_GENERIC_KEYS = """\
real_time_curves = false      # true only if a real-time market takes your bid curves
real_time_delay_minutes = 15  # from an interval's end until its price is known
"""
_AUCTION_KEYS = """\
# location = "DE-LU"          # needed if a price file holds several
# `voltbid bid` names the further keys that a file needs before it can be submitted.
"""
_NO_INTRADAY = '# intraday_prices = "prices/intraday.csv"   # without them, no intraday bids\n'
_FILES = {
    "day_ahead_prices": "prices/day-ahead.csv",
    "real_time_prices": "prices/real-time.csv",
    "reserve_prices": "prices/reserves.csv",
}


def read_site(
    path: Path | str, overrides: Mapping[str, Any] | None = None, copy: Path | None = None
) -> Site:
    """Read and validate a site file.

    ``overrides`` replaces values by dotted key: ``storage.energy_mwh`` sets every storage's and
    ``storage.NAME.energy_mwh`` one's. A ``copy`` of the file is read as if it stood at ``path``.
    """
    path = Path(path)
    tables = {"name": path.stem} | read_toml(copy or path)
    # A new plugin name comes first, because it discards the old plugin's options.
    for key, value in sorted((overrides or {}).items(), key=lambda o: not o[0].endswith(".name")):
        _override(tables, key.split("."), value, key)
    return parse_settings(Site, tables, str(path), {"path": path, "folder": path.parent})


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file as people save it. Any fault in it is an ``InputError``."""
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}. Name a site file; `voltbid init` writes one."
        ) from error
    if len(content) > _LARGEST_BYTES:
        raise InputError(
            f"{path} is over {_LARGEST_BYTES // 10**6} MB, the limit for a site file. "
            "Name the site's TOML file, and keep series in data files."
        )
    text = decode_text(content, str(path))
    # Western languages have no long runs of accented letters.
    for run in re.findall(rb"[\x80-\xff]{4,}", content):
        if run.decode("cp1252", "replace") in text:
            raise InputError(f"{path} is in neither Unicode nor Windows-1252. Save it as UTF-8.")
    # A Windows path can hide a closing bracket, so even too deep a file may be mended.
    with suppress(ValueError, InputError):
        return _parsed(text, path)
    if max(map(len, text.split("\n"))) <= _LONGEST_MENDED_LINE:
        text = _TOKEN.sub(_as_meant, text)
    try:
        return _parsed(text, path)
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        shown = f", in: {printable(line)}" * bool(line)
        raise InputError(f"{path}: {error}{shown}. {_cure(line)}") from error


def _parsed(text: str, path: Path) -> dict[str, Any]:
    """The parser recurses into brackets, and takes quadratic time over a dotted key."""
    depth = 0
    bare = _QUOTED.sub(lambda found: "x" + "\n" * found[0].count("\n"), text)
    for found in re.finditer(r"[\[\]{}]|[\w-]++(?:[ \t]*+\.[ \t]*+[\w-]++)*+", bare):
        depth = max(depth + (found[0] in "[{") - (found[0] in "]}"), 0)
        if depth + found[0].count(".") > _DEEPEST:
            line_number = bare.count("\n", 0, found.start()) + 1
            raise InputError(
                f"{path}, line {line_number} is nested more than {_DEEPEST} levels deep. "
                "Close the brackets above it."
            )
    return tomllib.loads(text)


def _as_meant(token: re.Match[str]) -> str:
    """Mend what Windows and web pages put into TOML, where it has only one meaning."""
    text = token[0]
    if token["path"] or (token["string"] and not _ESCAPED.fullmatch(text)):
        return re.sub(r"\\+", r"\\\\", text)
    return " " if token["space"] else text


def _cure(line: str) -> str:
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        return 'Use straight quotation marks (").'
    if re.search(r"= *-?\d+,\d", line):
        return "Write numbers with a decimal point, and without thousands separators."
    return "Correct the TOML there."


def _override(table: Any, parts: list[str], value: Any, key: str) -> None:
    head, *rest = parts
    if isinstance(table, list):
        named = [item for item in table if isinstance(item, dict) and item.get("name") == head]
        for item in named if named and rest else table:
            _override(item, rest if named and rest else parts, value, key)
    elif not isinstance(table, dict):
        raise InputError(f"Cannot set {key}: what holds {head!r} is a value, not a table.")
    elif rest:
        _override(table.setdefault(head, {}), rest, value, key)
    else:
        is_plugin = key in ("strategy.name", "forecast.name")
        if is_plugin and plugin_name(key.partition(".")[0], table) not in (None, value):
            table.clear()
        table[head] = value


def site_template(
    market: str,
    strategy: str | None,
    timezone: str | None = None,
    has_auctions: bool = False,
    data: Mapping[str, str] | None = None,
    market_keys: str = "",
) -> str:
    """A market that ``has_auctions`` of its own sells reserves, and has no real-time trading.

    ``data`` gives the files by key, in place of the usual ones. With no ``strategy``, the site gets
    the one that suits its data.
    """
    usual = ("day_ahead_prices", "reserve_prices" if has_auctions else "real_time_prices")
    files = data or {key: _FILES[key] for key in usual}
    lines = [f"{key} = {json.dumps(path)}\n" for key, path in files.items()]
    timezone_line = f"timezone = {json.dumps(timezone)}\n" + _GENERIC_KEYS if timezone else ""
    power_mw = 10 if has_auctions else 50
    return _TEMPLATE.format(
        market=json.dumps(market),
        market_keys=market_keys
        or timezone_line + (_AUCTION_KEYS if has_auctions else _REAL_TIME_KEYS),
        data="".join(lines) + _NO_INTRADAY * (has_auctions and "intraday_prices" not in files),
        power_mw=power_mw,
        max_stress_loss=STRESS_LOSS_PER_MW * power_mw,
        energy_mwh=2 * power_mw,
        initial_soc=0.5 if has_auctions else 0.0,
        strategy=f"\n[strategy]\nname = {json.dumps(strategy)}\n" if strategy else "",
    )
