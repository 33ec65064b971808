"""Which of an auction's offers have had their answer, from the results that have come so far."""

import math
from collections.abc import Mapping, Sequence

from voltbid.daemon.state.standing import Standing, StandingOffer
from voltbid.data.history import History
from voltbid.intervals import Intervals, format_utc
from voltbid.market.awards import Award
from voltbid.market.bids import Bid
from voltbid.market.stages import ENERGY, Auction

_KINDS = (ENERGY, "reserve")
_TICK = 1e-6


def unanswered(
    auction: Auction,
    standing: Standing,
    awards: Sequence[Award],
    empty_results: Mapping[str, Sequence[str]],
    history: History,
) -> Standing | None:
    """The offers that still lack an answer, or None if the auction has no results at all.

    ``empty_results`` gives, by name, the auctions of each file that had no rows.
    """
    rows = [award for award in awards if award.auction == auction.name]
    empty = [name.lower() for name, auctions in empty_results.items() if auction.name in auctions]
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
