"""Why a recorded bid has its price and its size, in words."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from voltbid.daemon.monitoring.day_record import forecast_at
from voltbid.daemon.monitoring.notices import describe_derate
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals, format_utc
from voltbid.market.bids import Bid, decode_bids
from voltbid.market.clock import Gate
from voltbid.market.stages import ENERGY, REAL_TIME
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing
from voltbid.site.storage import Storage

_NEVER_OUT = ("withheld", "missed")
# Fitting moves a step by a tick or so.
_NEAR = 0.05


class Reasons:
    """For one cycle of a day's record. Only a site that runs has a ``market`` and a ``history``."""

    def __init__(
        self,
        record: Mapping[str, Any],
        cycle: Mapping[str, Any],
        market: Market | None,
        history: History | None,
    ) -> None:
        self.bids = sorted(decode_bids(cycle["bids"] or ()), key=lambda bid: bid.start)
        self._record, self._cycle, self._market = record, cycle, market
        self._history = history and history.as_of(int(min(cycle["ran_at"], cycle["gate_at"])))
        self._known, self._is_real_time = cycle["known"], cycle["stage"] == REAL_TIME
        self._resources = {r.name: r for r in market.site.storages_and_plants} if market else {}
        # A real-time cycle may rest on a forecast that an auction's recorded.
        cycles = (*(each for each in record["cycles"] if each["gate_at"] < cycle["gate_at"]), cycle)
        issued = (record["documents"][key] for each in cycles for key in each["forecasts"] or ())
        self._forecasts = {f["target"]: f for f in issued if f and f["day"] == record["day"]}

    def of(self, bid: Bid) -> list[str]:
        by_hand = [
            text
            for *names, first, end, text in self._known.get("overrides", ())
            if names == [bid.resource, bid.product] and first <= bid.start < end
        ]
        if by_hand:
            return [f"It was set by hand. {by_hand[-1]}", *self._expected(bid), *self._outage(bid)]
        setup = self._record["documents"][self._cycle["setup"]]["site"]
        storage = next((s for s in setup["storage"] if s["name"] == bid.resource), None)
        reasons = [self._maker()]
        if bid.product == ENERGY:
            reasons += self._steps(bid, storage, setup["limits"])
        elif any(bid.curve.mw):
            reasons += self._offer(bid)
        return [*reasons, *self._expected(bid), *self._outage(bid), *self._bounds(bid, storage)]

    def _maker(self) -> str:
        strategy, cause = self._cycle["strategy"], self._cycle["cause"]
        if self._cycle["status"] in _NEVER_OUT:
            return f"{strategy} made it, and it was never sent. {cause}"
        return (
            f"The {'fallback' if cause else 'strategy'} {strategy} made it. {cause or ''}".strip()
        )

    def _steps(self, bid: Bid, storage: Any, limits: Mapping[str, Any]) -> Iterator[str]:
        """Where the curve first sells and first buys, and what set each price."""
        prices, mw = bid.curve
        if certain_mw := max(mw[0], 0) or min(mw[-1], 0):
            yield f"It {'sells' if certain_mw > 0 else 'buys'} {abs(certain_mw):g} MW at any price."
        elif not any(mw):
            yield "It stays idle at any price."
        named, has_value = _limit_prices(limits) | self._edges(bid), False
        sides = {1: mw[-1] > 0 >= mw[0], -1: mw[0] < 0 <= mw[-1]}
        for sign in filter(sides.get, sides):
            idle = (sign * p for p, each in zip(prices, mw, strict=True) if sign * each <= 0)
            price = sign * max(idle) + 0.0
            step = f"It {'sells above' if sign > 0 else 'buys below'} {price:,g}"
            if bound := _name_of(price, named):
                yield f"{step}, which is {bound}."
            elif beyond := self._beyond_forecast(bid, price):
                aim = "only on a surprise" if beyond == sign else "almost whatever the price"
                yield f"{step}. That is outside the forecast's range, so it trades {aim}."
            elif storage:
                has_value, value = True, _stored_value(price, sign, storage)
                yield f"{step}. With losses and costs, that values a stored MWh at {value:,.2f}."
            else:
                yield f"{step}."
        for n in range(1, len(mw)):
            is_outer = mw[n - 1] > 0 or mw[n] < 0
            if is_outer and mw[n] > mw[n - 1] and (bound := _name_of(prices[n], named)):
                verb, side = ("sells", "above") if mw[n] > 0 else ("buys", "below")
                more = f"{mw[n] - mw[n - 1]:g} MW more {side} {prices[n]:,g}"
                yield f"It {verb} {more}, which is {bound}."
        if has_value:
            yield from self._later_use(bid, storage)
            if not self._is_real_time and self._market and self._market.trades_in_real_time:
                yield "An award can be undone in real time, so the price may be a view of that too."

    def _beyond_forecast(self, bid: Bid, price: float) -> int:
        """1 above the 90% range of an auction's price, and -1 below. There a step is a limit."""
        if self._is_real_time or not (found := self._forecast("day_ahead", bid)):
            return 0
        return (price > found[2]) - (price < found[1])

    def _forecast(self, target: str, bid: Bid) -> list[float]:
        """The mean and the 90% range at the bid's start, if a cycle recorded them."""
        forecast = self._forecasts.get(target)
        return forecast_at(forecast, bid.start) if forecast else []

    def _edges(self, bid: Bid) -> dict[float, str]:
        if not self._market:
            return {}
        clock, cycle = self._market.clock, self._cycle
        gate = Gate(cycle["stage"], cycle["gate_at"], clock.day_of(bid.start), _period(bid))
        limits = self._market.limits(gate, bid.product) if cycle["stage"] in clock.stages else None
        edges = {limits.price_floor: "floor", limits.price_cap: "cap"} if limits else {}
        return {at: f"the market's {edge}, and no value of energy" for at, edge in edges.items()}

    def _later_use(self, bid: Bid, storage: Any) -> Iterator[str]:
        """What else the day offers for a stored MWh, which is what gives it a value."""
        if not (expected := self._prices_after(bid)):
            return
        (cheap_at, cheap), (dear_at, dear) = (
            pick(expected, key=lambda each: each[1]) for pick in (min, max)
        )
        yield (
            f"Later that day, a stored MWh could bring {_stored_value(dear, 1, storage):,.2f} "
            f"at an expected price of {dear:,.2f} ({format_utc(dear_at)}), or be replaced for "
            f"{_stored_value(cheap, -1, storage):,.2f} at {cheap:,.2f} ({format_utc(cheap_at)})."
        )

    def _prices_after(self, bid: Bid) -> list[tuple[int, float]]:
        """The day-ahead prices if they were out, or else their forecast."""
        history, prices = self._history, []
        if forecast := self._forecasts.get("real_time") or self._forecasts.get("day_ahead"):
            prices = [*zip(range(*forecast["intervals"]), forecast["mean"], strict=True)]
        if history and "day_ahead" in history and "real_time" not in self._forecasts:
            day = history.clock.day_ahead_intervals(history.clock.day_of(bid.start))
            if not np.isnan(published := history["day_ahead"].on(day)).any():
                prices = [*zip(day.starts.tolist(), published.tolist(), strict=True)]
        return [each for each in prices if each[0] >= bid.end]

    def _offer(self, bid: Bid) -> Iterator[str]:
        prices, mw = bid.curve
        asked = max((p for p, each in zip(prices, mw, strict=True) if each <= 0), default=None)
        yield (
            f"It offers {mw[-1]:g} MW of {bid.sells} at any price."
            if asked is None
            else f"It asks {asked:,g} a MW and hour for {bid.sells}."
        )
        storage = self._resources.get(bid.resource)
        if isinstance(storage, Storage) and self._market and bid.sells in self._market.products:
            reserve = self._market.products[bid.sells], mw[-1], 0.0
            due = Backing.of(storage, self._market.clock.day_of(bid.start), [reserve])
            needs = {"MWh of charge": due.held_mwh, "MWh of room": due.room_mwh}
            if listed := " and ".join(f"{n:,.1f} {unit}" for unit, n in needs.items() if n):
                yield f"All {mw[-1]:g} MW would tie up {listed}."

    def _expected(self, bid: Bid) -> Iterator[str]:
        targets = {f"reserve:{bid.sells}": f"The {bid.sells} price"}
        if bid.product == ENERGY:
            targets = {"day_ahead": "The day-ahead price", "real_time": "The real-time price"}
            targets["spread"] = "Real time less day-ahead"
        if self._is_real_time:
            targets.pop("day_ahead", None)
        for target, label in targets.items():
            if found := self._forecast(target, bid):
                mean, low, high = found
                band = f"a 90% range of {low:,.2f} to {high:,.2f}"
                yield f"{label} was forecast at {mean:,.2f}, with {band}."
        if (
            self._is_real_time
            and bid.product == ENERGY
            and self._known.get("last_price") is not None
        ):
            yield f"The last real-time price known was {self._known['last_price']:,.2f}."

    def _outage(self, bid: Bid) -> Iterator[str]:
        if self._history and (resource := self._resources.get(bid.resource)):
            least = self._history.availability(resource, _period(bid)).throughout()
            if least != (whole := Availability.nameplate(resource)):
                yield f"An outage bounds it: {bid.resource} {describe_derate(least, whole)} then."

    def _bounds(self, bid: Bid, storage: Any) -> Iterator[str]:
        """What else holds the resource's power and charge."""
        held: dict[str, float] = {}
        gates = {each["stage"]: each["gate_at"] for each in self._record["cycles"]}
        awards = self._record["awards"] if self._known["has_awards"] else None
        for auction, name, sold, first, end, mw, _ in awards["entries"] if awards else ():
            is_earlier = gates.get(auction, 0) < self._cycle["gate_at"]
            if is_earlier and name == bid.resource and first <= bid.start < end and mw:
                held[sold] = held.get(sold, 0.0) + mw
        beside = {
            other.sells: max(other.curve.mw, key=abs)
            for other in self.bids
            if (other.resource, other.start) == (bid.resource, bid.start)
            and other.sells != bid.sells
            and any(other.curve.mw)
        }
        for what, amounts in (("Its awards", held), ("It shares its power with bids for", beside)):
            if amounts:
                listed = ", ".join(f"{mw:g} MW of {sold}" for sold, mw in amounts.items())
                yield f"{what}: {listed}."
        if storage:
            soc_mwh = self._known["soc_mwh"][bid.resource]
            yield f"The charge was then {soc_mwh:,.1f} of {storage['energy_mwh']:g} MWh."
        for _, text in self._cycle["notes"]:
            if any(word in text for word in ("limits.", "spike", "were cut", "budget")):
                yield f"At this gate: {text}."


def _name_of(price: float, named: Mapping[float, str]) -> str | None:
    return next((text for at, text in named.items() if abs(at - price) <= _NEAR), None)


def _limit_prices(limits: Mapping[str, Any]) -> dict[float, str]:
    """The prices that a recorded ``[limits]`` table puts into curves."""
    named = {limits.get(key): f"limits.{key}" for key in ("min_sell_price", "max_buy_price")}
    if (spike := limits.get("stress_price")) and float(limits["max_stress_loss"] or 0) < math.inf:
        named[spike] = "the price of the spike in [limits], for which the charge is kept as cover"
        named[spike / 10] = "the most that it pays for charge to cover its sales against a spike"
    return {price: text for price, text in named.items() if price is not None}


def _stored_value(price: float, sign: int, storage: Mapping[str, float]) -> float:
    """What a MWh in the store brings if it is sold at ``price``, or with a negative sign costs."""
    if sign > 0:
        return (price - storage["wear_cost"]) * storage["discharge_efficiency"]
    return (price + storage["charge_cost"]) / storage["charge_efficiency"]


def _period(bid: Bid) -> Intervals:
    return Intervals(bid.start, bid.end, bid.end - bid.start)
