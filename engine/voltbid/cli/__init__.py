"""The command line. The names here are public, for writing commands.

A command's module is imported for every ``voltbid --help``, so it imports heavy libraries, and
Voltbid's own classes, inside its function.
"""

from voltbid.cli.display import progress, say, say_written, show_frame, show_table, warn
from voltbid.cli.parameters import (
    Day,
    FirstDay,
    ForecasterName,
    LastDay,
    OutFolder,
    Overrides,
    SiteFile,
    day_option,
    open_desk,
    open_site_market,
)
from voltbid.formatting import money, percent

__all__ = [
    "Day",
    "FirstDay",
    "ForecasterName",
    "LastDay",
    "OutFolder",
    "Overrides",
    "SiteFile",
    "day_option",
    "money",
    "open_desk",
    "open_site_market",
    "percent",
    "progress",
    "say",
    "say_written",
    "show_frame",
    "show_table",
    "warn",
]
