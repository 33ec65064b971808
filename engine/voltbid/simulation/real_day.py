"""Settling one day on the awards that the market really gave."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.context import Note
from voltbid.bidding.cycle import Bidder
from voltbid.bidding.position import Position
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.exchange.meter_files import read_meter
from voltbid.intervals import Intervals
from voltbid.market.awards import Awards
from voltbid.physics.storage import kept_mwh, soc_after_mwh
from voltbid.simulation.delivery_day import DeliveryDay
from voltbid.simulation.dispatch import Dispatch
from voltbid.simulation.ledger import LedgerRow, mean_rows
from voltbid.simulation.operator.statement import Statement
from voltbid.simulation.reserves import ReserveOutcome
from voltbid.simulation.settlement import Settlement
from voltbid.simulation.venue import Venue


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
    venue = Venue(market, history, position)
    rows: list[LedgerRow] = []
    notes: list[Note] = []
    if bidder:
        for gate in market.clock.real_time_gates(awards.day):
            rows += venue.advance(gate.at)
            venue.submit(cycle := bidder.cycle(gate, history, position))
            notes += cycle.notes
    return rows + venue.advance(awards.intervals.end), list(dict.fromkeys(notes))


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

    On a co-optimised day, set points and real-time reserve awards come from ``dispatch``, or else
    from the meter files. What is left out for want of them is added to ``notes``.
    The ledger's charge is only the model's estimate. An incomplete day is an ``InputError``.
    """
    site, intervals = market.site, market.clock.real_time_intervals(awards.day)
    exchange, statement = market.exchange(history), None
    day, settlement = DeliveryDay(market, exchange, awards), Settlement(site, history)
    real_time_prices = history["real_time"].for_settlement(intervals).tolist()
    mw = _output_mw(market, history, read_meter(meter, site, intervals, awards), intervals)
    if market.rules.co_optimises(awards.day):
        statement = Statement(market, exchange, awards.day, dispatch or meter, bool(dispatch))
        if notes is not None and statement.left_out:
            missing = " and ".join(statement.left_out)
            notes.append(
                Note("warning", f"This leaves out {missing}. Add --dispatch with the data.")
            )
    elif dispatch:
        raise InputError(f"The market does not co-optimise on {awards.day}. Drop --dispatch.")
    soc = Position.opening(site, intervals.start, soc_mwh).soc_mwh
    hours, rows = intervals.step_hours, []
    for index, start in enumerate(intervals.starts.tolist()):
        done = {name: Dispatch(mw[name][index], mw[name][index]) for name in site.resource_names}
        for storage in site.storage:
            own, available = done[storage.name], day.available(start)[storage.name]
            if stranded := day.stranded(start).get(storage.name):
                own.reserves = ReserveOutcome(penalty_per_hour=stranded.penalty_per_hour)
            soc[storage.name] = kept_mwh(storage, soc[storage.name], available)
            own.soc_mwh = soc[storage.name] = soc_after_mwh(
                storage, soc[storage.name], own.mw, hours
            )
        mean_price = exchange.mean_price(start)
        price = real_time_prices[index] if mean_price is None else mean_price
        runs = statement.runs(start) if statement else [None]
        rows += mean_rows([settlement.rows(day, start, price, done, run) for run in runs])
    return statement.with_deviation(rows) if statement else rows


def _output_mw(
    market: Market, history: History, metered: Mapping[str, Floats], intervals: Intervals
) -> dict[str, list[float]]:
    """A plant or load that the meter file leaves out has its output in the site's data."""
    mw = dict(metered)
    for resources, sign in ((market.site.renewable, 1), (market.site.load, -1)):
        for name in (each.name for each in resources if each.name not in metered):
            mw[name] = sign * history[f"output:{name}"].for_settlement(intervals)
    for plant in (each for each in market.site.renewable if each.name not in metered):
        mw[plant.name] = np.minimum(
            mw[plant.name], history.availability(plant, intervals).discharge_mw
        )
    return {name: values.tolist() for name, values in mw.items()}
