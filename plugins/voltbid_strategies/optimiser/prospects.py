"""The reserves that a site could offer at a gate, or at a later one for the same day."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from functools import partial

import numpy as np

from voltbid import (
    ENERGY,
    QUANTILE_LEVELS,
    Backing,
    Context,
    Floats,
    ForecastError,
    Gate,
    Intervals,
    Market,
    ReserveProduct,
    Settings,
    Storage,
    round_mw,
)
from voltbid_forecasting.trading.reserves import ReserveForecaster, buy_back
from voltbid_forecasting.trading.views import steered_rows
from voltbid_strategies.optimiser.curves import ChargeValues
from voltbid_strategies.optimiser.day import Lot
from voltbid_strategies.optimiser.holdings import as_position
from voltbid_strategies.optimiser.options import AuctionOptions
from voltbid_strategies.optimiser.reserve_offers import Prospect
from voltbid_strategies.shared.reserve_history import expected_products, recent_prices

# A product whose buy-back has lately taken more than this share is not worth its risk.
_MOST_SHARE = 0.9
# Of the day's mean energy price, for the trades that holding a reserve forces at bad times.
_HOLDING_SHARE = 0.04
# Of its cost. A held reserve that promises less clears mostly on days when it would cost more.
_LEAST_GAIN_SHARE = 0.1
_DAY = timedelta(1)


class Prospector:
    """For one site. ``trades_later`` is whether its storages go on to trade in real time."""

    def __init__(self, market: Market, options: AuctionOptions, trades_later: bool) -> None:
        self._market, self._options, self._trades_later = market, options, trades_later
        self.forecaster = ReserveForecaster(market, Settings())

    def gates(self, context: Context, day: date) -> dict[str, Gate]:
        """By product that the site has prices for, the gate at which it is sold for ``day``."""
        clock, site = self._market.clock, self._market.site
        if not (self._options.reserves and site.storage):
            return {}
        return {
            name: clock.auction_gate(stage, day)
            for stage, auction in clock.auctions.items()
            for name in auction.reserves
            if f"reserve:{name}" in context.history and site.reserves.max_mw.get(name) != 0
        }

    def products(self, context: Context, day: date) -> dict[str, ReserveProduct]:
        """Those of ``gates``, as a plan must back them."""
        market, gates, stated = (
            self._market,
            self.gates(context, day),
            self._options.restoring_share,
        )
        products = {}
        for product in (
            p for p in expected_products(market, context.history, day) if p.name in gates
        ):
            if market.reserves_are_financial(day):
                product = as_position(market, product)
            elif stated is not None or market.rules.restoring_cost is not None:
                share = market.rules.restoring_share_of(product) if stated is None else stated
                product = product.model_copy(update={"restoring_share": share})
            products[product.name] = product
        return products

    def most_mw(self, storage: Storage, product: ReserveProduct, gate: Gate) -> float:
        """What the storage could back of this product alone, in its auction's ticks."""
        market, per_mw = self._market, Backing.of(storage, gate.day, [(product, 1.0, 0.0)])
        [whole] = (each for each in market.site.storage if each.name == storage.name)
        needs = (
            (storage.max_discharge_mw, per_mw.up_mw + per_mw.restoring_up_mw),
            (storage.max_charge_mw, per_mw.down_mw + per_mw.restoring_down_mw),
            (storage.usable_mwh, per_mw.held_mwh + per_mw.room_mwh),
        )
        most_mw = min(has / need for has, need in needs if need)
        most_mw = min(most_mw, market.qualified_mw(whole, product.name, gate.day))
        # A cautious owner sells no more of a position than a full store could win again.
        if hold_hours := market.products[product.name].hold_hours_on(gate.day):
            backed_mw = storage.usable_mwh * storage.discharge_efficiency / hold_hours
            most_mw -= self._options.risk * max(most_mw - backed_mw, 0.0)
        return round_mw(most_mw, market.limits(gate, product.name).mw_decimals)

    def prospects(
        self,
        context: Context,
        storages: Sequence[Storage],
        intervals: Intervals,
        energy_price: float,
        worths: Mapping[str, Sequence[ChargeValues]],
    ) -> Iterator[Prospect]:
        """``worths`` has any real-time values of charge, for each of ``intervals``."""
        market, gates = self._market, self.gates(context, context.day)
        is_position = market.reserves_are_financial(context.day)
        least_share = _LEAST_GAIN_SHARE * (self._trades_later and not is_position)
        options = {s.name: _option_values(s, worths[s.name]) for s in storages if s.name in worths}
        for name, product in self.products(context, context.day).items():
            gate = gates[name]
            if gate.at < context.gate.at or not (found := self._prices(context, gate, name)):
                continue
            auction, decimals = (
                market.clock.auctions[gate.stage],
                market.limits(gate, name).mw_decimals,
            )
            prospect = partial(
                Prospect,
                is_as_bid=auction.pricing == "as-bid" and not is_position,
                is_due=gate == context.gate,
                tick_mw=10.0**-decimals,
                is_priced=not is_position and ENERGY not in auction.products,
            )
            for storage in (s for s in storages if self._may_offer(context, s, product)):
                costs = np.full(intervals.size, _running_cost(storage, product, energy_price))
                if storage.name in options:
                    costs += _lost_options(storage, product, options[storage.name], is_position)
                    costs += _HOLDING_SHARE * max(energy_price, 0.0) * (not is_position)
                sizes_mw = self._sizes_mw(context, storage, product, gate)
                rows = zip(market.clock.periods(gate), sizes_mw, *found, strict=True)
                for period, mw, prices, cost in (
                    row for row in rows if row[0][0] >= intervals.start
                ):
                    lot = Lot(storage.name, product, intervals.span(*period), mw)
                    each = prospect(lot, period, prices, cost=cost + float(costs[lot.span].mean()))
                    if each.expected_gain >= least_share * each.cost * each.hours:
                        yield each

    def _sizes_mw(
        self, context: Context, storage: Storage, product: ReserveProduct, gate: Gate
    ) -> Iterator[float]:
        """For each of the gate's periods, within what the storage qualifies for in an outage."""
        market, most_mw = self._market, self.most_mw(storage, product, gate)
        tick_mw = 10.0 ** -market.limits(gate, product.name).mw_decimals
        if not most_mw and gate == context.gate and tick_mw >= 1:
            context.note(
                f"{storage.name} offers no {product.name}: the minimum is {tick_mw:g} MW, which is "
                "more than its power, its energy, restoring_share or [reserves] max_mw allow",
                "warning",
            )
        for period in market.clock.periods(gate):
            intervals = Intervals(*period, market.clock.real_time_step_s)
            if (available := context.history.availability(storage, intervals)).varies:
                there = available.throughout()
                yield min(most_mw, market.qualified_mw(storage, product.name, gate.day, there))
            else:
                yield most_mw

    def _may_offer(self, context: Context, storage: Storage, product: ReserveProduct) -> bool:
        if not all(self._market.site.connection.site_range_mw):
            context.note("The connection carries power one way only, so no reserve is offered")
            return False
        # Making room takes discharge, and real-time trades may have spent the day's cycles.
        if self._trades_later and storage.max_daily_cycles and product.direction == "down":
            context.note(f"{storage.name} has a cycle limit, so it offers no downward reserve")
            return False
        return True

    def _prices(
        self, context: Context, gate: Gate, product: str
    ) -> tuple[Floats, list[float]] | None:
        """For each period: the prices that it may clear at, and what real time will take back."""
        clock, history, series = self._market.clock, context.history, f"reserve:{product}"
        is_position, share = self._market.reserves_are_financial(gate.day), 0.0
        if is_position:
            is_known = f"real_time_reserve:{product}" in history
            if not is_known or (share := buy_back(history, gate.day, product)) >= _MOST_SHARE:
                return None
        try:
            forecast = self.forecaster.predict(history, gate.day, series)
        except ForecastError:
            if not len(recent := recent_prices(context, series)):
                return None
            rows = np.quantile(recent, QUANTILE_LEVELS, axis=0)
        else:
            rows, eve = forecast.scenarios if is_position else forecast.quantiles, gate.day - _DAY
            if np.isnan(history.by_day(series, eve, eve)).any():
                text = f"{series} lacks the day before, so its forecast is from older days"
                context.note(text, "warning")
        day = clock.day_ahead_intervals(gate.day)
        rows = steered_rows(context, series, day, rows)
        prices = np.array([rows[:, day.span(*each)].mean(axis=1) for each in clock.periods(gate)])
        return prices, (share * prices[:, 0]).tolist()


def _running_cost(storage: Storage, product: ReserveProduct, energy_price: float) -> float:
    """Per MW and hour. Calls each way make up a round trip, so each way bears half of its cost."""
    charged_mwh = 1 / (storage.charge_efficiency * storage.discharge_efficiency)
    losses = (charged_mwh - 1) * max(energy_price, 0.0)
    round_trip = storage.wear_cost + charged_mwh * storage.charge_cost + losses
    return product.deployment * round_trip * len(product.directions) / 2


def _option_values(storage: Storage, worths: Sequence[ChargeValues]) -> dict[str, Floats]:
    """By direction and interval: what a free MW earns because prices differ from their mean."""
    values = []
    for worth in worths:
        purchase, sale = worth.break_even(storage, worth.values.shape[1] // 2)
        gains = np.array([purchase - worth.prices, worth.prices - sale])
        values.append(gains.clip(0) @ worth.probabilities - (gains @ worth.probabilities).clip(0))
    return dict(zip(("down", "up"), np.transpose(values), strict=True))


def _lost_options(
    storage: Storage, product: ReserveProduct, options: Mapping[str, Floats], is_position: bool
) -> Floats:
    """Per MW and hour. A position leaves the power free, but not the charge that covers it."""
    if is_position:
        return options["up"] * product.hold_hours * storage.max_discharge_mw / storage.usable_mwh
    lost: Floats = product.power_per_mw * np.sum([options[side] for side in product.directions], 0)
    return lost
