"""Registers the market simulator."""

from voltbid import hookimpl


@hookimpl
def register_markets() -> dict[str, str]:
    return {"stack": "voltbid_adapters.stack_market.market:StackMarket"}
