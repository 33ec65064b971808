"""The one loop that clears, dispatches and settles, in a backtest, on paper and for a real day."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from voltbid.bidding.cycle import Cycle
from voltbid.bidding.defaults import default_curves
from voltbid.bidding.position import Position, record_charge, within_life
from voltbid.data.history import History
from voltbid.exchange.co_optimising import RunPrices
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.market.curve import Curve
from voltbid.simulation.delivery_day import DeliveryDay
from voltbid.simulation.dispatch import Dispatch, dispatch_site
from voltbid.simulation.ledger import LedgerRow, mean_rows
from voltbid.simulation.operator import Operator
from voltbid.simulation.restorer import Restorer, restorers
from voltbid.simulation.settlement import InterimAward, RunAwards, Settlement, deviations_mw


class Run(NamedTuple):
    """What happened in one dispatch run."""

    price: float
    """What its energy is paid."""
    done: Mapping[str, Dispatch]
    awards: RunAwards | None
    """Where real time awards reserves."""
    interims: Sequence[InterimAward] = ()


class Simulator:
    """Clears, dispatches and settles as time passes. All its state is in ``position``."""

    def __init__(self, market: Market, history: History, position: Position) -> None:
        self.position = position
        self.known_interim_mw: dict[tuple[str, str, int], float] = {}
        """By stage, storage and interval, the awards that are on record and need no clearing."""
        self._market = market
        self._exchange = market.exchange(history)
        self._settlement = Settlement(market.site, history)
        self._operator = Operator(market, self._exchange, position)
        self._living = [each for each in market.site.storage if each.ageing or each.budget]
        self._day: DeliveryDay | None = None
        self._restorers: Mapping[str, Restorer] = {}

    def submit(self, cycle: Cycle) -> None:
        self.position.submit(cycle.gate, cycle.bids, self._market.clock.real_time_step_s)

    def advance(self, now: int) -> list[LedgerRow]:
        """Publish the results that are due, and settle each interval that has ended by ``now``."""
        position, clock = self.position, self._market.clock
        for auction, day in position.results_due(now, clock) if position.open_bids else ():
            position.clear(auction, day, self._exchange)
            if self._day and (day == self._day.awards.day or clock.auctions[auction].reserves):
                self._day = None
        rows = []
        while (start := position.at) + clock.real_time_step_s <= now:
            today = self._day or self._open_day()
            runs = self._runs(start, today)
            rows += mean_rows([self._settlement.rows(today, start, *run) for run in runs])
            position.standing.pop(start, None)
            position.standing_offers.pop(start, None)
            position.at += clock.real_time_step_s
            if position.at == today.awards.intervals.end:
                position.awards.pop(today.awards.day, None)
                position.discharged_mwh.clear()
                self._day = None
        return rows

    def _open_day(self) -> DeliveryDay:
        market, position = self._market, self.position
        awards = position.awards_on(market.clock.day_of(position.at), market.clock)
        self._day = DeliveryDay(market, self._exchange, awards)
        self._restorers = restorers(market, self._exchange.history, position)
        return self._day

    def _runs(self, start: int, day: DeliveryDay) -> Iterator[Run]:
        """Dispatch the real-time interval from ``start``, run by run."""
        market, site, exchange = self._market, self._market.site, self._exchange
        position, awards, runs = self.position, day.awards, exchange.dispatch_runs(start)
        curves = position.standing.get(start, {})
        if not all(map(curves.get, site.resource_names)):
            interval = runs.with_step(runs.end - start)
            curves = curves | dict(default_curves(site, exchange.history, awards, interval, curves))
        # Every price is read before any charge moves, so that a missing one changes nothing.
        interims = self._interims(start, curves) if market.rules.interims else ()
        for stage, won in zip(market.rules.interims, interims, strict=True) if interims else ():
            if stage.dispatches:
                curves = curves | {name: Curve.fixed(mw) for name, mw in won.mw.items()}
        whole, cleared = exchange.whole_curves(curves, awards.day), []
        exchange.mean_price(start)
        measured_mw = exchange.measured_mw(start) if site.renewable or site.load else {}
        for at in range(start, runs.end, runs.step_s):
            price, asked_mw = exchange.clear_real_time(at, whole, awards)
            reserves = day.real_time_reserves and exchange.real_time_reserve_prices(at, runs.step_s)
            cleared.append((at, price, asked_mw, reserves or {}))
        available, hours = day.available(start), runs.step_hours
        for each in self._living:
            available[each.name] = within_life(available[each.name], each, position, market.clock)
        for at, price, asked_mw, reserve_prices in cleared:
            obligations, run_awards = day.obligations(start), None
            if day.real_time_reserves:
                run, prices = (
                    Intervals(at, at + runs.step_s, runs.step_s),
                    RunPrices(price, reserve_prices),
                )
                asked = self._operator.instruct(
                    run, whole, asked_mw, prices, measured_mw, available
                )
                asked_mw, obligations = asked.mw, asked.obligations or obligations
                run_awards = RunAwards(prices, asked.reserve_mw)
            restoring_mw = {}
            for name, restorer in self._restorers.items():
                called_mw = restorer.called_mw(start, exchange)
                state = position.soc_mwh[name], asked_mw[name], called_mw
                restoring_mw[name] = restorer.trade_mw(start, *state)
                asked_mw = asked_mw | {name: asked_mw[name] + restoring_mw[name]}
            done = dispatch_site(
                site, position, asked_mw, measured_mw, obligations, available, hours
            )
            for name, mw in restoring_mw.items():
                done[name].restoring_mw = mw
            for each in self._living:
                own, end = done[each.name], at + runs.step_s
                record_charge(
                    position, each, market.clock, end, own.soc_mwh, max(own.mw, 0.0) * hours
                )
            deviations = deviations_mw(site, day.sold(start).mw, done) if site.impact else {}
            paid = exchange.settlement_price(at, price, sum(deviations.values()))
            yield Run(paid, done, run_awards, interims)

    def _interims(self, start: int, curves: Mapping[str, Curve]) -> list[InterimAward]:
        """What each earlier real-time settlement awards the storages, from the same curves."""
        market, awards = self._market, []
        for stage in market.rules.interims:
            price, mw = self._exchange.history[stage.price_series].settled_at(start), {}
            for name in (storage.name for storage in market.site.storage):
                known_mw = self.known_interim_mw.get((stage.name, name, start))
                mw[name] = curves[name].mw_at(price) if known_mw is None else known_mw
            awards.append(InterimAward(stage.name, price, mw))
        return awards
