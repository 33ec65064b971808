"""``soc-policy``'s real-time curves, changed by what the day-ahead market awarded."""

from datetime import date, timedelta
from functools import cached_property
from itertools import pairwise

import numpy as np

from voltbid import Bid, Context, Curve, Floats, Market, Storage
from voltbid_strategies.shared.charge_value.curves import ChargeValues, real_time_curve
from voltbid_strategies.shared.charge_value.cycle_limit import CycleLimit
from voltbid_strategies.shared.charge_value.obligations import (
    CALLED_MW,
    DOWN_MW,
    SOLD_MW,
    SOLD_PRICE,
    UP_MW,
    awarded_obligations,
)
from voltbid_strategies.shared.charge_value.shifts import ValueShifts
from voltbid_strategies.shared.charge_value.valuer import Valuer
from voltbid_strategies.shared.terms import outage_digest
from voltbid_strategies.stacked.co_optimised import ReserveOfferer
from voltbid_strategies.stacked.envelope import SocEnvelope
from voltbid_strategies.stacked.options import StackedOptions

_DAY = timedelta(1)


class AwardedObligations:
    """One storage's awards for the day being bid and, once they are known, the next."""

    def __init__(self, context: Context, market: Market, storage: Storage, risk: float) -> None:
        self._market, self._storage, self._history = market, storage, context.history
        days = [context.day]
        if context.awards(tomorrow := context.day + timedelta(1)).mw:
            days.append(tomorrow)
        self.intervals = market.clock.real_time_intervals(days[0], days[-1])
        self.obligations = np.vstack(
            [_held_obligations(context, market, storage, day) for day in days]
        )
        yesterday = _held_obligations(context, market, storage, context.day - timedelta(1))
        self._called_before_mw = yesterday[:, CALLED_MW]
        self.has_reserves = bool(self.obligations[:, [UP_MW, DOWN_MW]].any())
        self.bind = self.has_reserves or bool(risk and self.obligations[:, SOLD_MW].any())
        """Whether they change any bid. To a risk-neutral owner, energy awards are only money."""

    @staticmethod
    def key(context: Context, market: Market) -> object:
        """Equal for two gates that know the same awards, outages and day-ahead prices."""
        step_s = market.clock.award_step_s
        awards = [context.awards(day, step_s).entries for day in (context.day, context.day + _DAY)]
        return (
            context.day,
            context.history["day_ahead"].end,
            awards,
            outage_digest(context, market.site),
        )

    @cached_property
    def envelope(self) -> SocEnvelope:
        return SocEnvelope(
            self._market,
            self._storage,
            self.intervals,
            self.obligations,
            self._called_before_mw,
            self._history.availability(self._storage, self.intervals),
        )


def _held_obligations(context: Context, market: Market, storage: Storage, day: date) -> Floats:
    """A reserve award that is bought back asks nothing of the storage."""
    obligations = awarded_obligations(context, market, storage, day)
    if market.reserves_are_financial(day):
        obligations[:, :SOLD_MW] = 0.0
    return obligations


class RealTimeBidder:
    def __init__(
        self, market: Market, storage: Storage, valuer: Valuer, options: StackedOptions
    ) -> None:
        self._market, self._storage, self._valuer, self._options = market, storage, valuer, options
        self._cycle_limit = CycleLimit(storage, valuer)
        self._shifts = ValueShifts(market, storage, valuer, options.extra_loss_weight)
        self._offerer = ReserveOfferer(market, storage)
        self._key: object = None

    def bids(self, context: Context) -> list[Bid]:
        """The energy curves, and reserve offers where real time awards them."""
        curves, worths = self._curves(context)
        bids = context.bids(self._storage.name, curves)
        if self._options.reserves and self._market.reserves_are_financial(context.day):
            for period, worth in zip(context.periods, worths, strict=True):
                bids += self._offerer.offers(context, worth, *period)
        return bids

    def curves(self, context: Context) -> list[Curve]:
        return self._curves(context)[0]

    def _curves(self, context: Context) -> tuple[list[Curve], list[ChargeValues]]:
        if (key := AwardedObligations.key(context, self._market)) != self._key:
            self._due = AwardedObligations(context, self._market, self._storage, self._options.risk)
            self._key = key
        curves: list[Curve] = []
        worths = [self._worth(context, start, end) for start, end in context.periods]
        for (start, _), worth in zip(context.periods, worths, strict=True):
            curves.append(self._curve(context, start, worth, curves))
        return curves, worths

    def _worth(self, context: Context, start: int, end: int) -> ChargeValues:
        worth, due = self._valuer.values(context, start, end), self._due
        worth = self._shifts.applied(
            context, worth, start, end, due.obligations if due.bind else None
        )
        return self._cycle_limit.applied(context, worth, start, end)

    def _curve(
        self, context: Context, start: int, worth: ChargeValues, earlier: list[Curve]
    ) -> Curve:
        due, net_range_mw, soc_range_mwh = self._due, None, None
        first = due.intervals.position_of(start)
        if due.has_reserves:
            # Wear and losses turn at a net output of zero, so the curve must be able to rest there.
            called_mw = due.obligations.item(first, CALLED_MW)
            # An outage may start within the period.
            there = context.availability(self._storage).at(len(earlier))
            range_mw = due.envelope.mw_range(context, earlier)
            low_mw, high_mw = np.clip(range_mw, -there.charge_mw, there.discharge_mw).tolist()
            net_range_mw = low_mw + called_mw, high_mw + called_mw
            soc_range_mwh = due.envelope.soc_range_mwh(start)
        curve = real_time_curve(
            context,
            self._market,
            self._storage,
            worth,
            self._options.firm,
            net_range_mw,
            soc_range_mwh,
            len(earlier),
        )
        if due.has_reserves:
            levels_mw = (min(max(mw - called_mw, low_mw), high_mw) for mw in curve.mw)
            curve = Curve(curve.prices, tuple(levels_mw))
        if self._options.risk and (sold_mw := due.obligations.item(first, SOLD_MW)):
            sold_price = due.obligations.item(first, SOLD_PRICE)
            return covering(curve, sold_mw, sold_price, self._options.extra_loss_weight)
        return curve


def covering(curve: Curve, sold_mw: float, sold_price: float, extra_loss_weight: float) -> Curve:
    """The staircase of an owner to whom a loss on the undelivered sale counts for more."""
    steps = [
        (price, low_mw, high_mw)
        for (price, low_mw), (_, high_mw) in pairwise(zip(*curve, strict=True))
        if high_mw > low_mw
    ]
    moved = []
    for price, low_mw, high_mw in steps:
        sooner = min(price, sold_price + (price - sold_price) / (1 + extra_loss_weight))
        split_mw = min(max(sold_mw, low_mw), high_mw)
        if split_mw > low_mw:
            moved += [(sooner, low_mw), (sooner, split_mw)]
        if high_mw > split_mw:
            moved += [(price, split_mw), (price, high_mw)]
    return Curve(*map(tuple, zip(*moved, strict=True))) if moved else curve
