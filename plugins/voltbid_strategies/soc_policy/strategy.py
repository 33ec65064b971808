"""Real-time bids at the marginal value of charge."""

from collections.abc import Iterator
from typing import Any

from voltbid import Bid, Context, Curve, History, InputError, Market, Strategy
from voltbid_strategies.shared.charge_value.curves import real_time_curve
from voltbid_strategies.shared.charge_value.cycle_limit import CycleLimit
from voltbid_strategies.shared.charge_value.interface import SocPolicyOptions
from voltbid_strategies.shared.charge_value.shifts import ValueShifts
from voltbid_strategies.shared.charge_value.valuer import Valuer
from voltbid_strategies.shared.connection import for_real_time


class SocPolicy(Strategy):
    """Real-time curves at the marginal value of charge, with no day-ahead position."""

    Options = SocPolicyOptions
    options: SocPolicyOptions

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        if market.rules.imbalance == "two-price":
            raise InputError(
                f"{self.site.path}: soc-policy trades only in real time, which two-price "
                "settlement never rewards. Choose schedule."
            )
        if not market.has_real_time_prices:
            raise InputError(
                f"{self.site.path}: soc-policy trades at real-time prices, and the site has none. "
                "Choose stacked or, if the market has such prices, add data.real_time_prices."
            )
        self.valuers = [
            (storage, Valuer(market, storage, options)) for storage in for_real_time(self.site)
        ]
        self._cycle_limits = {
            storage.name: CycleLimit(storage, valuer) for storage, valuer in self.valuers
        }
        self._shifts = {s.name: ValueShifts(market, s, valuer) for s, valuer in self.valuers}

    def fit_ahead(self, history: History) -> None:
        for _, valuer in self.valuers:
            valuer.fit_ahead(history)

    def real_time(self, context: Context) -> Iterator[Bid]:
        step_s = context.intervals.step_s
        for storage, valuer in self.valuers:
            curves: list[Curve] = []
            for start in context.intervals.starts.tolist():
                worth = valuer.values(context, start, start + step_s)
                worth = self._shifts[storage.name].applied(context, worth, start, start + step_s)
                worth = self._cycle_limits[storage.name].applied(
                    context, worth, start, start + step_s
                )
                curves.append(
                    real_time_curve(
                        context,
                        self.market,
                        storage,
                        worth,
                        self.options.firm,
                        position=len(curves),
                    )
                )
            yield from context.bids(storage.name, curves)
