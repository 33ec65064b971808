"""The hooks a plugin may implement.

Each ``register_*`` hook returns a mapping from a name to the thing itself, or to its import path
as ``"package.module:Name"``. A path is imported only when that name is used.
"""

from collections.abc import Mapping
from typing import TypeAlias

import pluggy

hookspec = pluggy.HookspecMarker("voltbid")
hookimpl = pluggy.HookimplMarker("voltbid")
"""The decorator that marks a plugin's ``register_*`` function as a hook."""

Registrations: TypeAlias = Mapping[str, object]


@hookspec
def register_strategies() -> Registrations:
    """Subclasses of ``Strategy``."""
    raise NotImplementedError


@hookspec
def register_forecasters() -> Registrations:
    """Subclasses of ``Forecaster``."""
    raise NotImplementedError


@hookspec
def register_markets() -> Registrations:
    """Subclasses of ``Market``."""
    raise NotImplementedError


@hookspec
def register_price_readers() -> Registrations:
    """Subclasses of ``PriceReader``."""
    raise NotImplementedError


@hookspec
def register_commands() -> Registrations:
    """Typer command functions. A name of two words, such as ``"study size"``, joins a group."""
    raise NotImplementedError


@hookspec
def register_alert_channels() -> Registrations:
    """Classes that deliver the daemon's alerts."""
    raise NotImplementedError


@hookspec
def register_deliveries() -> Registrations:
    """Subclasses of ``DeliveryChannel``, which take the daemon's bids to the market."""
    raise NotImplementedError
