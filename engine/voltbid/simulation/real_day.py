"""Settling one day on the awards that the market really gave."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.context import Note
from voltbid.bidding.cycle import Bidder
from voltbid.bidding.position import Position
from voltbid.data.history import REAL_TIME_RESERVE, History
from voltbid.errors import InputError
from voltbid.exchange.co_optimising import RunPrices
from voltbid.exchange.market import Market
from voltbid.exchange.meter_files import SET_POINT, read_dispatch, read_meter
from voltbid.intervals import MINUTE_S, Intervals
from voltbid.market.awards import Awards
from voltbid.market.stages import BANDS
from voltbid.physics.storage import kept_mwh, soc_after_mwh
from voltbid.simulation.delivery_day import DeliveryDay
from voltbid.simulation.dispatch import Dispatch
from voltbid.simulation.ledger import LedgerRow
from voltbid.simulation.reserves import ReserveOutcome
from voltbid.simulation.settlement import RunAwards
from voltbid.simulation.simulator import Run, Simulator

_FLOW = "set point deviation"


def settle_simulated(
    market: Market,
    history: History,
    awards: Awards,
    soc_mwh: Mapping[str, float] | None = None,
    bidder: Bidder | None = None,
) -> tuple[list[LedgerRow], list[Note]]:
    """Storage delivers its awards as far as it can, or follows ``bidder``'s real-time bids."""
    position = Position.opening(market.site, awards.intervals.start, soc_mwh)
    position.awards[awards.day] = awards
    simulator = Simulator(market, history, position)
    rows: list[LedgerRow] = []
    notes: list[Note] = []
    if bidder:
        if market.rules.bands:
            bidder.fix_bands(market.clock.auction_gate(BANDS, awards.day), history, position)
        for gate in market.clock.real_time_gates(awards.day):
            rows += simulator.advance(gate.at)
            simulator.submit(cycle := bidder.cycle(gate, history, position))
            notes += cycle.notes
    return rows + simulator.advance(awards.intervals.end), list(dict.fromkeys(notes))


def settle_metered(
    market: Market,
    history: History,
    awards: Awards,
    meter: Path,
    soc_mwh: Mapping[str, float] | None = None,
    dispatch: Path | None = None,
    notes: list[Note] | None = None,
) -> list[LedgerRow]:
    """Settle the metered output as it is, and reserves as held unless an outage strands them.

    Where real time sells reserves, set points and their awards come from ``dispatch``, or else
    from the meter files. What is left out for want of them is added to ``notes``.
    The ledger's charge is only the model's estimate. An incomplete day is an ``InputError``.
    ``awards`` may span further days that have the same real-time stage.
    """
    position = Position.opening(market.site, awards.intervals.start, soc_mwh)
    clock, by_day = market.clock, defaultdict(list)
    for award in awards.entries:
        by_day[clock.day_of(award.start)].append(award)
    position.awards = {
        d: Awards.of(d, clock.award_intervals(d), each) for d, each in by_day.items()
    }
    metered = _Metered(market, history, position, awards, meter)
    metered.read_interims(dispatch or meter)
    if market.rules.real_time_on(awards.day).reserves:
        missing = metered.read_dispatch(dispatch or meter, bool(dispatch))
        if missing and notes is not None:
            text = f"This leaves out {' and '.join(missing)}. Add --dispatch with the data."
            notes.append(Note("warning", text))
    elif dispatch and not market.rules.interims:
        raise InputError(f"The market does not co-optimise on {awards.day}. Drop --dispatch.")
    return metered.with_deviation(metered.advance(awards.intervals.end))


class _Metered(Simulator):
    """A day whose output, and perhaps whose set points and reserve awards, come from files."""

    def __init__(
        self, market: Market, history: History, position: Position, awards: Awards, meter: Path
    ) -> None:
        super().__init__(market, history, position)
        self._history, self._date = history, awards.day
        self._intervals = intervals = awards.intervals.with_step(market.clock.real_time_step_s)
        self._prices = history["real_time"].for_settlement(intervals).tolist()
        metered = read_meter(meter, market.site, intervals, awards, market.read_table)
        self._output_mw = _output_mw(market, history, metered, intervals)
        self._dispatched_mw: Mapping[tuple[str, str], Floats] = {}
        steps_s = (history[name].step_s for name in history.names(REAL_TIME_RESERVE))
        self._run_grid = intervals.with_step(math.gcd(intervals.step_s, *steps_s))

    def read_interims(self, path: Path) -> None:
        """The position that each earlier real-time settlement left is in a column of its name."""
        site, intervals = self._market.site, self._intervals
        for stage in self._market.rules.interims:
            read = read_dispatch(path, site, [], intervals, [stage.name], self._market.read_table)
            for name in (storage.name for storage in site.storage):
                if (name, stage.name) not in read:
                    raise InputError(
                        f"{path} has no rows for {self._date} in a column {stage.name}. Add the "
                        "MW that each storage had sold after that stage."
                    )
                keys = ((stage.name, name, start) for start in intervals.starts.tolist())
                self.known_interim_mw.update(
                    zip(keys, read[name, stage.name].tolist(), strict=True)
                )

    def read_dispatch(self, path: Path, is_required: bool) -> list[str]:
        """Returns the charges that cannot be settled, for want of their data."""
        market, site = self._market, self._market.site
        products, runs = list(market.products), self._run_grid
        self._dispatched_mw = read_dispatch(path, site, products, runs, read=market.read_table)
        if is_required and not self._dispatched_mw:
            raise InputError(
                f"{path} has no rows for {self._date} in a column {SET_POINT}, or in one named "
                f"like a reserve ({', '.join(market.products)}). Add them."
            )
        for (_, product), mw in self._dispatched_mw.items():
            is_priced = product == SET_POINT or REAL_TIME_RESERVE + product in self._history
            if mw.any() and not is_priced:
                raise InputError(
                    f"{path} awards {product}, which has no real-time price. "
                    f"Add it to data.real_time_reserve_prices in {site.path}."
                )
        lacks_set_points = market.set_point_charge(self._date) and SET_POINT not in self._columns
        lacks_awards = self._columns <= {SET_POINT}
        return ["reserve imbalance"] * lacks_awards + [_FLOW] * bool(lacks_set_points)

    def with_deviation(self, rows: list[LedgerRow]) -> list[LedgerRow]:
        """The day's rows, with each settlement interval's charge spread over its own."""
        market, intervals = self._market, self._intervals
        if not (charge := market.set_point_charge(self._date)) or SET_POINT not in self._columns:
            return rows
        minutes = market.rules.real_time_on(self._date).settlement_minutes or 0
        periods, costs = intervals.with_step(max(minutes * MINUTE_S, intervals.step_s)), {}
        for name in (storage.name for storage in market.site.storage):
            own = np.array([(r.dispatch_mw, r.real_time_price) for r in rows if r.resource == name])
            series = (*own.T, self._dispatched_mw[name, SET_POINT])
            means = (each.reshape(periods.size, -1).mean(axis=1) for each in series)
            costs[name] = charge(*means) * intervals.step_hours
        return [_charged(row, costs, periods.position_of(row.interval_start_utc)) for row in rows]

    @property
    def _columns(self) -> set[str]:
        return {column for _, column in self._dispatched_mw}

    def _runs(self, start: int, day: DeliveryDay) -> Iterator[Run]:
        site, soc_mwh, step_s = self._market.site, self.position.soc_mwh, self._run_grid.step_s
        t, hours = self._intervals.position_of(start), self._intervals.step_hours
        done = {n: Dispatch(out := self._output_mw[n][t], out) for n in site.resource_names}
        for storage in site.storage:
            name, own = storage.name, done[storage.name]
            if stranded := day.stranded(start).get(name):
                own.reserves = ReserveOutcome(penalty_per_hour=stranded.penalty_per_hour)
            kept = kept_mwh(storage, soc_mwh[name], day.available(start)[name])
            own.soc_mwh = soc_mwh[name] = soc_after_mwh(storage, kept, own.mw, hours)
        price, mean_price = self._prices[t], self._exchange.mean_price(start)
        paid, interims = price if mean_price is None else mean_price, self._interims(start, {})
        if self._columns <= {SET_POINT}:
            no_awards = RunAwards(RunPrices(price, {}), {}) if day.real_time_reserves else None
            yield Run(paid, done, no_awards, interims)
            return
        for at in range(start, start + self._intervals.step_s, step_s):
            awarded: dict[str, dict[str, float]] = {storage.name: {} for storage in site.storage}
            for (name, product), mw in self._dispatched_mw.items():
                awarded.get(name, {})[product] = mw.item(self._run_grid.position_of(at))
            prices = RunPrices(price, self._exchange.real_time_reserve_prices(at, step_s))
            yield Run(paid, done, RunAwards(prices, awarded), interims)


def _charged(row: LedgerRow, costs: Mapping[str, Floats], period: int) -> LedgerRow:
    cost = costs[row.resource].item(period) if row.resource in costs else 0.0
    return row._replace(
        imbalance_cost=row.imbalance_cost + cost,
        profit=row.profit - cost,
        cash={**row.cash, _FLOW: 0.0 - cost},
    )


def _output_mw(
    market: Market, history: History, metered: Mapping[str, Floats], intervals: Intervals
) -> dict[str, list[float]]:
    """A plant or load that the meter file leaves out has its output in the site's data."""
    mw = dict(metered)
    for load in (each for each in market.site.load if each.name not in metered):
        mw[load.name] = -history[f"output:{load.name}"].for_settlement(intervals)
    for plant in (each for each in market.site.renewable if each.name not in metered):
        most_mw = history.availability(plant, intervals).discharge_mw
        mw[plant.name] = history[f"output:{plant.name}"].for_settlement(intervals).clip(max=most_mw)
    return {name: values.tolist() for name, values in mw.items()}
