"""Day-ahead energy and reserve offers, for a storage that goes on to trade in real time."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from voltbid import (
    ENERGY,
    Availability,
    Bid,
    Context,
    Curve,
    Floats,
    Intervals,
    Market,
    Site,
    Storage,
    follow,
)
from voltbid_strategies.shared.charge_value.neighbours import Neighbours
from voltbid_strategies.shared.charge_value.obligations import (
    UP_MW,
    obligation_per_mw,
    standing_obligations,
)
from voltbid_strategies.shared.charge_value.valuer import Valuer
from voltbid_strategies.shared.colocated.expected_output import (
    expected_mw,
    note_missing_forecasts,
    within_outages,
)
from voltbid_strategies.shared.terms import Terms
from voltbid_strategies.stacked.options import TAIL_SHARE, StackedOptions
from voltbid_strategies.stacked.paying import Sale
from voltbid_strategies.stacked.plan import Gains, SalesCap, best_plan
from voltbid_strategies.stacked.reserve_pricing import Reserve, ReserveBlock, ReservePricer
from voltbid_strategies.stacked.spread import Spread

# What a risk-neutral plan counts of its own trading profit, which real time will earn anyway.
_LEAST_TRADING_WEIGHT = 0.02
# Under a stress limit a sale must be backed by charge, so real time has to follow the plan in part.
_LIMITED_TRADING_WEIGHT = 0.1
# In a storm no purchase is cheap, so a plan of many cycles would leave most of its sales uncovered.
_STORM_TRADING_WEIGHT = 0.3
# Of the usable charge, at midnight: enough to back some of the night's reserves.
_CHARGE_FOR_RESERVES = 0.3


class PriceLimits(NamedTuple):
    """The prices above which to sell, and below which to buy."""

    sale: Floats
    purchase: Floats


def day_ahead_bids(
    context: Context,
    market: Market,
    storage: Storage,
    valuer: Valuer,
    spread: Spread,
    reserves: Sequence[Reserve],
    options: StackedOptions,
) -> Iterator[Bid]:
    forecast, day = context.forecast(), context.intervals
    prices = forecast.quantiles
    expected = spread.real_time(prices)
    surcharge = np.zeros(day.size)
    if options.risk:
        surcharge = options.risk * _cost_of_being_short(context, storage, valuer)
    sale_hurdle = spread.hurdle + surcharge / spread.scale(forecast.mean)
    # The spread was not fitted for prices beyond any that the forecast allows.
    sell_from, buy_until = market.site.limits.price_range
    limits = PriceLimits(
        np.maximum(
            spread.price_at(-sale_hurdle), np.maximum(prices[0], max(storage.wear_cost, sell_from))
        ),
        np.minimum(spread.price_at(spread.hurdle), np.minimum(prices[-1], buy_until)),
    )
    shares, scales = spread.share(prices), spread.scale(prices)
    is_limited = market.max_stress_loss < math.inf
    weight = (_LIMITED_TRADING_WEIGHT if is_limited else _LEAST_TRADING_WEIGHT) + options.risk
    weight = max(weight, _STORM_TRADING_WEIGHT * spread.storminess)
    sale_gains = (prices > limits.sale) * (-shares - sale_hurdle) * scales + weight * expected
    purchase_gains = (prices < limits.purchase) * (
        shares - spread.hurdle
    ) * scales - weight * expected
    gains = Gains(sale_gains.mean(axis=0), purchase_gains.mean(axis=0), weight)
    terms = Terms.for_day(context, market.site, storage, forecast, values_closing=False)
    terms = _within_connection(terms, market.site, storage)
    wanted_mwh = midnight_mwh(storage, reserves, _CHARGE_FOR_RESERVES)
    ends_mwh = _ends_mwh(context, storage, terms, wanted_mwh)
    blocks: list[list[ReserveBlock]] = [[] for _ in range(day.size)]
    if reserves:
        price_states = valuer.price_states(context, day.start, day.end, forecast.mean)
        standing = standing_obligations(context, market.site, storage, day)
        if neighbours := Neighbours.of(market.site, storage):
            # An upward reserve on a full line would curtail the plant for as long as it is held.
            spare_mw = np.maximum(neighbours.ahead(context, day).spare_export_mw, 0.0)
            standing[:, UP_MW] = np.maximum(standing[:, UP_MW], storage.max_discharge_mw - spare_mw)
        pricing = storage, forecast.intervals, price_states, ends_mwh[0], standing
        blocks = ReservePricer(*pricing, (sell_from, buy_until)).blocks(reserves)
        # A block's price repays the trades that it displaces, which the plan would count again.
        blocks = [
            [b._replace(surplus=b.surplus + weight * b.chance * b.price) for b in each]
            for each in blocks
        ]
    plan = best_plan(
        context.day,
        day.step_hours,
        storage,
        ends_mwh,
        gains,
        reserves,
        blocks,
        terms,
        options.time_limit_s,
        _most_sold(market, storage, day),
    )
    context.solves.append(plan.report)
    for bid in context.bids(storage.name, _curves(market, plan.energy_mw, limits)):
        if any(bid.curve.mw):
            yield bid
    yield from plan.reserve_bids(context, storage)


def metered_bids(context: Context, market: Market, spread: Spread) -> Iterator[Bid]:
    """The plants' expected output where the spread is negative, and the loads' where positive."""
    site, prices = market.site, context.forecast().quantiles
    if not (site.renewable or site.load):
        return
    note_missing_forecasts(context, site)
    limits = PriceLimits(
        np.maximum(spread.price_at(-spread.hurdle), prices[0]),
        np.minimum(spread.price_at(spread.hurdle), prices[-1]),
    )
    output_mw = within_outages(
        context.history, site, context.intervals, expected_mw(context.history, site, context.day)
    )
    for resources, sign in ((site.renewable, 1), (site.load, -1)):
        for name in (each.name for each in resources):
            bids = context.bids(name, _curves(market, sign * output_mw[name], limits))
            yield from (bid for bid in bids if any(bid.curve.mw))


def energy_offers(context: Context, spread: Spread, bids: Sequence[Bid]) -> list[Sale]:
    """Those of ``bids`` that sell energy, each with what it is expected to gain."""
    prices, offers = context.forecast().quantiles, []
    gains = -spread.share(prices) * spread.scale(prices) * context.intervals.step_hours
    for bid in (bid for bid in bids if bid.product == ENERGY and bid.curve.mw[-1] > 0):
        span = context.intervals.span(bid.start, bid.end)
        clears = prices[:, span] > bid.curve.prices[-1]
        gain = bid.curve.mw[-1] * (clears * gains[:, span]).mean(axis=0).sum()
        offers.append(Sale(bid, float(gain), max(float(clears.mean()), 1 / len(prices))))
    return offers


def offered_reserves(
    context: Context, market: Market, storage: Storage, prices: dict[str, Floats]
) -> list[Reserve]:
    """Of the products that have ``prices``, those that this storage can serve."""
    products = [each for name, each in market.products.items() if name in prices]
    if not all(market.site.connection.site_range_mw):
        context.note("The connection carries power one way only, so no reserve is offered")
        return []
    # Making room takes discharge, and real-time trades may have spent the day's cycles.
    if storage.max_daily_cycles is not None and any(p.direction == "down" for p in products):
        context.note(f"{storage.name} has a cycle limit, so it offers no downward reserve")
        products = [each for each in products if each.direction == "up"]
    return [
        Reserve(
            p, obligation_per_mw(context, market, storage, p, context.day), prices[p.name], most_mw
        )
        for p in products
        if (most_mw := market.qualified_mw(storage, p.name, context.day))
    ]


def _within_connection(terms: Terms, site: Site, storage: Storage) -> Terms:
    """Beside a plant its ratings may pass the line's, which an award never may."""
    available, connection = terms.available or Availability.nameplate(storage), site.connection
    return terms._replace(
        available=available.within(connection.max_import_mw, connection.max_export_mw)
    )


def _most_sold(market: Market, storage: Storage, day: Intervals) -> SalesCap | None:
    """Its part of what the stress limit lets go uncovered, and of what its charge can cover."""
    site, limits = market.site, market.site.limits
    if market.max_stress_loss == math.inf:
        return None
    share = storage.usable_mwh / sum(each.usable_mwh for each in site.storage)
    covered_mwh = storage.usable_mwh * storage.discharge_efficiency
    size = math.ceil(limits.stress_hours / day.step_hours)
    return SalesCap(size, share * market.max_stress_loss / limits.stress_price + covered_mwh)


def midnight_mwh(storage: Storage, reserves: Sequence[Reserve], share: float) -> float:
    """The charge with which each day's plan ends, and the next one starts."""
    return storage.min_soc_mwh + share * storage.usable_mwh * bool(reserves)


def _ends_mwh(
    context: Context, storage: Storage, terms: Terms, wanted_mwh: float
) -> tuple[float, float]:
    """The plan opens as near to ``wanted_mwh`` as the storage can get from its last reading."""
    measured_at, soc_mwh = context.measured_soc(storage)
    before = Intervals(measured_at, context.intervals.start, context.history.clock.real_time_step_s)
    if before.size <= 0:
        return soc_mwh, wanted_mwh
    available = context.history.availability(storage, before)
    # Today's prices are taken to be as far within the owner's limits as tomorrow's.
    fullest, emptiest = (
        follow(
            storage,
            soc_mwh,
            [mw * np.any(allowed)] * before.size,
            before.step_hours,
            available=available,
        ).soc_mwh.item(-1)
        for mw, allowed in (
            (-storage.max_charge_mw, terms.may_buy),
            (storage.max_discharge_mw, terms.may_sell),
        )
    )
    return min(max(wanted_mwh, emptiest), fullest), wanted_mwh


def _cost_of_being_short(context: Context, storage: Storage, valuer: Valuer) -> Floats:
    """Beyond the mean real-time price: its CVaR, or delivering from the store if that is less."""
    costs, expected = [], context.forecast().mean
    for start in context.intervals.starts.tolist():
        worth = valuer.values(context, start, start + context.intervals.step_s, expected)
        in_tail = np.diff(worth.probabilities[::-1].cumsum().clip(0, TAIL_SHARE), prepend=0)
        cvar = in_tail @ worth.prices[::-1] / TAIL_SHARE
        delivery = worth.mean_values.mean() / storage.discharge_efficiency + storage.wear_cost
        costs.append(max(min(cvar, delivery) - worth.mean_price, 0.0))
    return np.array(costs)


def _curves(market: Market, planned_mw: Floats, limits: PriceLimits) -> Iterator[Curve]:
    """A block that could only clear beyond the market's prices is left out."""
    rules = market.rules
    for mw, sale, purchase in np.column_stack((planned_mw, *limits)).tolist():
        if mw >= 10.0**-rules.mw_decimals and sale < rules.price_cap:
            yield Curve.from_blocks(sell=[(sale, mw)])
        elif -mw >= 10.0**-rules.mw_decimals and purchase > rules.price_floor:
            yield Curve.from_blocks(buy=[(purchase, -mw)])
        else:
            yield Curve.fixed(0)
