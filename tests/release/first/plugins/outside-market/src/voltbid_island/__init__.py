"""Registers an imaginary market."""

from voltbid import hookimpl


@hookimpl
def register_markets() -> dict[str, str]:
    return {"island": "voltbid_island.market:Island"}
