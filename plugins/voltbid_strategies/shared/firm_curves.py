"""Real-time curves that can be delivered, however the bids before them clear."""

import math
from collections.abc import Callable, Iterable, Iterator

from voltbid import Bid, Context, Curve, Market, Storage, drawn_mwh


def firm_bids(
    context: Context,
    market: Market,
    bids: Iterable[Bid],
    planned_mw: Callable[[Bid], float] = lambda bid: 0.0,
) -> Iterator[Bid]:
    """Energy ``bids``, in the order of time, cut where the opening charge is still in doubt.

    ``planned_mw`` is never cut, since a plan's sale must be able to follow its purchase.
    """
    if market.rules.dispatches_within_charge or not market.rules.real_time_curves:
        yield from bids
        return
    reach = {storage.name: _Reach(context, storage) for storage in market.site.storage}
    for bid in bids:
        if own := reach.get(bid.resource):
            bid = bid._replace(
                curve=own.take(bid.curve, (bid.end - bid.start) / 3600, planned_mw(bid))
            )
        yield bid


class _Reach:
    """The least and the most charge that a storage's curves could leave it with."""

    def __init__(self, context: Context, storage: Storage) -> None:
        self._storage = storage
        self._least_mwh, self._most_mwh = context.charges_mwh(storage, (math.inf, -math.inf))

    def take(self, curve: Curve, hours: float, planned_mw: float) -> Curve:
        """The part of the next period's curve that suits any of those charges."""
        storage = self._storage
        if self._least_mwh < self._most_mwh:
            buy_mw = (storage.max_soc_mwh - self._most_mwh) / storage.charge_efficiency / hours
            sell_mw = (self._least_mwh - storage.min_soc_mwh) * storage.discharge_efficiency / hours
            curve = curve.within(min(-buy_mw, planned_mw), max(sell_mw, planned_mw))
        self._least_mwh, self._most_mwh = (
            min(
                max(mwh - float(drawn_mwh(storage, mw, hours)), storage.min_soc_mwh),
                storage.max_soc_mwh,
            )
            for mwh, mw in ((self._least_mwh, curve.mw[-1]), (self._most_mwh, curve.mw[0]))
        )
        return curve
