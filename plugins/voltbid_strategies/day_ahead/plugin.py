"""Registers the day-ahead strategies."""

from voltbid import hookimpl


@hookimpl
def register_strategies() -> dict[str, str]:
    return {
        "price-quantity": "voltbid_strategies.day_ahead.price_quantity:PriceQuantity",
        "schedule": "voltbid_strategies.day_ahead.schedule:Schedule",
        "top-bottom": "voltbid_strategies.day_ahead.top_bottom:TopBottom",
    }
