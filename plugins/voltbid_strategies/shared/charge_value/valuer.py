"""The value of charge for one storage, at any gate."""

from voltbid import Floats, History, InputError, Market, MarketClock, Storage, format_utc
from voltbid_strategies.shared.charge_value.curves import ChargeValues
from voltbid_strategies.shared.charge_value.independent import IndependentModel
from voltbid_strategies.shared.charge_value.interface import PriceStates, ValueOptions, View
from voltbid_strategies.shared.charge_value.markov import MarkovModel

_NEAR_S = 12 * 3600


class Valuer:
    """Keep one for the life of a strategy: it caches its fits, and each day's solution."""

    def __init__(self, market: Market, storage: Storage, options: ValueOptions) -> None:
        model = IndependentModel if options.model == "independent" else MarkovModel
        self._model = model(market, storage, options)

    def fit_ahead(self, history: History) -> None:
        """Do the training that a coming gate would otherwise have to wait for."""
        if isinstance(self._model, MarkovModel):
            self._model.fit_ahead(history)

    def values(
        self, view: View, start: int, end: int, expected_day_ahead: Floats | None = None
    ) -> ChargeValues:
        """For the period from ``start`` to ``end``, today or tomorrow, as ``view`` sees it.

        Before tomorrow's day-ahead prices are published, ``expected_day_ahead`` stands for them;
        without it, last week's mean does.
        """
        clock, now = view.history.clock, view.history.at
        # Some markets let a bid be replaced while its period runs.
        start = max(start, now - now % clock.real_time_step_s)
        if start >= end or (end - now > _NEAR_S and _days_ahead(clock, now, end - 1) > 1):
            raise InputError(
                f"Charge cannot be valued until {format_utc(end)} from {format_utc(now)}. "
                "Give a period in the rest of that day, or in the next."
            )
        is_due = expected_day_ahead is None and "day_ahead" in view.history
        if is_due and (series := view.history["day_ahead"]).end < end:
            view.note(f"{series.origin} ends too early; last week's mean stands in", "warning")
        return self._model.values(view, start, end, expected_day_ahead)

    def price_states(
        self, view: View, start: int, end: int, expected_day_ahead: Floats | None = None
    ) -> PriceStates:
        """The chain behind ``values``, from a ``start`` that is today or tomorrow."""
        return self._model.price_states(view, start, end, expected_day_ahead)


def _days_ahead(clock: MarketClock, now: int, instant: int) -> int:
    return (clock.day_of(instant) - clock.day_of(now)).days
