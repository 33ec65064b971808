"""Where a ledger's profit came from: by day, resource, market and product."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import pandas as pd

from voltbid.exchange.clearing import Exchange
from voltbid.exchange.market import Market
from voltbid.intervals import HOUR_S
from voltbid.market.awards import Award
from voltbid.market.stages import ENERGY, REAL_TIME
from voltbid.simulation.ledger import CASH_PREFIX, award_flow

OTHER = "other"
"""Stands for the market of costs and credits."""
DEVIATIONS = "deviations"
"""Stands for real time where that has no market."""
_RESERVES = "reserves"
_REAL_TIME_DETAIL = "real_time_revenue:"
_REAL_TIME_FLOWS = {
    "real-time energy": ENERGY,
    "outage buy-back": ENERGY,
    "restoring trades": ENERGY,
    "real-time reserves": _RESERVES,
    "reserve buy-back": _RESERVES,
}


def priced(exchange: Exchange, awards: Iterable[Award]) -> list[Award]:
    """Those that are for any MW, each with the price that it is paid."""
    prices, day_of = cache(exchange.period_prices), exchange.history.clock.day_of
    return [
        each._replace(price=prices(each.auction, each.product, day_of(each.start))[each.start])
        if each.price is None
        else each
        for each in awards
        if each.mw
    ]


def takings(market: Market, ledger: pd.DataFrame, awards: Sequence[Award]) -> pd.DataFrame:
    """A row for each ``day``, ``resource``, ``market`` and ``product``, with its ``amount``.

    The amounts add up to the profit. ``awards`` have their prices. Reserve money that they do not
    account for is under the product ``reserves``.
    """
    keys = ["day", "resource", "market", "product"]
    rows = pd.DataFrame(_rows(market, ledger, awards), columns=[*keys, "amount"])
    table = rows.astype({"amount": float}).groupby(keys, sort=False, as_index=False).sum()
    return table[table["amount"].abs() > 1e-6]


def _rows(
    market: Market, ledger: pd.DataFrame, awards: Sequence[Award]
) -> Iterator[tuple[object, ...]]:
    clock = market.clock
    last = REAL_TIME if market.has_real_time_prices else DEVIATIONS
    places = {flow: (last, product) for flow, product in _REAL_TIME_FLOWS.items()}
    for stage in (*market.rules.all_auctions, *market.rules.interims):
        places |= {award_flow(stage.name, each): (stage.name, each) for each in (ENERGY, _RESERVES)}
    money = ledger.filter(regex=f"^({CASH_PREFIX}|{_REAL_TIME_DETAIL})")
    by_day = money.groupby([clock.days_of(ledger["interval_start_utc"]), ledger["resource"]]).sum()
    for (day, resource), *amounts in by_day.itertuples():
        for column, amount in zip(money.columns, amounts, strict=True):
            if column.startswith(CASH_PREFIX):
                flow = column.removeprefix(CASH_PREFIX)
                yield day, resource, *places.get(flow, (OTHER, flow)), amount
            else:
                yield day, resource, REAL_TIME, column.removeprefix(_REAL_TIME_DETAIL), amount
                yield day, resource, REAL_TIME, _RESERVES, -amount
    for auction, resource, product, start, end, mw, price in awards:
        if product != ENERGY and price:
            day, amount = clock.day_of(start), mw * price * (end - start) / HOUR_S
            yield day, resource, auction, product, amount
            yield day, resource, auction, _RESERVES, -amount
