"""The hooks a plugin may implement: ``register_KIND``, for each ``Kind``.

Each returns a mapping from a name to the thing itself, or to its import path as
``"package.module:Name"``. A path is imported only when that name is used. A command is a Typer
function, and a name of two words, such as ``"study size"``, joins a group. All else are classes.
"""

from typing import Literal, TypeAlias

import pluggy

hookimpl = pluggy.HookimplMarker("voltbid")
"""The decorator that marks a plugin's ``register_*`` function as a hook."""

Kind: TypeAlias = Literal[
    "strategies",
    "forecasters",
    "markets",
    "price_readers",
    "commands",
    "alert_channels",
    "deliveries",
]
