"""A site's plan for each of the days ahead, and the market's files that state it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from pathlib import PurePosixPath

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.plan.intent import Intent, intent_for, recent_rows
from voltbid.bidding.plan.schedule import Aims, Setting, best_output_mw
from voltbid.bidding.plan.standing import standing_bids
from voltbid.bidding.position import Position, life_of, with_lives
from voltbid.bidding.stress.book import Book
from voltbid.bidding.stress.spike import Spike, spike_of
from voltbid.data.fees import Fees
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.exchange.operating_plan import OperatingPlan
from voltbid.market.awards import Award
from voltbid.market.clock import ONE_DAY, days_between
from voltbid.market.stages import ENERGY
from voltbid.physics.headroom import Backing
from voltbid.physics.storage import Trajectory, follow
from voltbid.site.plant import Renewable


def operating_plans(
    market: Market, position: Position, history: History, day: date, days: int | None = None
) -> list[OperatingPlan]:
    """A plan for each of ``days`` from ``day`` on, by default the market's ``plan_days``.

    Each opens with the charge that the one before leaves, from the position's own day on.
    """
    history, plans = with_lives(history, market.site, position), []
    last_day = day + ((days or market.rules.plan_days) - 1) * ONE_DAY
    for each in days_between(min(market.clock.day_of(position.at), day), last_day):
        plan = _Planner(market, position, history, each).plan()
        is_offered = each in position.awards and market.rules.real_time_on(each).standing_offers
        if each >= day and is_offered:
            now = max((position.at, *(start + 1 for start in position.standing)))
            plan = replace(plan, standing=standing_bids(market, plan, history, now))
        plans += [plan] if each >= day else []
        if position.at < (end := plan.awards.intervals.end):
            closing_mwh = {name: path.item(-1) for name, path in plan.soc_mwh.items()}
            position = replace(position, at=end, soc_mwh=closing_mwh, discharged_mwh={})
    return plans


def plan_files(
    market: Market, position: Position, history: History, day: date, days: int | None = None
) -> dict[str, bytes]:
    """The market's files for ``operating_plans``."""
    plans = operating_plans(market, position, history, day, days) if takes_plans(market) else ()
    return dated_files(day, {plan.awards.day: market.plan_files(plan) for plan in plans})


def takes_plans(market: Market) -> bool:
    return type(market).plan_files is not Market.plan_files


def dated_files(first_day: date, by_day: Mapping[date, Mapping[str, bytes]]) -> dict[str, bytes]:
    """After the first day's, a name ends in its day."""
    files = {}
    for day, own in by_day.items():
        for name, content in own.items():
            path = PurePosixPath(name)
            files[name if day == first_day else str(path.with_stem(f"{path.stem}-{day}"))] = content
    return files


class _Planner:
    """For one day. It looks a day further, whose awards may need this one's closing charge."""

    def __init__(self, market: Market, position: Position, history: History, day: date) -> None:
        self._market, self._position, self._history, self._day = market, position, history, day
        clock, days = market.clock, (day, day + ONE_DAY)
        self._intents = [intent_for(position, history, each) for each in days]
        awards = (a for pair in zip(days, self._intents, strict=True) for a in self._won(*pair))
        self._book = Book.of(market, history, clock.day_ahead_intervals(*days), awards)
        self._today = clock.day_ahead_intervals(day)
        # Intervals that have begun keep the first charge.
        self._begun = int(np.searchsorted(self._today.starts, position.at))
        self._rest = slice(self._begun, None)
        self._output_mw = {
            plant.name: np.concatenate([self._expected_mw(plant, each) for each in days])
            for plant in market.site.renewable
        }

    def plan(self) -> OperatingPlan:
        site, today, begun = self._market.site, self._today, self._begun
        spike = spike_of(self._book)
        aims = self._aims(spike)
        paths = {name: self._followed(each, each.awarded_mw) for name, each in aims.items()}
        wants_more = any(map(_wants_more, aims.values(), paths.values()))
        if wants_more and self._market.trades_in_real_time:
            best_mw = best_output_mw(aims, self._setting(spike))
            paths = {name: self._followed(aims[name], mw) for name, mw in best_mw.items()}
        mw = {name: each[: today.size].copy() for name, each in self._book.energy_mw.items()}
        output_mw = {name: each[: today.size] for name, each in self._output_mw.items()}
        soc_mwh = {}
        for name, path in paths.items():
            mw[name][begun:] = path.mw
            soc_mwh[name] = np.append([aims[name].opening_mwh] * (begun + 1), path.soc_mwh)
        free_mw = site.connection.site_range_mw[1] - sum(mw[name] for name in paths)
        for name, own_mw in output_mw.items():
            mw[name] = np.minimum(own_mw, free_mw).clip(0)
            free_mw = free_mw - mw[name]
        return OperatingPlan(
            self._position.awards_on(self._day, self._market.clock).with_step(today.step_s),
            soc_mwh,
            {r.name: self._history.availability(r, today) for r in site.storages_and_plants},
            output_mw,
            mw=mw,
            prices=self._intents[0].prices,
        )

    def _won(self, day: date, intent: Intent) -> Iterator[Award]:
        """The day's awards, and what its open bids would win at the expected prices."""
        history, clock = self._history, self._market.clock
        intervals, prices = clock.day_ahead_intervals(day), {ENERGY: intent.prices}
        yield from self._position.awards_on(day, clock).entries
        for (auction, bid_day), bids in self._position.open_bids.items():
            for bid in bids if bid_day == day else ():
                if bid.sells not in prices:
                    name = f"reserve:{bid.sells}"
                    rows = recent_rows(history, name, day) if name in history else np.zeros(0)
                    usual = np.mean(rows, axis=0)[clock.slots(day)] if len(rows) else 0.0
                    prices[bid.sells] = usual + np.zeros(intervals.size)
                price = float(prices[bid.sells][intervals.span(bid.start, bid.end)].mean())
                yield Award(auction, bid[0], bid.sells, *bid[2:4], bid.curve.mw_at(price), price)

    def _aims(self, spike: Spike) -> dict[str, Aims]:
        market, position, book = self._market, self._position, self._book
        aims, start = {}, self._today.start + self._begun * self._today.step_s
        covers_mwh = sales_covers_mwh = _covers_mwh(spike)
        if (spike.means.financial * book.most_reserve_mw).any():
            sales = book._replace(most_reserve_mw=0 * book.most_reserve_mw)
            sales_covers_mwh = _covers_mwh(spike_of(sales))
        for n, storage in enumerate(market.site.storage):
            name = storage.name
            there = self._history.availability(storage, book.intervals).on_grid(storage)
            span_mw = there.charge_mw + there.discharge_mw
            reserves = [
                (product, book.reserve_mw[key].clip(0, span_mw), market.deployment(product.name))
                for product in market.products.values()
                if (key := (name, product.name)) in book.reserve_mw
            ]
            due = Backing.of(storage, self._day, reserves).by_interval(book.intervals.size)
            # An award that is bought back needs no charge of its own, only the cover of the limit.
            held_mwh, room_mwh = (
                mwh * ~spike.means.financial for mwh in (due.held_mwh, due.room_mwh)
            )
            due, rest = due._replace(held_mwh=held_mwh, room_mwh=room_mwh), self._rest
            wishes = (i.mw.get(name, i.prices * (np.nan if i.trades else 0)) for i in self._intents)
            own = Aims(
                storage,
                position.expected_soc_mwh(storage, start, self._history),
                position.discharged_mwh.get(name, 0.0) * (position.at >= self._today.start),
                life_of(position, storage, market.clock).unspent_mwh(storage),
                there.at(rest),
                book.energy_mw[name][rest],
                Backing(*(each[rest] for each in due)),
                np.concatenate([*wishes])[rest],
            )
            cover_mwh = np.minimum(covers_mwh[n][rest], self._left_by_sales_mwh(own))
            held_mwh = np.max([held_mwh[rest], sales_covers_mwh[n][rest], cover_mwh], axis=0)
            aims[name] = own._replace(backing=own.backing._replace(held_mwh=held_mwh))
        return aims

    def _left_by_sales_mwh(self, aims: Aims) -> Floats:
        """The most usable charge throughout each interval, if none that was sold is bought dearer.

        The market asks no charge for a reserve that it buys back. Real time would sooner keep that
        cover than buy it again at a loss, so a plan that delivers the sale goes without.
        """
        storage, awarded_mw = aims.storage, aims.awarded_mw
        prices = np.concatenate([each.prices for each in self._intents])[self._rest]
        last_sale = np.maximum.accumulate(np.where(awarded_mw > 0, np.arange(len(prices)), -1))
        kept_share = storage.charge_efficiency * storage.discharge_efficiency
        worth = (prices[last_sale] - storage.wear_cost) * kept_share - storage.charge_cost
        may_buy = (last_sale < 0) | (prices <= worth)
        wanted_mw = np.where(awarded_mw, awarded_mw, -storage.max_charge_mw * may_buy)
        state = storage, aims.opening_mwh, wanted_mw + aims.backing.called_mw
        soc_mwh = follow(*state, self._today.step_hours, available=aims.available).soc_mwh
        least_mwh = np.minimum(soc_mwh, np.append(aims.opening_mwh, soc_mwh[:-1]))
        return np.where(last_sale < 0, np.inf, least_mwh - storage.min_soc_mwh)

    def _setting(self, spike: Spike) -> Setting:
        site, book, rest = self._market.site, self._book, self._rest
        made_mw = sum(self._output_mw.values(), np.zeros(book.intervals.size))
        low_mw, high_mw = site.connection.site_range_mw
        # A plant gives way to a storage's award, but not to its trades.
        sold_mw = sum(book.energy_mw[each.name] for each in site.storage)
        # The charge for a sale may rest only on the output that a plant seldom falls short of.
        fed_mw = (
            sum(spike.means.plants_mw.values(), 0 * made_mw) if np.max(sold_mw) > 0 else made_mw
        )
        line_mw = (
            low_mw - fed_mw + spike.means.load_mw,
            np.clip(sold_mw, high_mw - made_mw, high_mw),
        )
        return Setting(
            book.intervals.step_hours,
            (0, self._today.size - self._begun),
            np.concatenate([each.prices for each in self._intents])[rest],
            Fees.of(site, self._history, book.intervals).at(rest),
            site.limits.price_range,
            (line_mw[0].clip(max=0)[rest], line_mw[1].clip(0)[rest]),
        )

    def _followed(self, aims: Aims, wanted_mw: Floats) -> Trajectory:
        """Through the rest of the day, in the market's ticks. Rounding leaves more charge."""
        rest, ticks = slice(self._today.size - self._begun), 10**self._market.rules.mw_decimals
        called_mw, available = aims.backing.called_mw[rest], aims.available.at(rest)
        wanted_mw = np.floor(wanted_mw[rest] * ticks + 1e-3) / ticks
        state = aims.storage, aims.opening_mwh, wanted_mw + called_mw, self._today.step_hours
        mw, soc_mwh = follow(*state, available=available)
        # A full or empty store stops a trade, but never turns it round.
        limits_mw = np.minimum(wanted_mw, 0), np.maximum(wanted_mw, 0)
        return Trajectory((mw - called_mw).clip(*limits_mw), soc_mwh)

    def _expected_mw(self, plant: Renewable, day: date) -> Floats:
        """Its forecast, or else last week's mean for the time of day, or else its rating.

        It is no less than the plant has sold or offered, since a plan may bound the award.
        """
        history, clock = self._history, self._market.clock
        intervals = clock.day_ahead_intervals(day)
        recent = recent_rows(history, f"output:{plant.name}", day)
        mw = np.full(intervals.size, plant.power_mw)
        if len(recent):
            mw = recent.mean(axis=0)[clock.slots(day)]
        if (name := f"output_forecast:{plant.name}") in history:
            forecast_mw = history[name].on(intervals)
            mw = np.where(np.isnan(forecast_mw), mw, forecast_mw)
        offered_mw = Book.at(self._market, history, self._position, intervals).energy_mw[plant.name]
        most_mw = history.availability(plant, intervals).discharge_mw
        return np.asarray(np.maximum(mw, offered_mw).clip(0, most_mw))


def _covers_mwh(spike: Spike) -> list[Floats]:
    """By storage, the usable charge that the stress limit keeps throughout each interval."""
    market = spike.book.market
    if not market.trades_in_real_time:
        return [np.zeros(spike.intervals.size)] * len(spike.covers)
    return [np.minimum(mwh[:-1], mwh[1:]) for mwh in spike.floors_mwh(market.max_stress_loss)]


def _wants_more(aims: Aims, delivering: Trajectory) -> bool:
    """Whether a storage would do anything but deliver its awards, or needs to."""
    size = len(delivering.mw)
    is_short = not np.allclose(delivering.mw, aims.awarded_mw[:size], atol=1e-6)
    has_needs = aims.backing.held_mwh.any() or aims.backing.room_mwh.any()
    return bool(size and (is_short or has_needs or aims.wished_mw.any()))
