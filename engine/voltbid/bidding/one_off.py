"""One cycle on its own, from a stated charge instead of a running position."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path

from voltbid.bidding.context import Note
from voltbid.bidding.cycle import Bidder, Cycle
from voltbid.bidding.position import Position
from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.settings import suggest
from voltbid.site.model import Site


def soc_mwh_of(site: Site, fractions: Mapping[str, float]) -> dict[str, float]:
    """Fractions of capacity by storage, where the empty name stands for all, as MWh."""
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


def day_ahead_cycle(
    bidder: Bidder, history: History, day: date, soc_mwh: Mapping[str, float] | None = None
) -> Cycle:
    """Bid for ``day``, which starts with ``soc_mwh`` or else the site's initial charge."""
    gate = history.clock.day_ahead_gate(day)
    position = Position.opening(bidder.market.site, gate.intervals.start, soc_mwh)
    return bidder.cycle(gate, history, position)


def real_time_cycle(
    bidder: Bidder,
    history: History,
    now: int,
    soc_mwh: Mapping[str, float] | None = None,
    awards_file: Path | None = None,
) -> Cycle:
    """Bid for the first gate still open at ``now``, from what is known at ``now``."""
    market, gate = bidder.market, history.clock.next_real_time_gate(now)
    position = Position.opening(market.site, gate.intervals.start, soc_mwh)
    notes = []
    if awards_file is not None:
        position.awards[gate.day] = market.read_awards(awards_file, gate.day)
    elif bids := day_ahead_cycle(bidder, history, gate.day).bids:
        position.awards[gate.day] = market.exchange(history).clear_day_ahead(gate.day, bids)
        text = (
            "The awards are simulated: this strategy's day-ahead bids from initial_soc, cleared at "
            "the published prices. Give the real ones with --awards."
        )
        notes.append(Note("warning", text))
    cycle = bidder.cycle(gate, history.as_of(now), position)
    return cycle._replace(notes=notes + cycle.notes)
