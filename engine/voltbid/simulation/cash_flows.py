"""Cash flows: the named terms that add up to profit, and the ledger column that sums each."""

from voltbid.market.rules import MarketRules
from voltbid.market.stages import ENERGY
from voltbid.site.model import Site

REVENUES = ("day_ahead_revenue", "real_time_revenue", "reserve_revenue", "tax_credit")
COSTS = ("imbalance_cost", "line_loss_cost", "wear_cost", "operating_cost")
RESERVE_DEDUCTIONS = ("reserve_penalty", "reserve_cycling_cost")
"""Already taken off ``reserve_revenue``."""
CASH_PREFIX = "cash:"
"""With a cash flow's name, it heads that flow's own column in the ledger."""


def award_flow(auction: str, product: str) -> str:
    return f"{auction} {'energy' if product == ENERGY else 'reserves'}"


def fee_flow(fee: str) -> str:
    return f"fee {fee}"


def cash_flows(site: Site, rules: MarketRules) -> dict[str, str]:
    """Each cash flow that a site can have, with the one of ``REVENUES`` or ``COSTS`` it joins."""
    flows = {
        award_flow(auction.name, product): REVENUES[0 if product == ENERGY else 2]
        for auction in rules.all_auctions
        for product in auction.products
    }
    for name, column, applies in (
        ("real-time energy", "real_time_revenue", True),
        ("outage buy-back", "real_time_revenue", True),
        ("real-time reserves", "reserve_revenue", site.data.real_time_reserve_prices),
        ("reserve buy-back", "reserve_revenue", site.data.real_time_reserve_prices),
        ("restoring trades", "real_time_revenue", rules.restoring_cost is not None),
        ("reserve penalty", "reserve_revenue", rules.reserve_products),
        ("reserve cycling", "reserve_revenue", rules.reserve_products),
        ("tax credit", "tax_credit", site.tax_credit),
        ("imbalance", "imbalance_cost", rules.imbalance == "two-price"),
        ("line loss", "line_loss_cost", site.connection.line_efficiency < 1),
        ("wear", "wear_cost", site.storage),
        ("plant operation", "operating_cost", site.renewable),
        (
            "auxiliary load",
            "operating_cost",
            any(s.auxiliary_mw or s.auxiliary_series for s in site.storage),
        ),
        *((fee_flow(fee.name), "operating_cost", True) for fee in site.fee),
    ):
        if applies:
            flows[name] = column
    return flows
