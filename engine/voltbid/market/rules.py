"""A market's rules. Each market plugin gives its own defaults for them."""

from collections import Counter
from datetime import date, time
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from voltbid.market.stages import (
    DAY_AHEAD,
    ENERGY,
    LINKED,
    Auction,
    BandRules,
    Interim,
    RealTime,
    value_on,
)
from voltbid.settings import Settings, suggest
from voltbid.site.fields import (
    ClockTime,
    Fraction,
    IntervalMinutes,
    Name,
    NonNegative,
    Number,
    Positive,
    TimezoneName,
)

# Calls add up from block to block, however long the charge would last in one.
_LEAST_RESTORING_SHARE = 0.1


def _near_one(factor: float) -> float:
    if not 0.5 <= factor <= 1.5:
        raise ValueError(
            f"a loss factor of {factor:g} is not near 1. It is a share of the price, not a "
            "percentage or the loss itself: write 0.97."
        )
    return factor


LossFactor = Annotated[Number, AfterValidator(_near_one)]


class ReserveProduct(Settings):
    """Capacity sold in an auction, priced per MW and hour."""

    name: Name
    """The name of the product, which is also its column in ``reserve_prices``."""
    direction: Literal["up", "down", "both"]
    """Whether a call raises the output or lowers it.

    With ``both``, one MW is held ready each way, and is called as often up as down.
    """
    hold_hours: NonNegative
    """The MWh that a storage must hold, or have room for, for each MW awarded."""
    hold_hours_before: dict[date, NonNegative] = Field(default_factory=dict)
    """Earlier values of ``hold_hours``, each under the first day without it: ``{ 2025-12-05 = 2
    }``.
    """
    deployment: Fraction = 0.0
    """The share of an award that a simulation calls."""
    curve_points: int = Field(default=10, ge=2)
    """The most points that an offer may have."""
    price_floor: Number = Field(default=0.0, le=0)
    """The lowest price that an offer may have. Below zero, a seller pays to be chosen."""
    power_per_mw: float = Field(default=1.0, ge=1, le=10)
    """The MW that a storage must keep free for each MW awarded."""
    shares_power: bool = False
    """Whether one free MW can serve all such reserves of a direction at once. Each still needs its
    own charge. Only real time may sell one.
    """
    restoring_share: Fraction | None = None
    """For each MW of a one-way reserve, the MW of the rating that other reserves must leave free
    the other way, to restore the charge.
    """
    qualifying_share: Fraction = 1.0
    """The share of its range, from full charging to full discharging, that a storage may sell."""
    price_taker_mw: Positive | None = None
    """The most that a site can sell without moving the price. It is the site's default cap."""

    @property
    def directions(self) -> tuple[str, ...]:
        """``up``, ``down``, or both of them for a symmetric product."""
        return ("up", "down") if self.direction == "both" else (self.direction,)

    def hold_hours_on(self, day: date) -> float:
        """The ``hold_hours`` that apply on the delivery day ``day``."""
        return value_on(day, self.hold_hours_before, self.hold_hours)


class MarketRules(Settings):
    """A market's clock, intervals and limits.

    A site's ``[market]`` table may override any of them.
    """

    location: str | None = None
    """The node, hub or zone, as the price files name it."""
    timezone: TimezoneName
    """The clock of the market day, such as ``America/Chicago``."""
    gate_timezone: TimezoneName | None = None
    """The clock of the day-ahead gate and results, where it is not ``timezone``."""
    day_starts: ClockTime = time(0)
    """The local time at which the market day starts. After noon, that is on the evening before."""
    currency: str = "USD"
    """The label of all money. Nothing is converted."""
    day_ahead_gate: ClockTime = time(10)
    """The local time at which day-ahead bids are due, on the day before delivery."""
    day_ahead_results: ClockTime = time(13, 30)
    """The local time at which day-ahead prices and awards are published, on that same day."""
    day_ahead_minutes: IntervalMinutes = 60
    """The length of a day-ahead interval, in minutes."""
    day_ahead_minutes_before: dict[date, IntervalMinutes] = Field(default_factory=dict)
    """Earlier, longer day-ahead contracts, each under the first delivery day without them."""
    real_time_minutes: IntervalMinutes = 15
    """The length of a real-time interval, and so of a row of the ledger, in minutes.

    It is dispatched and settled as one, unless the day is co-optimised.
    """
    real_time_delay_minutes: int = Field(default=15, ge=0, le=1440)
    """How long after its interval ends a real-time price is published."""
    real_time_gate_minutes: int = Field(default=0, ge=0, le=360)
    """How many minutes before its period a real-time bid is due."""
    real_time_bid_minutes: IntervalMinutes = 60
    """The length of the period that one real-time bid covers, in minutes."""
    real_time_curves: bool = True
    """Whether a real-time market takes bid curves, so that output can follow its price.

    An imbalance price is no such market. In ``generic`` it is false until the site says otherwise.
    """
    dispatches_within_charge: bool = False
    """Whether the operator stops a storage that is full or empty, so that a curve may offer more
    than the charge could keep up.
    """
    replace_current_period: bool = False
    """Whether a real-time bid may be replaced while its period runs."""
    imbalance: Literal["single", "two-price"] = "single"
    """How a deviation from the awards is paid.

    With ``single`` it gets the real-time price. With ``two-price``, the site's net deviation gets
    the worse of the day-ahead and real-time prices.
    """
    curve_points: int = Field(default=10, ge=4)
    """The most points that an energy curve may have. A step takes two."""
    price_floor: Number = -10_000.0
    """The lowest price that a bid may have, per MWh."""
    price_cap: Number = 20_000.0
    """The highest price that a bid may have, per MWh."""
    real_time_price_cap: Number | None = None
    """The cap in real time, where it differs from ``price_cap``."""
    price_decimals: int = Field(default=2, ge=0, le=6)
    """The decimals of a price in a bid."""
    mw_decimals: int = Field(default=3, ge=0, le=6)
    """The decimals of the MW in a bid."""
    reserve_products: tuple[ReserveProduct, ...] = ()
    """The reserves that the market buys. A list that you give replaces the market's own."""
    auctions: tuple[Auction, ...] = ()
    """Any further daily auctions.

    The day-ahead auction sells the reserves that none of these does.
    """
    stages: tuple[RealTime | Interim | Auction, ...] | None = None
    """The market's own list of stages, in place of the usual day-ahead auction.

    Without an auction named ``day-ahead``, ``day_ahead_gate`` is only when a day is forecast, and
    ``day_ahead_minutes`` its resolution. Real time need be listed only where it is not the usual.
    """
    restoring_cost: NonNegative | None = None
    """If it is set, a simulation trades back any charge that reserves need, and pays this much per
    MWh on top of the price.
    """
    export_loss_factor: LossFactor = 1.0
    """The share of the real-time price that the site's net export is paid."""
    import_loss_factor: LossFactor = 1.0
    """The share of the real-time price that its net import pays."""
    loss_factors_before: dict[date, tuple[LossFactor, LossFactor]] = Field(default_factory=dict)
    """Earlier factors for export and import, each pair under the first day without it."""
    plan_days: int = Field(default=1, ge=1, le=31)
    """How many days an operating plan covers."""
    linked_offers: bool = False
    """Whether one MW may carry a price for several reserve products."""
    co_optimised_from: date | None = None
    """The first day on which real time awards energy and reserves together."""
    dispatch_minutes: IntervalMinutes | None = None
    """On co-optimised days, the minutes between dispatch runs.

    It applies where the prices are that fine.
    """
    settlement_minutes: IntervalMinutes | None = None
    """On co-optimised days, energy is paid the mean price over this many minutes."""

    @cached_property
    def all_auctions(self) -> tuple[Auction, ...]:
        """The stages that come before real time, in the order in which they close."""
        declared = [each for each in self.stages or () if isinstance(each, Auction)]
        if self.stages is None:
            elsewhere = {product for auction in self.auctions for product in auction.products}
            reserves = (p.name for p in self.reserve_products if p.name not in elsewhere)
            declared = [self.day_ahead.model_copy(update={"products": (ENERGY, *reserves)})]
        return tuple(sorted((*declared, *self.auctions), key=lambda a: (-a.days_before, a.gate)))

    @property
    def day_ahead(self) -> Auction:
        """The auction that the ``day_ahead_`` keys describe, whether or not it is held."""
        return Auction.model_construct(
            name=DAY_AHEAD,
            gate=self.day_ahead_gate,
            results=self.day_ahead_results,
            minutes_before=self.day_ahead_minutes_before,
        )

    @cached_property
    def real_times(self) -> tuple[RealTime, ...]:
        """The real-time stages, the latest first. The last holds from the start."""
        stages = [RealTime(price_cap=self.real_time_price_cap)]
        if self.co_optimised_from:
            products = (ENERGY, *(product.name for product in self.reserve_products))
            timing = self.model_dump(include={"dispatch_minutes", "settlement_minutes"})
            later = {"first_day": self.co_optimised_from, "products": products, **timing}
            stages.append(stages[0].model_copy(update=later | {"standing_offers": True}))
        stages += (each for each in self.stages or () if isinstance(each, RealTime))
        return tuple(sorted(stages, key=lambda each: each.first_day)[::-1])

    @cached_property
    def interims(self) -> tuple[Interim, ...]:
        """The real-time settlements that come before the last one, in order."""
        return tuple(each for each in self.stages or () if isinstance(each, Interim))

    @cached_property
    def bands(self) -> BandRules | None:
        """Real time's price bands, if it has any."""
        return self.real_times[0].bands

    def real_time_on(self, day: date) -> RealTime:
        """The real-time stage that holds on this delivery day."""
        for stage in self.real_times:
            if stage.first_day <= day:
                break
        return stage

    @cached_property
    def has_loss_factors(self) -> bool:
        """Whether any day's differ from 1."""
        return {self.loss_factors_on(date.max), *self.loss_factors_before.values()} != {(1, 1)}

    def loss_factors_on(self, day: date) -> tuple[float, float]:
        """The factors for export and for import on this delivery day."""
        current = self.export_loss_factor, self.import_loss_factor
        return value_on(day, self.loss_factors_before, current)

    def contract_minutes_on(self, day: date) -> int:
        """The length of the day-ahead contracts for this delivery day."""
        return self._day_ahead_stage().contract_minutes(day, self.day_ahead_minutes)

    def _day_ahead_stage(self) -> Auction:
        return next((a for a in self.all_auctions if a.name == DAY_AHEAD), self.day_ahead)

    def without_day_ahead_energy(self) -> Self:
        """These rules, for a site that has no day-ahead prices to trade at."""
        stages = [each for each in self.stages or () if not isinstance(each, Auction)]
        kept: list[Auction] = []
        for auction in (each for each in self.all_auctions if each not in self.auctions):
            products = tuple(
                p for p in auction.products if (auction.name, p) != (DAY_AHEAD, ENERGY)
            )
            kept += [auction.model_copy(update={"products": products})] * bool(products)
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        fields["stages"] = (*kept, *stages)
        return self.model_construct(self.model_fields_set, **fields)

    def restoring_share_of(self, product: ReserveProduct) -> float:
        """Its ``restoring_share``, or else the one with which trades can keep up a full call.

        The charge that is held lasts ``hold_hours``. Trades, which start an interval late, must
        bring the rest of the block's energy.
        """
        if product.restoring_share is not None:
            return product.restoring_share
        [auction] = (each for each in self.all_auctions if product.name in each.products)
        minutes, late_hours = auction.minutes or self.day_ahead_minutes, self.real_time_minutes / 60
        hours = 24 / len(auction.blocks) if auction.blocks else minutes / 60
        needed = (hours - product.hold_hours) / max(hours - late_hours, late_hours)
        return max(needed, _LEAST_RESTORING_SHARE)

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.day_ahead_results <= self.day_ahead_gate:
            raise ValueError("day_ahead_results must be later in the day than day_ahead_gate.")
        caps = (self.price_cap, self.real_time_price_cap)
        if any(cap is not None and cap <= self.price_floor for cap in caps):
            raise ValueError("price_floor must be below the price caps.")
        for key in ("day_ahead_minutes", "real_time_bid_minutes"):
            if getattr(self, key) % self.real_time_minutes:
                raise ValueError(
                    f"{key} must be a multiple of real_time_minutes ({self.real_time_minutes})."
                )
        shorter, longer = sorted((self.day_ahead_minutes, self.real_time_bid_minutes))
        if longer % shorter:
            raise ValueError(
                "one of day_ahead_minutes and real_time_bid_minutes must divide the other."
            )
        return self

    @model_validator(mode="after")
    def _suit_stages(self) -> Self:
        known, auctions = [ENERGY, *(p.name for p in self.reserve_products)], self.all_auctions
        for name in (name for name in known if name.startswith(LINKED)):
            raise ValueError(f"reserve_products: {LINKED!r} marks linked offers. Rename {name}.")
        sold = Counter(p for auction in auctions for p in auction.products if p != ENERGY)
        names = Counter(each.name for each in (*auctions, *self.interims))
        for name, count in (*names.items(), *sold.items()):
            if count > 1:
                raise ValueError(f"auctions: {name!r} appears {count} times. Keep one.")
        listed = {product for each in (*auctions, *self.real_times) for product in each.products}
        for product in listed - {*known}:
            raise ValueError(
                f"auctions: there is no product {product!r}. {suggest(product, known)}"
            )
        for left_out in (sold.keys() - {*s.reserves} for s in self.real_times if s.reserves):
            if left_out:
                raise ValueError(
                    "stages: real time awards reserves afresh, so it must sell all that the "
                    f"auctions do. Add {', '.join(sorted(left_out))} to its products."
                )
        stage = self._day_ahead_stage()
        if stage.days_before and stage.gate < self.day_starts < time(12):
            raise ValueError(
                f"the day-ahead gate, {stage.gate:%R}, is before day_starts, and so two market "
                "days before delivery. Set day_ahead_gate, or the stage's gate, to a later time."
            )
        timing = self.day_ahead_minutes, self.real_time_minutes, self.real_time_gate_minutes
        for auction in auctions:
            auction.check_times(self.day_starts, *timing)
            has_own_minutes = auction.minutes not in (None, self.day_ahead_minutes)
            has_own_periods = has_own_minutes or auction.blocks or auction.delivery_from
            if auction.name == DAY_AHEAD and has_own_periods:
                raise ValueError(
                    "stages: day-ahead sells the whole day in intervals of day_ahead_minutes. "
                    "Set that key, and remove the stage's minutes, blocks and delivery_from."
                )
        return self

    @model_validator(mode="after")
    def _suit_real_time(self) -> Self:
        reserves = {product for stage in self.real_times for product in stage.reserves}
        if any(self.real_time_on(s.first_day).bands != self.bands for s in self.real_times):
            raise ValueError("stages: give every real-time stage the same bands, from the start.")
        if self.bands and reserves & {p for each in self.all_auctions for p in each.reserves}:
            raise ValueError("stages: a reserve with price bands cannot be sold in an auction too.")
        for name in (each.name for each in self.reserve_products if each.shares_power):
            if any(name in auction.products for auction in self.all_auctions):
                raise ValueError(
                    f"reserve_products: {name} shares power, so no auction may sell it."
                )
        if self.bands and any(stage.standing_offers for stage in self.real_times):
            raise ValueError("stages: with bands, the daily bids stand. Remove standing_offers.")
        if (self.bands or self.interims) and not self.real_time_curves:
            raise ValueError("stages: these stages clear real-time curves. Set real_time_curves.")
        for stage in self.interims:
            # One curve must cover each of its intervals.
            longer = [self.real_time_bid_minutes, self.day_ahead_minutes]
            longer += (each.minutes for each in self.all_auctions if each.minutes)
            if stage.minutes % self.real_time_minutes or any(m % stage.minutes for m in longer):
                raise ValueError(
                    f"stages: the minutes of {stage.name} must be a multiple of real_time_minutes, "
                    "and divide real_time_bid_minutes and the intervals of every auction."
                )
            if stage.reserves or (stage.dispatches and reserves) or self.imbalance != "single":
                raise ValueError(
                    f"stages: {stage.name} sells only energy, needs a single imbalance price, and "
                    "cannot dispatch where real time sells reserves."
                )
        return self
