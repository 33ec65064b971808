"""The simulated world that a bidder trades in."""

from collections.abc import Mapping

from voltbid.bidding.cycle import Cycle
from voltbid.bidding.defaults import default_curves
from voltbid.bidding.lives import record_charge, within_lives
from voltbid.bidding.position import Position
from voltbid.data.history import History
from voltbid.exchange.co_optimising import RunPrices
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.market.curve import Curve
from voltbid.simulation.delivery_day import DeliveryDay
from voltbid.simulation.dispatch import Dispatch, dispatch_site
from voltbid.simulation.ledger import LedgerRow, mean_rows
from voltbid.simulation.operator.dispatch_run import Operator
from voltbid.simulation.restorer import Restorer
from voltbid.simulation.settlement import RunAwards, Settlement, deviations_mw


class Venue:
    """Clears, dispatches and settles as time passes. All its state is in ``position``."""

    def __init__(self, market: Market, history: History, position: Position) -> None:
        self.position = position
        self._market = market
        self._exchange = market.exchange(history)
        self._settlement = Settlement(market.site, history)
        self._operator = Operator(market, self._exchange, position)
        self._living = [each for each in market.site.storage if each.ageing or each.budget]
        self._day: DeliveryDay | None = None
        self._restorer: Restorer

    def submit(self, cycle: Cycle) -> None:
        self.position.submit(cycle.gate, cycle.bids, self._market.clock.real_time_step_s)

    def advance(self, now: int) -> list[LedgerRow]:
        """Publish the results that are due, and settle each interval that has ended by ``now``."""
        position, clock = self.position, self._market.clock
        for auction, day in position.results_due(now, clock) if position.open_bids else ():
            position.clear(auction, day, self._exchange)
            self._day = None
        rows = []
        while position.at + clock.real_time_step_s <= now:
            if self._day is None:
                awards = position.awards_on(clock.day_of(position.at), clock)
                self._day = DeliveryDay(self._market, self._exchange, awards)
                self._restorer = Restorer(self._market, self._exchange, position, awards.day)
            rows += self._run_interval(position.at, self._day)
            position.standing.pop(position.at, None)
            position.standing_offers.pop(position.at, None)
            position.at += clock.real_time_step_s
            if position.at == self._day.awards.intervals.end:
                position.awards.pop(self._day.awards.day, None)
                position.discharged_mwh.clear()
                self._day = None
        return rows

    def _run_interval(self, start: int, day: DeliveryDay) -> list[LedgerRow]:
        site, exchange = self._market.site, self._exchange
        curves, step_s = self.position.standing.get(start, {}), self._market.clock.real_time_step_s
        interval = Intervals(start, start + step_s, step_s)
        if any(name not in curves for name in site.resource_names):
            defaults = default_curves(site, exchange.history, day.awards, interval, curves)
            curves = curves | dict(defaults)
        if self._market.rules.co_optimises(day.awards.day):
            return self._co_optimise(start, day, self._operator.with_proxies(curves))
        clearing = exchange.clear_real_time(start, curves, day.awards)
        restoring_mw = self._restorer.trades_mw(start, clearing.mw)
        done = dispatch_site(
            site,
            self.position,
            clearing.mw | {name: clearing.mw[name] + mw for name, mw in restoring_mw.items()},
            exchange.measured_mw(start),
            day.obligations(start),
            within_lives(day.available(start), site, self.position, self._market.clock),
            interval.step_hours,
        )
        self._count_towards_lives(interval, done)
        for name, mw in restoring_mw.items():
            done[name].restoring_mw = mw
        price = clearing.price
        if site.impact:
            deviation_mw = sum(deviations_mw(site, day.awarded_mw(start), done).values())
            price = exchange.settlement_price(start, price, deviation_mw)
        return self._settlement.rows(day, start, price, done)

    def _co_optimise(
        self, start: int, day: DeliveryDay, curves: Mapping[str, Curve]
    ) -> list[LedgerRow]:
        site, exchange, rows = self._market.site, self._exchange, []
        runs = exchange.dispatch_runs(start)
        # Every price is read before any charge moves, so that a missing one changes nothing.
        exchange.mean_price(start)
        measured_mw = exchange.measured_mw(start)
        cleared = [
            (
                Intervals(at, at + runs.step_s, runs.step_s),
                exchange.clear_real_time(at, curves, day.awards),
                exchange.real_time_reserve_prices(at, runs.step_s),
            )
            for at in runs.starts.tolist()
        ]
        available = within_lives(day.available(start), site, self.position, self._market.clock)
        for run, clearing, reserve_prices in cleared:
            prices = RunPrices(clearing.price, reserve_prices)
            asked = self._operator.instruct(
                run, curves, clearing.mw, prices, measured_mw, available
            )
            held = asked.obligations or day.obligations(start)
            done = dispatch_site(
                site, self.position, asked.mw, measured_mw, held, available, run.step_hours
            )
            self._count_towards_lives(run, done)
            deviation_mw = sum(deviations_mw(site, day.awarded_mw(start), done).values())
            price = exchange.settlement_price(run.start, clearing.price, deviation_mw)
            awards = RunAwards(prices, asked.reserve_mw)
            rows.append(self._settlement.rows(day, start, price, done, awards))
        return mean_rows(rows)

    def _count_towards_lives(self, interval: Intervals, done: Mapping[str, Dispatch]) -> None:
        for storage in self._living:
            own, clock = done[storage.name], self._market.clock
            discharged_mwh = max(own.mw, 0.0) * interval.step_hours
            record_charge(self.position, storage, clock, interval.end, own.soc_mwh, discharged_mwh)
