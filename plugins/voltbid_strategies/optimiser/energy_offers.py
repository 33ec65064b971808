"""From a plan's trades to an auction's energy bids."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from voltbid import ENERGY, Bid, Context, Curve, Flags, Floats, Market, drawn_mwh, round_mw
from voltbid_forecasting.trading.timeline import resampled
from voltbid_strategies.optimiser.day import Day, Trades
from voltbid_strategies.optimiser.holdings import Stake
from voltbid_strategies.optimiser.prices import DayPrices
from voltbid_strategies.shared.connection import within_connection
from voltbid_strategies.shared.limit_prices import LimitPrices

# An optional step clears when the price misses its forecast by this share of the usual miss.
_SURPRISE = 0.5


def energy_stages(context: Context) -> list[str]:
    """The auctions that sell energy, and whose prices the site has."""
    return [
        name
        for name, auction in context.history.clock.auctions.items()
        if ENERGY in auction.products and auction.price_series(ENERGY) in context.history
    ]


def energy_bids(
    context: Context,
    market: Market,
    day: Day,
    prices: DayPrices,
    trades: Sequence[Trades],
    metered_mw: Mapping[str, Floats],
    limits: Floats | None,
    offers: Sequence[Bid],
    steps: int,
) -> list[Bid]:
    """With the reserve ``offers``. On a full line, the plants' bids give way first."""
    bids = []
    intervals = context.intervals.with_step(
        (context.intervals.end - context.intervals.start) // len(day.prices)
    )
    spans = [intervals.span(*period) for period in context.periods]
    is_first = not market.clock.follows_energy(context.gate.stage)
    for name, expected, cost in day.metered if is_first else ():
        mw = [float(metered_mw[name][span].mean()) for span in spans]
        if limits is not None:
            bids += context.bids(
                name, _position_curves(market, mw, limits, -math.inf if cost is None else cost)
            )
        elif cost is None:
            bids += context.bids(name, mw)
        else:
            curves = [
                _plant_curve(day, trades, expected, cost, k, span) for k, span in enumerate(spans)
            ]
            bids += context.bids(name, curves)
    for stake, own in zip(day.stakes, trades, strict=True):
        curves = list(map(Curve.fixed, own.mw.tolist()))
        if limits is not None:
            curves = _position_curves(market, own.mw.tolist(), limits, stake.storage.wear_cost)
        elif prices.error is not None and prices.error.any() and steps > 1:
            error = resampled(prices.error, prices.intervals, intervals)
            errors = np.array([error[span].mean() for span in spans])
            curves = _curves_around(day, stake, own, errors, _is_last_chance(context))
        bids += context.bids(stake.storage.name, curves)
    bids += offers
    if limits is None:
        bids = LimitPrices.of(prices.outcomes, market.rules).on(market.site, bids)
    else:
        bids = [bid for bid in bids if any(bid.curve.mw)]
    return within_connection(market, bids) if day.metered and is_first else bids


def _position_curves(
    market: Market, planned_mw: Sequence[float], limits: Floats, cost: float
) -> list[Curve]:
    """Nothing is sold below its ``cost``, and a block that could not clear is left out."""
    rules, curves = market.rules, []
    for mw, (sale, purchase) in zip(planned_mw, limits.tolist(), strict=True):
        sells = [(max(sale, cost), mw)] * (mw > 0 and sale < rules.price_cap)
        buys = [(purchase, -mw)] * (mw < 0 and purchase > rules.price_floor)
        curves.append(Curve.from_blocks(buys, sells))
    return curves


def _plant_curve(
    day: Day, trades: Sequence[Trades], expected_mw: Floats, cost: float, period: int, span: slice
) -> Curve:
    """All of it above its cost, and at any price what the storages buy beyond the import limit."""
    price, line = cost + float(np.mean(day.fees.at(span).on_export)), day.site.connection
    most_mw, traded_mw = float(expected_mw[span].mean()), [each.mw.item(period) for each in trades]
    loads_mw = -sum(each.mw[span].min() for each in day.metered if each.cost is None)
    plants_mw = sum(each.mw[span].mean() for each in day.metered if each.cost is not None)

    def share_mw(total_mw: float) -> float:
        return most_mw * min(max(total_mw, 0.0) / max(plants_mw, 1e-9), 1.0)

    fed_mw = share_mw(loads_mw - sum(min(mw, 0.0) for mw in traded_mw) - line.max_import_mw)
    # Reserves that an earlier auction awarded keep their part of the line.
    if held_mw := sum(stake.headroom.backing.up_mw[span].max() for stake in day.stakes):
        sold_mw = sum(max(mw, 0.0) for mw in traded_mw)
        most_mw = max(share_mw(line.max_export_mw - held_mw - sold_mw + loads_mw), fed_mw)
    return Curve((price, price), (fed_mw, most_mw))


def _is_last_chance(context: Context) -> Flags:
    """For each period, whether no later auction that the site bids in sells it."""
    gates = (
        context.history.clock.auction_gate(name, context.day) for name in energy_stages(context)
    )
    later = min(
        (each.intervals.start for each in gates if each.at > context.gate.at), default=math.inf
    )
    return np.array([start < later for start, _ in context.periods])


def _curves_around(
    day: Day, stake: Stake, trades: Trades, error: Floats, is_last_chance: Flags
) -> list[Curve]:
    """A curve for each period. ``error`` is the usual miss of the forecast.

    Its optional steps use the charge, room and power that the certain trades leave spare until
    midnight. So the day can be delivered if every sale clears, if every purchase does, and between.

    A step is priced to be undone at a gain in a later auction. Where no later one sells the period,
    it must also gain on what the charge is worth at midnight.
    """
    prices = np.array([day.prices[period].mean() for period in stake.periods])
    sides = []
    for sign in (-1, 1):
        spare_mwh = _spare_mwh(stake, trades, sign)
        closing_mwh = trades.soc_mwh.item(-1) - sign * spare_mwh.item(-1) / 2
        to_keep = sign * (_break_even(stake, closing_mwh, sign) - prices)
        break_even = np.where(is_last_chance, to_keep.clip(0), 0.0) + day.hurdle
        distance = break_even + _SURPRISE * error
        # The steps with most to gain come first and, among equals, the latest.
        gain = error * np.exp(-break_even / error.clip(1e-6))
        order = np.lexsort((-np.arange(len(prices)), -gain))
        mw = _shared_out(stake, trades, sign, spare_mwh, order.tolist())
        sides.append(zip((prices + sign * distance).tolist(), mw, strict=True))
    return [
        Curve((buy, buy, sell, sell), (mw - bought, mw, mw, mw + sold))
        for mw, (buy, bought), (sell, sold) in zip(trades.mw.tolist(), *sides, strict=True)
    ]


def _spare_mwh(stake: Stake, trades: Trades, sign: int) -> Floats:
    """By interval, how much less charge the storage could hold (1), or how much more (-1)."""
    edges_mwh, last_mwh = stake.soc_range_mwh[sign < 0], stake.closing[sign < 0]
    spare_mwh: Floats = sign * (trades.soc_mwh - edges_mwh) - stake.margin_mwh
    spare_mwh[-1] = min(spare_mwh[-1], sign * (trades.soc_mwh[-1] - last_mwh))
    if sign > 0:
        spare_mwh = np.minimum(spare_mwh, stake.discharge_spare_mwh(trades.output_mw))
    # Under a taper, a change of charge also changes the power that later trades have.
    return np.zeros_like(spare_mwh) if stake.storage.taper_lines else spare_mwh.clip(0)


def _break_even(stake: Stake, closing_mwh: float, sign: int) -> Floats:
    """For each period, the price at which a trade just pays for its change to the last charge."""
    storage, fees, closing = stake.storage, stake.terms.fees, stake.terms.closing
    assert closing is not None
    worth = closing.slopes.item((closing.intercepts + closing.slopes * closing_mwh).argmin())
    prices = np.zeros(stake.held.intervals.size) + (
        worth / storage.discharge_efficiency + storage.wear_cost + fees.on_export
        if sign > 0
        else worth * storage.charge_efficiency - storage.charge_cost - fees.on_import
    )
    return np.array([prices[period].mean() for period in stake.periods])


def _shared_out(
    stake: Stake, trades: Trades, sign: int, spare_mwh: Floats, order: list[int]
) -> list[float]:
    spare_mwh, mw = spare_mwh.copy(), [0.0] * len(order)
    # The most that one MW moves the charge, which is when it adds to a discharge or cancels one.
    moved_mwh = float(drawn_mwh(stake.storage, 1.0, stake.hours))
    for k in order:
        period = stake.periods[k]
        free_mw = sign * (trades.range_mw[k][sign > 0] - trades.mw.item(k))
        per_mw = moved_mwh * (period.stop - period.start)
        most_mw = min(free_mw, spare_mwh[period.start :].min() / per_mw)
        mw[k] = max(round_mw(most_mw, stake.mw_decimals), 0.0)
        spare_mwh[period.start :] -= mw[k] * per_mw
    return mw
