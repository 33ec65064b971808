"""Holding offers, awards and the battery against each other.

Awards are facts. These checks say which offers still lack an answer, which awards fit neither the
bids nor the battery, and which bids stand on MW that an outage has taken away.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from voltbid.daemon.accounts.books import Books
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.state.site_records import DayResults
from voltbid.daemon.state.standing import Standing, StandingOffer
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.intervals import MINUTE_S, Intervals, format_utc
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY
from voltbid.market.stages import ENERGY, REAL_TIME, Auction
from voltbid.physics.headroom import Backing
from voltbid.site.storage import Storage

_KINDS = (ENERGY, "reserve")
_TICK = 1e-6
# Markets round their awards.
_TOLERANCE_MW = 0.051


def unanswered(
    auction: Auction, standing: Standing, results: DayResults, history: History
) -> Standing | None:
    """The offers that still lack an answer, or None if the auction has no results at all."""
    rows = [award for award in results.awards.entries if award.auction == auction.name]
    empty = [name.lower() for name, auctions in results.empty.items() if auction.name in auctions]
    if not (rows or empty):
        return None
    offers, with_rows = standing.trading, {_kind(row.product) for row in rows}
    closed = {kind for kind in _KINDS for name in empty if kind in name}
    unnamed = [name for name in empty if not any(kind in name for kind in _KINDS)]
    # An operator may send energy and reserves apart, and an empty set for what was never bid.
    is_own_table = all(name.endswith(".csv") for name in unnamed)
    sold = (offer.bid.sells for offer in offers) if is_own_table else auction.products
    if len(silent := {*map(_kind, sold)} - with_rows - closed) <= len(unnamed):
        closed |= silent
    if auction.blocks and len(rows) == 1 and not rows[0].mw:
        return Standing()  # This is how a cancelled auction is reported.
    answered = {(row.resource, row.product, row.start if auction.blocks else 0) for row in rows}
    holders = {row.resource for row in rows if row.product != ENERGY}

    def has_answer(offer: StandingOffer) -> bool:
        bid = offer.bid
        if _kind(bid.sells) in closed | (with_rows if offer.state == "unknown" else set()):
            return True
        if auction.blocks:
            return (bid.resource, bid.sells, bid.start) in answered
        return (
            (bid.resource, bid.sells, 0) in answered
            # Where one of a group of linked offers is taken, the others cannot be.
            or (bid.is_linked and bid.resource in holders)
            or not _may_have_cleared(bid, history, auction.price_series(bid.sells))
        )

    return Standing(offer for offer in offers if not has_answer(offer))


def describe_lack(bids: Sequence[Bid]) -> str:
    """Of an auction that has some of its results."""
    first = min(bids, key=lambda bid: bid.start)
    more = f", nor for {len(bids) - 1} more bids" * (len(bids) > 1)
    return (
        f"{first.resource} offered {first.sells}, and the results have no row for it at "
        f"{format_utc(first.start)}{more}. If nothing was won, send rows of 0 MW, or a file "
        f"without rows that has {_kind(first.sells)} in its name."
    )


def _kind(product: str) -> str:
    return _KINDS[product != ENERGY]


def _may_have_cleared(bid: Bid, history: History, series: str) -> bool:
    price = math.nan
    if series in history:
        period = Intervals(bid.start, bid.end, bid.end - bid.start)
        price = history[series].published_on(period).item()
    return math.isnan(price) or any(bid.curve.mw_at(price + tick) for tick in (-_TICK, _TICK))


def mismatches(auction: str, awards: Awards, bids: Sequence[Bid]) -> list[str]:
    """Each award that no clearing of ``bids`` could give."""
    won_mw: dict[tuple[str, str, int], float] = defaultdict(float)
    for award in (each for each in awards.entries if each.auction == auction):
        won_mw[award.resource, award.product, award.start] += award.mw
    reach: dict[tuple[str, str, int], tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
    for bid in bids:
        low_mw, high_mw = reach[key := (bid.resource, bid.sells, bid.start)]
        # A reserve offer need not be taken, even at a price of zero.
        reach[key] = low_mw + bid.curve.mw[0] * (bid.sells == ENERGY), high_mw + bid.curve.mw[-1]
    found = []
    for key in sorted({*won_mw, *reach}, key=lambda key: key[::-1]):
        (resource, product, start), (low_mw, high_mw) = key, reach[key]
        if not low_mw - _TOLERANCE_MW <= (mw := won_mw.get(key, 0.0)) <= high_mw + _TOLERANCE_MW:
            offered = f"{low_mw:g} to {high_mw:g}" if low_mw < high_mw else f"{low_mw:g}"
            found.append(
                f"{resource} has {mw:g} MW of {product} at {format_utc(start)}, where it bid "
                f"{offered} MW."
            )
    return found


def stranded_awards(
    market: Market, history: History, awards: Awards, now: int
) -> Iterator[Problem]:
    """What is still to come of a day's awards, and is beyond an outage or the owner's limits."""
    awards = awards.with_step(math.gcd(awards.intervals.step_s, market.clock.real_time_step_s))
    intervals = awards.intervals
    for resource in market.site.storages_and_plants:
        available, mw = history.availability(resource, intervals), awards.mw_of(resource.name)
        backing = Backing()
        if isinstance(resource, Storage):
            backing = Backing.of_awards(resource, awards, market.products.values())
        short_mw = np.maximum(
            mw + backing.up_mw - available.discharge_mw, backing.down_mw - mw - available.charge_mw
        )
        short_mwh = (
            backing.held_mwh + backing.room_mwh - available.ceiling_mwh + available.floor_mwh
        )
        is_short = short_mw > _TOLERANCE_MW
        if not market.reserves_are_financial(awards.day):
            is_short |= available.varies & (short_mwh > _TOLERANCE_MW)
        is_short &= intervals.starts + intervals.step_s > now
        if is_short.any():
            starts, most_mw = intervals.starts[is_short], short_mw[is_short].max()
            lack = (
                f"up to {most_mw:g} MW" if most_mw > _TOLERANCE_MW else "the capacity for reserves"
            )
            text = (
                f"{resource.name} cannot serve its awards between {format_utc(int(starts[0]))} and "
                f"{format_utc(int(starts[-1]) + intervals.step_s)}: an outage or a limit leaves it "
                f"short of {lack}. Trade out of them, or tell the market."
            )
            yield Problem("stranded-awards", f"{resource.name} {awards.day}", text)


def stranded_bids(books: Books, history: History) -> Iterator[Problem]:
    """``history`` ends now."""
    site, clock, admission, now = books.site, books.clock, books.admission, history.at
    days = [clock.day_of(now) + n * ONE_DAY for n in range(clock.rules.plan_days + 1)]
    ahead = clock.real_time_intervals(days[0], days[-1])
    if not any(history.availability(each, ahead).varies for each in site.storages_and_plants):
        return
    position, found = books.records.position(), defaultdict[str, list[Bid]](list)
    for (name, day), bids in position.open_bids.items():
        gate = clock.auction_gate(name, day)._replace(at=now)
        for bid in admission.beyond_available(gate, history, position, bids):
            found[bid.resource].append(bid)
    gate = clock.next_real_time_gate(now)._replace(at=now)
    dispatchable = [o.bid for day in days for o in books.dispatchable(day, now) or ()]
    since = (
        now - (clock.rules.real_time_gate_minutes + clock.rules.real_time_bid_minutes) * MINUTE_S
    )
    for cycle in books.records.cycles.still_open(REAL_TIME, since):
        dispatchable += books.records.standing.of(*cycle.place).widest()
    for bid in admission.beyond_available(gate, history, position, dispatchable):
        found[bid.resource].append(bid)
    for resource, own in found.items():
        start, end = min(bid.start for bid in own), max(bid.end for bid in own)
        text = (
            f"The market may hold offers of {resource} between {format_utc(start)} and "
            f"{format_utc(end)} that an outage forbids, of up to "
            f"{max(abs(mw) for bid in own for mw in bid.curve.mw):g} MW. The daemon replaces them "
            "where a gate is open and it is not paused. If this lasts, tell the market."
        )
        yield Problem("stranded-bids", resource, text)
