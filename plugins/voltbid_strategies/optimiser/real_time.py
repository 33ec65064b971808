"""Real-time bids at the value of charge: energy curves and reserve offers."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta

import numpy as np

from voltbid import (
    ENERGY,
    Availability,
    Bid,
    Context,
    Curve,
    Fees,
    Floats,
    History,
    Market,
    Memo,
    PriceBands,
    Storage,
)
from voltbid_forecasting.trading.real_time import LATE_S, RealTimeForecaster
from voltbid_forecasting.trading.timeline import reference_end
from voltbid_strategies.optimiser.curves import ChargeValues, real_time_curve
from voltbid_strategies.optimiser.envelope import Obligations, SiteObligations
from voltbid_strategies.optimiser.holdings import tradable_storages
from voltbid_strategies.optimiser.options import TAIL_SHARE, ValueOptions
from voltbid_strategies.optimiser.value import Valuer
from voltbid_strategies.shared.reserve_history import expected_deployment

_BAND_QUANTILES = np.linspace(0.02, 0.98, 17)


class RealTimeBidder:
    """For a site's storages. With ``risk``, a loss on an undelivered sale counts as in its CVaR."""

    def __init__(
        self,
        market: Market,
        options: ValueOptions,
        valuer: type[Valuer] = Valuer,
        risk: float = 0.0,
        sells_reserves: bool = False,
    ) -> None:
        self._market, self._firm, self._sells_reserves = market, options.firm, sells_reserves
        storages = tradable_storages(market.site)
        self._reads_prices = bool(storages) and options.model != "independent"
        forecaster = self.forecaster = RealTimeForecaster(market, options)
        loss_weight = risk * (1 / TAIL_SHARE - 1)
        self._valuers = [valuer(market, s, options, forecaster, loss_weight) for s in storages]
        self._obligations = SiteObligations(market, storages, shares_line=True)
        self._reserves: Memo[list[tuple[str, float, float]]] = Memo(maxsize=len(storages) + 1)

    def fit_ahead(self, history: History) -> None:
        """Make the fit that gates need now and, once yesterday's prices are whole, the next."""
        today = history.clock.day_of(history.at)
        is_whole = history["real_time"].end >= history.clock.day_start(today)
        for day in (_last_day(history, today) - timedelta(1), *[today] * is_whole):
            for valuer in self._valuers:
                valuer.fit_ahead(history, day)

    def values(
        self, context: Context, periods: Sequence[tuple[int, int]], expected: Floats | None = None
    ) -> Iterator[tuple[Storage, list[ChargeValues]]]:
        """Each storage's, in periods of the day being bid, as in ``Valuer.values``."""
        for valuer, due in self._with_obligations(context):
            yield valuer.storage, valuer.values(context, due, periods, expected)

    def bids(self, context: Context) -> Iterator[Bid]:
        history, clock = context.history, self._market.clock
        if "day_ahead" in history and history.day_ahead_end < context.intervals.end:
            text = f"{history['day_ahead'].origin} ends too early; last week's median stands in"
            context.note(text, "warning")
        if self._reads_prices and history["real_time"].end < history.at - LATE_S:
            text = f"{history['real_time'].origin}: the last price is over an hour old; used markov"
            context.note(text, "warning")
        # Some markets let a bid be replaced while its period runs.
        now = history.at - history.at % clock.real_time_step_s
        periods = context.periods
        rest = [(max(start, min(now, end - clock.real_time_step_s)), end) for start, end in periods]
        for valuer, due in self._with_obligations(context):
            curves: list[Curve] = []
            for period, worth in zip(periods, valuer.values(context, due, rest), strict=True):
                curves.append(self._curve(context, valuer, due, period, worth, curves))
                yield Bid(due.storage.name, ENERGY, *period, curves[-1])
                if self._sells_reserves and self._market.reserves_are_financial(context.day):
                    yield from self._reserve_offers(context, due.storage, period, worth)

    def price_bands(self, context: Context) -> dict[tuple[str, str], PriceBands]:
        """Quantiles of the prices at which the day's curves may buy and sell.

        Unlikely prices count for more than their chance, since a spike is where the money is.
        """
        day, bands = context.intervals.with_step(context.history.clock.day_ahead_step_s), {}
        periods = [(start, start + day.step_s) for start in day.starts.tolist()]
        for storage, worths in self.values(context, periods):
            sides = np.array([each.break_even(storage, slice(None)) for each in worths])
            weights = np.sqrt([each.probabilities for each in worths])[..., None] + 0 * sides[:, 0]
            buy, sell = (
                np.quantile(side, _BAND_QUANTILES, weights=weights, method="inverted_cdf").tolist()
                for side in sides.swapaxes(0, 1)
            )
            bands[storage.name, ENERGY] = PriceBands(tuple(buy), tuple(sell))
        return bands

    def _with_obligations(self, context: Context) -> Iterator[tuple[Valuer, Obligations]]:
        all_due = self._obligations.at(context, _last_day(context.history, context.day))
        return zip(self._valuers, all_due, strict=True)

    def _curve(
        self,
        context: Context,
        valuer: Valuer,
        due: Obligations,
        period: tuple[int, int],
        worth: ChargeValues,
        earlier: Sequence[Curve],
    ) -> Curve:
        span = due.intervals.span(*period)
        there = due.available.at(span).throughout() if due.available.varies else due.available
        earnings = valuer.earnings_now(context, due, period[0])
        if not due.has_reserves:
            return real_time_curve(
                context, self._market, due.storage, worth, there, earnings, self._firm
            )
        # Wear and losses turn at a net output of zero, so the curve must be able to rest there.
        called_mw = due.backing.called_mw.item(span.start)
        range_mw = due.envelope.mw_range(context, earlier)
        low_mw, high_mw = (min(max(mw, -there.charge_mw), there.discharge_mw) for mw in range_mw)
        soc_range_mwh = due.envelope.soc_range_mwh(period[0])
        net = Availability(-low_mw - called_mw, high_mw + called_mw, *soc_range_mwh)
        curve = real_time_curve(
            context, self._market, due.storage, worth, net, earnings, self._firm
        )
        return Curve(
            curve.prices, tuple(min(max(mw - called_mw, low_mw), high_mw) for mw in curve.mw)
        )

    def _reserve_offers(
        self, context: Context, storage: Storage, period: tuple[int, int], worth: ChargeValues
    ) -> Iterator[Bid]:
        """Each is priced at what its calls lose, after the energy price that they settle at.

        The power and the charge that an award sets aside need no price here. The energy curve
        already prices them, and each dispatch run weighs the two against each other.
        """
        market, history, day = self._market, context.history, context.day
        position, segments = context.intervals.position_of(period[0]), worth.values.shape[1]
        there = context.availability(storage).at(position)
        offered = self._reserves.obtain(
            (storage.name, day, there),
            lambda: [
                (
                    n,
                    expected_deployment(market, history, day, n),
                    market.qualified_mw(storage, n, day, there),
                )
                for n in market.rules.real_time_on(day).reserves
                if f"real_time_reserve:{n}" in history
            ],
        )
        filled = (context.measured_soc(storage)[1] - storage.min_soc_mwh) / storage.usable_mwh
        purchase, sale = worth.break_even(
            storage, min(max(int(filled * segments), 0), segments - 1)
        )
        fees = context.fees().at(position) if market.site.fee else Fees()
        losses = {
            "up": sale + fees.on_export - worth.prices,
            "down": worth.prices + fees.on_import - purchase,
        }
        costs = {side: float(worth.probabilities @ np.maximum(x, 0)) for side, x in losses.items()}
        for name, called, mw in offered:
            cost = called * sum(costs[side] for side in market.products[name].directions)
            # A tick at least, since an award at no price can only get in the way of a trade.
            price = max(cost, 10.0**-market.rules.price_decimals)
            # Not linked: each run shares out the power itself, and their caps then add up.
            yield Bid(storage.name, name, *period, Curve.from_blocks(sell=[(price, mw)]))


def _last_day(history: History, day: date) -> date:
    """Of a solution that must reach ``day``, and uses all the day-ahead prices there are."""
    return max(history.clock.day_of(reference_end(history) - 1), day)
