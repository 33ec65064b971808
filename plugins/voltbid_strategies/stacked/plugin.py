"""Registers ``stacked``."""

from voltbid import hookimpl


@hookimpl
def register_strategies() -> dict[str, str]:
    return {"stacked": "voltbid_strategies.stacked.strategy:Stacked"}
