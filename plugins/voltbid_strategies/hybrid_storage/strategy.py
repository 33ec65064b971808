"""The ``hybrid-storage`` strategy."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
from pydantic import Field

from voltbid import (
    Bid,
    Context,
    Curve,
    Fees,
    Floats,
    Fraction,
    InputError,
    Intervals,
    Market,
    ReserveProduct,
    Settings,
    Storage,
    Strategy,
)
from voltbid_strategies.hybrid_storage.bank import Bank, Neighbours, Unit
from voltbid_strategies.hybrid_storage.offers import (
    neighbours_bids,
    price_maker_bids,
    price_taker_bids,
    price_tick,
    trades_in_real_time,
)
from voltbid_strategies.hybrid_storage.plan import DayModel, HybridPlan, Prices
from voltbid_strategies.hybrid_storage.price_maker import PriceMakerModel
from voltbid_strategies.hybrid_storage.price_taker import PriceTakerModel
from voltbid_strategies.hybrid_storage.stack import Stack
from voltbid_strategies.hybrid_storage.tracking import (
    SocEnvelope,
    Track,
    along,
    price_maker_curves,
    price_taker_curves,
)
from voltbid_strategies.shared.colocated.expected_output import available_mw, metered_of
from voltbid_strategies.shared.colocated.rewards import Payoff, Periods
from voltbid_strategies.shared.connection import within_connection
from voltbid_strategies.shared.firm_curves import firm_bids
from voltbid_strategies.shared.limit_prices import with_limit_prices
from voltbid_strategies.shared.reserve_history import expected_products, recent_prices
from voltbid_strategies.shared.terms import Terms, outage_digest, require_day_ahead_prices

_ONE_DAY = timedelta(1)
# The share of the site's usable energy by which it may stray before a price taker plans again.
_TOLERATED_DRIFT = 0.1


class Candidate(Settings):
    """A storage that ``study size`` may resize. Its power keeps its ratio to its energy."""

    annual_cost_per_mwh: float = Field(ge=0)
    """What each MWh of capacity, with its power, costs in a year."""
    max_energy_mwh: float = Field(ge=1)
    """The largest capacity that the study may choose."""


class HybridOptions(Settings):
    price_maker: bool = False
    """Plan on the prices that the bids will set. It needs the market ``stack``."""
    end_soc: Fraction | None = None
    """The least charge to end each day with. By default it is each storage's ``initial_soc``, and
    a price taker keeps more where tomorrow would pay for it. It also keeps the room to buy back
    what its reserves' calls take."""
    time_limit_s: float = Field(default=60, gt=0)
    """The most seconds that one day's plan may take.

    A plan that is stopped by time can differ from run to run.
    """
    gap: Fraction | None = None
    """A day's plan stops when it is within this fraction of the solver's bound.

    By default 0.01, or 0.02 for a price maker, whose bound lags far behind its plan.
    """
    sizing: dict[str, Candidate] = Field(default_factory=dict)
    """The storages that ``study size`` may resize, each as a table under its name."""
    sizing_time_limit_s: float = Field(default=30, gt=0)
    """The same as ``time_limit_s``, for each day that ``study size`` plans."""
    sizing_gap: Fraction = 0.02
    """The same as ``gap``, for each day that ``study size`` plans."""

    def end_soc_mwh(self, storage: Storage) -> float:
        mwh = storage.initial_soc_mwh if self.end_soc is None else self.end_soc * storage.energy_mwh
        return min(mwh, storage.max_soc_mwh)


class HybridStorage(Strategy):
    """Separate energy and reserve bids for unlike storages, as price taker or price maker."""

    Options = HybridOptions
    options: HybridOptions

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        require_day_ahead_prices(market)
        site, place = self.site, f"{self.site.path} [strategy]"
        names = [storage.name for storage in site.storage]
        if not names:
            raise InputError(f"{place}: hybrid-storage bids storage. Add a [[storage]] table.")
        for name in self.options.sizing.keys() - set(names):
            raise InputError(
                f"{place}: sizing.{name} is not a storage. Choose from: {', '.join(names)}."
            )
        if self.options.price_maker and not hasattr(market.rules, "generators"):
            raise InputError(
                f"{place}: a price maker needs the other participants' offers. "
                'Give them under [market] with name = "stack", or remove price_maker.'
            )
        if self.options.price_maker and (site.renewable or site.load):
            raise InputError(
                f"{place}: a price maker plans for storage alone. Count the site's plants and "
                "loads in the market's wind and demand, or remove price_maker."
            )

    def day_ahead(self, context: Context) -> Iterator[Bid]:
        rules, day = self.market.rules, context.day
        # Deployment and real-time trades make the engine's estimate worse than the last plan.
        yesterday = self._day_ahead_tracks(context, -1)
        units = (
            Unit(
                storage,
                yesterday[storage.name].soc_mwh[-1] if yesterday else context.soc_mwh(storage),
                self.options.end_soc_mwh(storage),
                context.discharged_mwh(storage),
                self._day_ahead_terms(context, storage),
            )
            for storage in self.site.storage
        )
        if self.options.price_maker:
            stack = Stack.read(rules, context.history, context.intervals)
            bank = Bank(tuple(units), self.site, day, context.intervals, context.fees())
            plan = self._solve(
                context,
                PriceMakerModel(bank, stack, rules.reserve_products, self.site.limits.price_range),
            )
            yield from price_maker_bids(plan, rules)
        else:
            offered = {
                product: prices
                for product in self.market.products
                if product in self.market.clock.auctions[context.gate.stage].products
                and (prices := self._reserve_forecast(context, product)) is not None
            }
            products = expected_products(self.market, context.history, day)
            products = [product for product in products if product.name in offered]
            energy = context.forecast().mean
            last = [product for product in products if offered[product.name][-1] > 0]
            units = (self._with_room(unit, context, last) for unit in units)
            bank = self._bank(context, units, context.intervals, energy)
            model = PriceTakerModel(bank, Prices(energy, energy, offered), products)
            plan = self._solve(context, model)
            bids = list(price_taker_bids(plan, rules, products))
            if bank.neighbours:
                own_use = neighbours_bids(plan, self.site, bank.neighbours.output_mw, rules)
                bids = within_connection(self.market, [*bids, *own_use])
            yield from with_limit_prices(context, self.market, bids)
        context.note(f"The plan earns {plan.profit:,.0f}, with a gap of {plan.report.gap:.2%}.")
        oldest = (day - _ONE_DAY).isoformat()
        plans = {
            key: each for key, each in context.memory.get("plans", {}).items() if key >= oldest
        }
        tracks = Track.of(plan, self.options.price_maker)
        context.memory["plans"] = plans | {day.isoformat(): _stored(tracks)}

    def real_time(self, context: Context) -> Iterator[Bid]:
        if trades_in_real_time(self.market.rules) and not self.options.price_maker:
            return self._trade_around_awards(context)
        return self._follow_day_ahead_plan(context)

    def _follow_day_ahead_plan(self, context: Context) -> Iterator[Bid]:
        if not (tracks := self._day_ahead_tracks(context)):
            context.note("There is no day-ahead plan to follow; awards are delivered.", "fallback")
            return
        if not self.options.price_maker and self._has_lost_power(context, tracks):
            # The other storages may make up for it.
            tracks = {name: Track(*each) for name, each in self._course(context)["tracks"].items()}
        tick, awards, period = price_tick(self.market.rules), context.awards(), context.intervals
        for storage in self.site.storage:
            track, soc_mwh = tracks[storage.name], context.soc_mwh(storage)
            curves = (
                price_maker_curves(storage, track, awards, tick, period, soc_mwh)
                if self.options.price_maker
                else (Curve.fixed(mw) for _, _, mw in along(storage, track, period, soc_mwh))
            )
            yield from _available_bids(context, storage, curves)

    def _trade_around_awards(self, context: Context) -> Iterator[Bid]:
        course, tick = self._course(context), price_tick(self.market.rules)

        def planned_mw(bid: Bid) -> float:
            track = Track(*course["tracks"][bid.resource])
            return bid.curve.mw_at(track.price[track.position_of(bid.start)])

        for storage in self.site.storage:
            name, prices = storage.name, course["prices"]
            track, envelope = Track(*course["tracks"][name]), SocEnvelope(*course["bands"][name])
            curves = price_taker_curves(
                storage,
                track,
                envelope,
                prices,
                context.intervals,
                context.soc_mwh(storage),
                tick,
                Fees.of(self.site, context.history, context.intervals),
            )
            bids = _available_bids(context, storage, curves)
            yield from firm_bids(context, self.market, bids, planned_mw)

    def _has_lost_power(self, context: Context, tracks: dict[str, Track]) -> bool:
        """Whether an outage that came after the day-ahead plan rules out any of it."""
        day = self.market.clock.day_ahead_intervals(context.day)
        for storage in self.site.storage if len(tracks) > 1 else ():
            there, mw = context.history.availability(storage, day), tracks[storage.name].output_mw
            if there.varies and not np.allclose(
                np.clip(mw, -there.charge_mw, there.discharge_mw), mw
            ):
                return True
        return False

    def _course(self, context: Context) -> Any:
        soc_mwh = {storage.name: context.soc_mwh(storage) for storage in self.site.storage}
        if self._needs_new_course(context, soc_mwh):
            context.memory["course"] = self._new_course(context, soc_mwh)
        return context.memory["course"]

    def _needs_new_course(self, context: Context, soc_mwh: dict[str, float]) -> bool:
        course, start = context.memory.get("course"), context.intervals.start
        if not course or course["day"] != context.day.isoformat():
            return True
        if course["tracks"].keys() != soc_mwh.keys():
            return True
        if course.get("outages") != outage_digest(context, self.site):
            return True
        tracks = {name: Track(*stored) for name, stored in course["tracks"].items()}
        if any((start - track.start) % track.step_s for track in tracks.values()):
            return False
        drift_mwh = sum(abs(tracks[name].drift_mwh(start, mwh)) for name, mwh in soc_mwh.items())
        usable_mwh = sum(storage.usable_mwh for storage in self.site.storage)
        knows_tomorrow = bool(context.awards(context.day + _ONE_DAY).mw)
        return drift_mwh > _TOLERATED_DRIFT * usable_mwh or (
            knows_tomorrow != course["knows_tomorrow"]
        )

    def _new_course(self, context: Context, soc_mwh: dict[str, float]) -> dict[str, Any]:
        """Plan the rest of the day around the awards, expecting the published prices again."""
        today, tomorrow = context.awards(), context.awards(context.day + _ONE_DAY)
        prices = context.history["day_ahead"].on(today.intervals)
        if np.isnan(prices).any():
            context.note("The day's prices are not in the data; used their forecast.", "fallback")
            prices = context.forecast().mean
        first = today.intervals.position_of(context.intervals.start)
        planned = self._day_ahead_tracks(context)
        ahead = replace(today.intervals, start=int(today.intervals.starts[first]))
        units = (
            Unit(
                s,
                soc_mwh[s.name],
                planned[s.name].soc_mwh[-1] if planned else self.options.end_soc_mwh(s),
                context.discharged_mwh(s),
                Terms.of(context, self.site, s, ahead, prices[first:]),
            )
            for s in self.site.storage
        )
        bank = self._bank(context, units, ahead, prices[first:])
        products = expected_products(self.market, context.history, context.day)
        storages = self.site.storage
        awarded_mw = {
            (storage.name, product.name): today.mw_of(storage.name, product.name)[first:]
            for storage in storages
            for product in products
        }
        held = [p for p in products if any(awarded_mw[s.name, p.name].any() for s in storages)]
        rest = Prices(prices[first:], prices[first:], {})
        plan = self._solve(context, PriceTakerModel(bank, rest, held, awarded_mw))
        envelopes = {
            s.name: SocEnvelope.of(s, plan, products, (today, tomorrow), context.history)
            for s in storages
        }
        return {
            "day": context.day.isoformat(),
            "knows_tomorrow": bool(tomorrow.mw),
            "outages": outage_digest(context, self.site),
            "prices": prices.tolist(),
            "tracks": _stored(Track.of(plan, deployment_is_bid=False)),
            "bands": _stored(envelopes),
        }

    def _bank(
        self, context: Context, units: Iterable[Unit], intervals: Intervals, prices: Floats
    ) -> Bank:
        """A price taker's. Without a limit on the line, the plants and loads do not matter."""
        fees = Fees.of(self.site, context.history, intervals)
        bank = Bank(tuple(units), self.site, context.day, intervals, fees)
        if np.isinf(bank.range_mw).all() or not metered_of(self.site):
            return bank
        day_mw = available_mw(context.history, self.site, context.day)
        output_mw = {name: mw[-len(prices) :] for name, mw in day_mw.items()}
        total = Periods(prices).with_output(self.site, output_mw)
        plant_mw, load_mw, _ = np.broadcast_arrays(total.plant_mw, total.load_mw, prices)
        margin = prices - Payoff(self.site).operating_cost
        return bank._replace(neighbours=Neighbours(plant_mw, load_mw, margin, output_mw))

    def _with_room(self, unit: Unit, context: Context, last: list[ReserveProduct]) -> Unit:
        """A full storage could not be scheduled to buy back what the ``last`` interval calls."""
        storage, hours = unit.storage, context.intervals.step_hours
        up = (product for product in last if product.direction == "up")
        called_mw = (
            p.deployment * self.market.qualified_mw(storage, p.name, context.day) for p in up
        )
        room_mwh = max(called_mw, default=0.0) * hours * storage.charge_efficiency
        return unit._replace(end_soc_mwh=min(unit.end_soc_mwh, storage.max_soc_mwh - room_mwh))

    def _day_ahead_terms(self, context: Context, storage: Storage) -> Terms:
        if self.options.price_maker:
            return Terms(context.availability(storage))
        values_closing = self.options.end_soc is None
        return Terms.for_day(context, self.site, storage, context.forecast(), values_closing)

    def _solve(self, context: Context, model: DayModel) -> HybridPlan:
        gap, usual_gap = self.options.gap, 0.02 if self.options.price_maker else 0.01
        plan = model.solve(self.options.time_limit_s, usual_gap if gap is None else gap)
        context.solves.append(plan.report)
        return plan

    def _day_ahead_tracks(self, context: Context, days_on: int = 0) -> dict[str, Track]:
        """Empty if no plan for these storages was made."""
        day = (context.day + days_on * _ONE_DAY).isoformat()
        stored = context.memory.get("plans", {}).get(day, {})
        if stored.keys() != {storage.name for storage in self.site.storage}:
            return {}
        return {name: Track(*values) for name, values in stored.items()}

    def _reserve_forecast(self, context: Context, product: str) -> Floats | None:
        """None if the product is not to be offered."""
        if (series := f"reserve:{product}") not in context.history:
            return None
        try:
            return context.forecast(series).mean
        except InputError:
            days = recent_prices(context, series)
        return days.mean(axis=0) if len(days) else None


def _available_bids(context: Context, storage: Storage, curves: Iterable[Curve]) -> list[Bid]:
    """Steering back to a plan must not ask for power that is out of service."""
    available = context.availability(storage).by_interval(context.intervals.size)
    pairs = zip(curves, available, strict=True)
    return context.bids(storage.name, (c.within(-a.charge_mw, a.discharge_mw) for c, a in pairs))


def _stored(by_storage: dict[str, Any]) -> dict[str, list[Any]]:
    return {name: list(values) for name, values in by_storage.items()}
