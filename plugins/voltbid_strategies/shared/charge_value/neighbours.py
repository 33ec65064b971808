"""What the plants, the loads and the line beside a storage make of its output."""

from datetime import date
from typing import NamedTuple

import numpy as np

from voltbid import Context, Fees, Floats, Intervals, Memo, Site, Storage, days_between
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
    """The storage's part of the plants and the line: its part of the site's storage power."""

    @property
    def range_mw(self) -> tuple[Floats, Floats]:
        """The storage's lowest and highest output, with the plants curtailed or not to suit."""
        low_mw, high_mw = self.payoff.net_range_mw(self.periods)
        load_mw = self.periods.load_mw
        return self.share * (low_mw + load_mw - self.periods.plant_mw), self.share * (
            high_mw + load_mw
        )

    @property
    def spare_export_mw(self) -> Floats:
        """What it can sell without curtailing a plant. Below zero, output is spilled."""
        spare_mw: Floats = self.range_mw[1] - self.share * self.periods.plant_mw
        return spare_mw

    def kinks_mw(self) -> list[float]:
        """The outputs at which a MW changes its worth, in the first of the periods."""
        return [self.share * float(mw) for mw in self.payoff.storage_kinks_mw(self.periods.at(0))]

    def earnings(self, prices: Floats, mw: Floats) -> Floats:
        """Per hour, by period, output and price, or -inf where the connection cannot carry it.

        ``prices`` has one row, or a row for each period.
        """
        periods = self.periods.at(..., None, None)._replace(prices=prices[:, None])
        return self.share * self.payoff.best(periods, mw[:, None] / self.share)[0]


class Neighbours:
    """For one storage, at a site with plants or loads."""

    def __init__(self, site: Site, storage: Storage) -> None:
        self._site, self._payoff = site, Payoff(site)
        powers_mw = {each.name: each.grid_range_mw[1] for each in site.storage}
        self._share = powers_mw[storage.name] / sum(powers_mw.values())
        self._expected: Memo[dict[str, Floats]] = Memo(maxsize=4)

    @classmethod
    def of(cls, site: Site, storage: Storage) -> "Neighbours | None":
        """None for a storage that has the site to itself, or shares it only with others."""
        return cls(site, storage) if metered_of(site) else None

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

    def next(self, context: Context, position: int) -> SharedLine:
        """The ways that the gate's interval at ``position`` may turn out, the likeliest first."""
        history, step_s = context.history, context.intervals.step_s
        start, expected = (
            context.intervals.start + position * step_s,
            self._expected_on(context, context.day),
        )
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
        return SharedLine(
            self._payoff, periods._replace(import_fee=on_import, export_fee=on_export), self._share
        )
