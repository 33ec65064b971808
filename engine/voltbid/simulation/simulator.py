"""The one loop that clears, dispatches and settles, in a backtest, on paper and for a real day."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from voltbid.bidding.cycle import Cycle
from voltbid.bidding.defaults import default_curves
from voltbid.bidding.position import Position, record_charge, within_lives
from voltbid.data.history import History
from voltbid.exchange.co_optimising import RunPrices
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.market.curve import Curve
from voltbid.simulation.delivery_day import DeliveryDay
from voltbid.simulation.dispatch import Dispatch, dispatch_site
from voltbid.simulation.ledger import LedgerRow, mean_rows
from voltbid.simulation.operator import Operator
from voltbid.simulation.restorer import Restorer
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
            runs = self._runs(position.at, self._day)
            rows += mean_rows([self._settlement.rows(self._day, position.at, *run) for run in runs])
            position.standing.pop(position.at, None)
            position.standing_offers.pop(position.at, None)
            position.at += clock.real_time_step_s
            if position.at == self._day.awards.intervals.end:
                position.awards.pop(self._day.awards.day, None)
                position.discharged_mwh.clear()
                self._day = None
        return rows

    def _runs(self, start: int, day: DeliveryDay) -> Iterator[Run]:
        """Dispatch the real-time interval from ``start``, run by run."""
        site, exchange, position, awards = (
            self._market.site,
            self._exchange,
            self.position,
            day.awards,
        )
        curves, runs = position.standing.get(start, {}), exchange.dispatch_runs(start)
        if any(name not in curves for name in site.resource_names):
            interval = runs.with_step(runs.end - start)
            curves = curves | dict(default_curves(site, exchange.history, awards, interval, curves))
        # Every price is read before any charge moves, so that a missing one changes nothing.
        interims = self._interims(start, curves)
        for stage, won in zip(self._market.rules.interims, interims, strict=True):
            if stage.dispatches:
                curves = curves | {name: Curve.fixed(mw) for name, mw in won.mw.items()}
        whole = exchange.whole_curves(curves, awards.day)
        exchange.mean_price(start)
        measured_mw = exchange.measured_mw(start)
        cleared = [
            (
                Intervals(at, at + runs.step_s, runs.step_s),
                exchange.clear_real_time(at, whole, awards),
                exchange.real_time_reserve_prices(at, runs.step_s)
                if day.real_time_reserves
                else None,
            )
            for at in runs.starts.tolist()
        ]
        available = within_lives(day.available(start), site, position, self._market.clock)
        for run, (price, asked_mw), reserve_prices in cleared:
            obligations, run_awards = day.obligations(start), None
            if reserve_prices is not None:
                prices = RunPrices(price, reserve_prices)
                asked = self._operator.instruct(
                    run, whole, asked_mw, prices, measured_mw, available
                )
                asked_mw, obligations = asked.mw, asked.obligations or obligations
                run_awards = RunAwards(prices, asked.reserve_mw)
            restoring_mw = self._restorer.trades_mw(start, asked_mw)
            asked_mw = asked_mw | {name: asked_mw[name] + mw for name, mw in restoring_mw.items()}
            done = dispatch_site(
                site, position, asked_mw, measured_mw, obligations, available, run.step_hours
            )
            self._count_towards_lives(run, done)
            for name, mw in restoring_mw.items():
                done[name].restoring_mw = mw
            deviations = deviations_mw(site, day.awarded_mw(start), done) if site.impact else {}
            paid = exchange.settlement_price(run.start, price, sum(deviations.values()))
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

    def _count_towards_lives(self, interval: Intervals, done: Mapping[str, Dispatch]) -> None:
        for storage in self._living:
            own, clock = done[storage.name], self._market.clock
            discharged_mwh = max(own.mw, 0.0) * interval.step_hours
            record_charge(self.position, storage, clock, interval.end, own.soc_mwh, discharged_mwh)
