"""Bids that stand, or may stand, on MW that an outage has taken away."""

from collections import defaultdict
from collections.abc import Iterator

from voltbid.daemon.accounts.base import Books
from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.orders.admission import Admission
from voltbid.daemon.state.site_records import CycleRecords
from voltbid.data.history import History
from voltbid.intervals import MINUTE_S, format_utc
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY
from voltbid.market.stages import REAL_TIME
from voltbid.site.plant import Renewable
from voltbid.site.storage import Storage


def stranded_bids(
    books: Books, admission: Admission, history: History, now: int
) -> Iterator[Problem]:
    """``history`` ends now."""
    site, clock = books.site, books.market.clock
    days = [clock.day_of(now) + n * ONE_DAY for n in range(clock.rules.plan_days + 1)]
    ahead = clock.real_time_intervals(days[0], days[-1])
    resources: list[Storage | Renewable] = [*site.storage, *site.renewable]
    if not any(history.availability(each, ahead).varies for each in resources):
        return
    position, found = books.store.position(site.name), defaultdict[str, list[Bid]](list)
    for (name, day), bids in position.open_bids.items():
        gate = clock.auction_gate(name, day)._replace(at=now)
        for bid in admission.beyond_available(gate, history, position, bids):
            found[bid.resource].append(bid)
    gate = clock.next_real_time_gate(now)._replace(at=now)
    dispatchable = [o.bid for day in days for o in books.dispatchable(day, now) or ()]
    since = (
        now - (clock.rules.real_time_gate_minutes + clock.rules.real_time_bid_minutes) * MINUTE_S
    )
    for cycle in CycleRecords(books.store, site.name).still_open(REAL_TIME, since):
        dispatchable += books.standing.of(REAL_TIME, cycle["period_start"]).widest()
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
