"""What a storage's output earns the site: after fees, beside plants and loads, and under risk."""

from datetime import date
from typing import Any, NamedTuple

import numpy as np

from voltbid import Context, Fees, Floats, Intervals, Memo, Site, days_between
from voltbid_strategies.shared.colocated.expected_output import (
    expected_mw,
    metered_of,
    rating_mw,
    updated_mw,
    within_outages,
)
from voltbid_strategies.shared.colocated.rewards import Payoff, Periods

# Equally likely multiples of the output that is expected of the next interval.
_OUTCOMES = np.array([1.0, 0.9, 1.1])


class SharedLine(NamedTuple):
    """The site in some periods, as one storage sees it. The periods' prices are left open."""

    payoff: Payoff
    periods: Periods
    share: float
    """The storage's part of the plants and the line: its part of the power that is available."""

    @property
    def range_mw(self) -> tuple[Floats, Floats]:
        """The storage's lowest and highest output, with the plants curtailed or not to suit."""
        low_mw, high_mw = self.payoff.net_range_mw(self.periods)
        load_mw, plant_mw = self.periods.load_mw, self.periods.plant_mw
        return self.share * (low_mw + load_mw - plant_mw), self.share * (high_mw + load_mw)


class Earnings(NamedTuple):
    """Each field is a number, or has a value for each of some periods."""

    fees: Fees
    line: SharedLine | None = None
    sold_mw: Any = 0.0
    sold_price: Any = 0.0
    loss_weight: float = 0.0
    """How much more than once a loss on the undelivered part of that sale counts."""

    @property
    def kinks_mw(self) -> list[Any]:
        """The outputs at which a MW changes its worth, apart from zero."""
        kinks_mw = [self.sold_mw] if self.loss_weight else []
        if line := self.line:
            kinks_mw += [line.share * mw for mw in line.payoff.storage_kinks_mw(line.periods)]
        return kinks_mw

    def of(self, prices: Floats, mw: Floats) -> Floats:
        """Per hour, by period, output and price, or -inf where the connection cannot carry it.

        ``prices`` and ``mw`` each have one row, or a row for each period.
        """
        prices, mw = prices[:, None], mw[..., None]
        if line := self.line:
            periods = line.periods.at(..., None, None)._replace(prices=prices)
            earnings = line.share * line.payoff.best(periods, mw / line.share)[0]
        else:
            earnings = prices * mw - self.fees.at((..., None, None)).cost(mw)
        if self.loss_weight:
            sold_mw, price = (np.reshape(x, (-1, 1, 1)) for x in (self.sold_mw, self.sold_price))
            short_mw = (sold_mw - mw).clip(0) * (sold_mw > 0)
            earnings = earnings - self.loss_weight * short_mw * (prices - price).clip(0)
        return earnings


class Neighbours:
    """A site's plants and loads."""

    def __init__(self, site: Site) -> None:
        self._site, self._payoff = site, Payoff(site)
        self._expected: Memo[dict[str, Floats]] = Memo(maxsize=4)

    def ahead(self, context: Context, intervals: Intervals) -> SharedLine:
        """As forecast, over whole days."""
        clock = context.history.clock
        days = days_between(clock.day_of(intervals.start), clock.day_of(intervals.end - 1))
        by_day, parts = (
            [self._expected_on(context, day) for day in days],
            clock.day_ahead_step_s // intervals.step_s,
        )
        output_mw = {
            name: np.hstack([each[name] for each in by_day]).repeat(parts) for name in by_day[0]
        }
        return self._line(context, intervals, output_mw)

    def next(self, context: Context, start: int) -> SharedLine:
        """The ways that the gate's interval from ``start`` may turn out, the likeliest first."""
        history, step_s = context.history, context.intervals.step_s
        expected = self._expected_on(context, context.day)
        place = np.array(
            [(start - history.clock.day_start(context.day)) / history.clock.day_ahead_step_s]
        )
        output_mw = {
            each.name: np.minimum(
                _OUTCOMES * updated_mw(history, each, context.day, expected[each.name], place),
                rating_mw(each),
            )
            for each in metered_of(self._site)
        }
        return self._line(context, Intervals(start, start + step_s, step_s), output_mw)

    def _expected_on(self, context: Context, day: date) -> dict[str, Floats]:
        history = context.history
        known = [history[name].end for name in history.names("output_forecast:")]
        return self._expected.obtain((day, *known), lambda: expected_mw(history, self._site, day))

    def _line(
        self, context: Context, intervals: Intervals, output_mw: dict[str, Floats]
    ) -> SharedLine:
        site, history = self._site, context.history
        periods = Periods(0.0).with_output(
            site, within_outages(history, site, intervals, output_mw)
        )
        on_import, on_export = Fees.of(site, history, intervals)
        periods = periods._replace(import_fee=on_import, export_fee=on_export)
        return SharedLine(self._payoff, periods, 1.0)
