"""Reading an auction's trades as awards."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from unicodedata import normalize

from voltbid import ENERGY, AwardRow, InputError
from voltbid.data import report_finding
from voltbid_adapters.markets.nordpool.listing import ApiObject, DeliveryPeriod, parse
from voltbid_adapters.markets.results import added_up

# Nord Pool's client also numbers the sides.
_SIGNS = {"buy": -1, "0": -1, "sell": 1, "1": 1}
# And the states of a result: 0 is not available.
_FINAL = ("final", "2", "completed", "accepted", "none", "")
_PRELIMINARY = ("preliminary", "preliminaryresults", "1", "initialprice")


class _Trade(DeliveryPeriod):
    volume: float
    price: float | None = None
    side: str | int
    status: str | int | None = None


class _Order(ApiObject):
    order_id: str | int | None = None
    portfolio: str | None = None
    currency_code: str | None = None
    trades: list[_Trade]


def orders_among(entries: list[Any]) -> list[Any]:
    """Empty if these are not Nord Pool's results. A bare list of trades is one order."""
    keys = {key for entry in entries if isinstance(entry, dict) for key in entry}
    if "trades" in keys:
        return entries
    return [{"trades": entries}] if "deliverystart" in keys else []


def trade_rows(
    path: Path, entries: list[Any], portfolios: Mapping[str, str | None], currency: str
) -> list[AwardRow]:
    """``portfolios`` has each resource's, or None where the site does not say."""
    places = [f"{path}, order[{number}]" for number in range(1, len(entries) + 1)]
    orders = {place: parse(_Order, e, place) for place, e in zip(places, entries, strict=True)}
    is_one_portfolio = len({order.portfolio for order in orders.values()}) == 1
    resources = {
        place: _resource(order.portfolio, portfolios, is_one_portfolio)
        for place, order in orders.items()
    }
    for place in (each for each, resource in resources.items() if resource is None):
        if not (orders[place].portfolio and any(resources.values())):
            raise InputError(
                f"{place}: no resource of the site trades in portfolio "
                f"{orders[place].portfolio!r}. Name each one's under [market], as in "
                'portfolio = { BESS1 = "..." }.'
            )
    preliminary, rows = [], []
    for place, order in orders.items():
        resource = resources[place] or f"portfolio {order.portfolio}"
        if resources[place] and (order.currency_code or currency).upper() != currency.upper():
            raise InputError(
                f"{place} is in {order.currency_code}, but the site trades in {currency}. "
                "Set currency under [market], and give prices in it."
            )
        for number, trade in enumerate(order.trades, 1):
            within = f"{place}.trades[{number}]"
            if _stands(within, trade):
                mw = _sold_mw(within, trade)
                row = AwardRow(within, *trade.span, resource, ENERGY, mw, trade.price)
                rows.append((order.order_id, row))
                preliminary += [within] * bool(resources[place] and _status(trade) in _PRELIMINARY)
    if preliminary:
        problem = f"the results are preliminary ({len(preliminary)} trades), and may still change"
        report_finding(
            "preliminary", preliminary[0], problem, "Give the final ones when they come."
        )
    # A curve and a block order may both trade a contract.
    return added_up(rows)


def _resource(
    portfolio: str | None, portfolios: Mapping[str, str | None], is_only: bool
) -> str | None:
    for resource, own in portfolios.items():
        is_named = portfolio and own and normalize("NFC", portfolio) == normalize("NFC", own)
        could_be_no_other = len(portfolios) == 1 and is_only and None in (portfolio, own)
        if is_named or could_be_no_other:
            return resource
    return None


def _status(trade: _Trade) -> str:
    return str(trade.status).lower().replace(" ", "").replace("_", "")


def _stands(place: str, trade: _Trade) -> bool:
    status = _status(trade)
    if status in (*_FINAL, *_PRELIMINARY):
        return True
    if status in ("cancelled", "canceled"):
        return False
    raise InputError(
        f"{place}: status {trade.status!r} does not say whether the trade stands. "
        "Give the final results, with status Final or Cancelled."
    )


def _sold_mw(place: str, trade: _Trade) -> float:
    sign = _SIGNS.get(str(trade.side).lower())
    if sign is None:
        raise InputError(f"{place}: the side is {trade.side!r}. Write Buy or Sell.")
    if sign < 0 and trade.volume < 0:
        raise InputError(
            f"{place}: a purchase of {trade.volume:g} MW contradicts itself, since buying is "
            "positive at Nord Pool. Correct the side or the volume."
        )
    return sign * abs(trade.volume) + 0.0
