"""Registers the built-in markets."""

from voltbid import hookimpl


@hookimpl
def register_markets() -> dict[str, str]:
    return {
        "ercot": "voltbid_adapters.markets.ercot:Ercot",
        "generic": "voltbid_adapters.markets.generic:Generic",
        "nyiso": "voltbid_adapters.markets.nyiso:Nyiso",
    }
