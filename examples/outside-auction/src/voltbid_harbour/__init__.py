"""Registers an imaginary market with a third auction, and a strategy that bids in it."""

from voltbid import hookimpl


@hookimpl
def register_markets() -> dict[str, str]:
    return {"harbour": "voltbid_harbour.market:Harbour"}


@hookimpl
def register_strategies() -> dict[str, str]:
    return {"standby": "voltbid_harbour.strategy:Standby"}
