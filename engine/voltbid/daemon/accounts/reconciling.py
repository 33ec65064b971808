"""Awards are facts. These checks say where they fit neither the bids nor the battery."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from voltbid.daemon.monitoring.alerting import Problem
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.intervals import format_utc
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid
from voltbid.market.stages import ENERGY
from voltbid.physics.headroom import Backing
from voltbid.site.plant import Renewable
from voltbid.site.storage import Storage

# Markets round their awards.
_TOLERANCE_MW = 0.051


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
    resources: list[Storage | Renewable] = [*market.site.storage, *market.site.renewable]
    for resource in resources:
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
