"""``voltbid plugins``."""

import inspect
from typing import get_args

from voltbid.cli.display import say, show_table
from voltbid.plugins.registry import Kind, Registry


def plugins() -> None:
    """List the installed plugins, and any that failed to load."""
    registry = Registry()
    rows = [
        (kind.replace("_", " "), name, (inspect.getdoc(plugin) or "").partition("\n")[0])
        for kind in get_args(Kind)
        for name, plugin in registry.load_all(kind).items()
    ]
    show_table(("Kind", "Name", "What it does"), rows, text_columns=3)
    for plugin, reason in registry.failures.items():
        say(f"Failed to load {plugin}: {reason}")
