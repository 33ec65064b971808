"""One cycle on its own, from a stated charge instead of a running position."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path

from voltbid.bidding.banding import FIXED_BANDS, read_bands, record_bands
from voltbid.bidding.context import Note
from voltbid.bidding.cycle import Bidder, Cycle
from voltbid.bidding.position import Position
from voltbid.bidding.stress.exposure import describe_spike, spike_exposure, why_exposed
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.formatting import money
from voltbid.market.clock import Gate
from voltbid.market.stages import BANDS, DAY_AHEAD, REAL_TIME
from voltbid.settings import suggest
from voltbid.site.model import Site


def soc_mwh_of(site: Site, soc: float | Mapping[str, float] | None) -> dict[str, float]:
    """A fraction of capacity, or one by storage where the empty name stands for all, as MWh."""
    fractions = soc if isinstance(soc, Mapping) else {} if soc is None else {"": soc}
    names = [storage.name for storage in site.storage]
    for name, fraction in fractions.items():
        if name and name not in names:
            raise InputError(f"soc: the site has no storage {name!r}. {suggest(name, names)}")
        if not 0 <= fraction <= 1:
            raise InputError(f"soc {fraction:g}: give a fraction from 0 to 1, such as 0.5.")
    return {
        storage.name: fractions[name] * storage.energy_mwh
        for storage in site.storage
        for name in ("", storage.name)
        if name in fractions
    }


def auction_cycle(
    bidder: Bidder,
    history: History,
    day: date,
    soc_mwh: Mapping[str, float] | None = None,
    stage: str | None = None,
    awards_file: Path | None = None,
) -> Cycle:
    """Bid in one auction for ``day``, which starts with ``soc_mwh`` or else the initial charge.

    By default that is the day-ahead auction or, where there is none, the first.
    """
    stages = history.clock.stages
    if (stage := stage or (DAY_AHEAD if DAY_AHEAD in stages else stages[0])) == REAL_TIME:
        raise InputError("The market holds no auction for this site. Use --stage real-time.")
    if stage not in stages:
        raise InputError(f"The market has no stage {stage!r}. {suggest(stage, stages)}")
    gate = history.clock.auction_gate(stage, day)
    position = Position.opening(bidder.market.site, gate.intervals.start, soc_mwh)
    cycle = _cycle_after_auctions(bidder, history, gate, position, awards_file, gate.at)
    assumed = [
        Note("info", f"With no --soc, {s.name} opens the day with {s.initial_soc_mwh:g} MWh.")
        for s in bidder.market.site.storage
        if s.name not in (soc_mwh or {})
    ]
    return cycle._replace(notes=[*assumed, *cycle.notes])


def real_time_cycle(
    bidder: Bidder,
    history: History,
    now: int,
    soc_mwh: Mapping[str, float] | None = None,
    awards_file: Path | None = None,
    bands_file: Path | None = None,
) -> Cycle:
    """Bid for the first gate still open at ``now``, from what is known at ``now``."""
    site, gate = bidder.market.site, history.clock.next_real_time_gate(now)
    if unknown := [each.name for each in site.storage if each.name not in (soc_mwh or {})]:
        raise InputError(
            f"A real-time bid needs the present charge of {', '.join(unknown)}. Give it as a "
            "fraction, such as --soc 0.5, or soc=0.5 in Python."
        )
    position = Position.opening(site, gate.intervals.start, soc_mwh)
    notes = []
    if bands_file is not None:
        record_bands(position, gate.day, read_bands(bidder.market, bands_file, gate.day))
    elif history.clock.rules.bands:
        daily = history.clock.auction_gate(BANDS, gate.day)
        opening = Position.opening(site, daily.intervals.start)
        bidder.fix_bands(daily, history, opening)
        position.memory[FIXED_BANDS] = opening.memory[FIXED_BANDS]
        text = (
            "The price bands are simulated: this strategy's for the day, from initial_soc. Give "
            "those that you submitted with --bands."
        )
        notes.append(Note("warning", text))
    cycle = _cycle_after_auctions(bidder, history, gate, position, awards_file, now)
    return cycle._replace(notes=[*notes, *cycle.notes])


def _cycle_after_auctions(
    bidder: Bidder,
    history: History,
    gate: Gate,
    position: Position,
    awards_file: Path | None,
    now: int,
) -> Cycle:
    """The day's earlier awards come from the file, or else from simulating those auctions."""
    market, clock, day, notes = bidder.market, history.clock, gate.day, []
    earlier = [g for name in clock.auctions if (g := clock.auction_gate(name, day)).at < gate.at]
    if awards_file is not None:
        if not earlier:
            raise InputError(
                f"No auction comes before {gate.stage}, so --awards has no use. Drop it."
            )
        position.awards[day] = market.read_awards(awards_file, day)
    elif earlier:
        simulated = Position.opening(market.site, clock.day_start(day))
        for each in earlier:
            _clear_until(each.at, simulated, market, history)
            if bids := bidder.cycle(each, history, simulated).bids:
                simulated.submit(each, bids, clock.real_time_step_s)
        _clear_until(gate.at, simulated, market, history)
        position.awards, position.open_bids = simulated.awards, simulated.open_bids
        if position.awards or position.open_bids:
            stages = " and ".join(each.stage for each in earlier)
            text = (
                f"The awards are simulated: this strategy's {stages} bids from initial_soc, "
                "cleared at the published prices. Give the real ones with --awards."
            )
            notes.append(Note("warning", text))
    cycle = bidder.cycle(gate, history.as_of(now), position)
    offered = cycle.bids if gate.stage in clock.auctions else ()
    loss = spike_exposure(market, history, position, at := min(now, gate.at), offered)
    text = f"With these bids, {describe_spike(market.site)} could cost {money(loss)}"
    exposure = Note("info", f"{text}.")
    if loss > market.max_stress_loss + 1:
        why = why_exposed(market, history.as_of(at), at)
        exposure = Note("warning", f"{text}. That is more than the limit, because {why}.")
    position.submit(gate, cycle.bids, clock.real_time_step_s)
    return cycle._replace(notes=[*notes, *cycle.notes, exposure], position=position)


def _clear_until(now: int, position: Position, market: Market, history: History) -> None:
    for auction, day in position.results_due(now, history.clock):
        position.clear(auction, day, market.exchange(history))
