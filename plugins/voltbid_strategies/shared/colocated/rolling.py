"""The real-time stage: at each gate, the best curves for the latest charge and output."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import date
from typing import TypeAlias

import numpy as np

from voltbid import (
    ENERGY,
    Bid,
    Context,
    Curve,
    Fees,
    Floats,
    History,
    Intervals,
    Market,
    Renewable,
    Site,
)
from voltbid_strategies.shared.colocated.delivery import Delivery, Paths
from voltbid_strategies.shared.colocated.expected_output import expected_mw, metered_of, updated_mw
from voltbid_strategies.shared.colocated.offers import IDLE, Offer, best_offer, fixed_offer
from voltbid_strategies.shared.colocated.rewards import Payoff
from voltbid_strategies.shared.colocated.values import ProgramOptions
from voltbid_strategies.shared.connection import parts_left
from voltbid_strategies.shared.firm_curves import firm_bids
from voltbid_strategies.shared.terms import outage_digest

PathSource: TypeAlias = Callable[[History, date, Floats], Paths]
"""Is given a view of history, the day, and its day-ahead prices."""
_LOSS_DAYS = 28


class Rolling:
    """Bids ``site``, which may be a part of the market's own.

    Without a source of ``paths``, real time is expected to repeat the day-ahead prices. Values
    depend only on what was known at fixed times of the day, so a restart finds the same ones.
    """

    def __init__(
        self, market: Market, site: Site, options: ProgramOptions, paths: PathSource | None = None
    ) -> None:
        self._market, self._site, self._options, self._paths = market, site, options, paths
        impact = site.impact and site.impact.within("real-time")
        self._payoff = Payoff(site, impact, market.rules.imbalance == "two-price")
        self._offer = best_offer if market.rules.real_time_curves else fixed_offer
        self._delivery_key: tuple[object, ...] = ()
        self._values_key: tuple[object, ...] = ()

    def bids(self, context: Context) -> Iterator[Bid]:
        return firm_bids(context, self._market, self._best_bids(context))

    def _best_bids(self, context: Context) -> Iterator[Bid]:
        self._refresh(context)
        day = self._market.clock.day_ahead_intervals(context.day)
        site, delivery, step_s = self._site, self._delivery, context.intervals.step_s
        hours = context.intervals.step_hours
        soc_mwh = {storage.name: context.soc_mwh(storage) for storage in site.storage}
        spent_mwh = {storage.name: context.discharged_mwh(storage) for storage in site.storage}
        for start in context.intervals.starts.tolist():
            position = (start - day.start) / day.step_s
            index, elapsed = int(position), position % 1 + step_s / day.step_s
            interval, curves, offers = Intervals(start, start + step_s, step_s), {}, []
            plants_mw = {p.name: _most_mw(context, p, interval) for p in site.renewable}
            output_mw = self._output_mw(context, position)
            output_mw |= {name: min(output_mw[name], mw) for name, mw in plants_mw.items()}
            fees = Fees.of(site, context.history, interval).at(0)
            parts = parts_left(context.history, site, interval)
            for problem, values in zip(delivery.problems, self._values, strict=True):
                (name, share, storage, _), row = problem.unit, index - self._first
                period = problem.known.at(0, index).with_output(site, output_mw).with_fees(fees)
                available = context.history.availability(storage, interval)
                period = period.with_availability(available, share).with_part(parts[name]).at(0, 0)
                later = values[row] + elapsed * (values[row + 1] - values[row])
                moves = problem.program.moves(
                    period, hours, soc_mwh[name] / share, later, spent_mwh[name] / share
                )
                if problem.limit_cost:
                    moves = problem.limit_cost.applied(moves, interval, spent_mwh[name] / share)
                offer = self._offer(self._payoff, period, moves)
                if period.line_part:
                    offers.append(offer._replace(plant_mw=offer.plant_mw / period.line_part))
                # Calls come on top of the curve.
                free_mw = problem.program.free_range_mw(period)
                traded_mw = (offer.storage_mw - period.called_mw).clip(*free_mw)
                curves[name] = offer.curve(traded_mw * share)
                expected = curves[name].mw_at(period.prices) + period.called_mw * share
                soc_mwh[name] += problem.program.stored_mwh(expected, hours)
            if not offers:
                period = delivery.known.at(0, index).with_output(site, output_mw).with_fees(fees)
                offers.append(self._offer(self._payoff, period, IDLE))
            for name, curve in (
                curves | self._plant_curves(offers[0], output_mw, plants_mw)
            ).items():
                yield Bid(name, ENERGY, start, start + step_s, curve)

    def _output_mw(self, context: Context, position: float) -> dict[str, float]:
        expected, positions = self._delivery.expected_mw, np.array([position])
        return {
            m.name: updated_mw(context.history, m, context.day, expected[m.name], positions).item()
            for m in metered_of(self._site)
        }

    def _plant_curves(
        self, offer: Offer, output_mw: Mapping[str, float], most_mw: Mapping[str, float]
    ) -> dict[str, Curve]:
        """A plant that is not curtailed offers all it has, in case it makes more than expected."""
        total_mw = max(sum(output_mw[plant.name] for plant in self._site.renewable), 1e-9)
        return {
            plant.name: offer.curve(
                np.where(
                    offer.is_flat_out,
                    most_mw[plant.name],
                    offer.plant_mw * output_mw[plant.name] / total_mw,
                )
            )
            for plant in self._site.renewable
        }

    def _refresh(self, context: Context) -> None:
        day = self._market.clock.day_ahead_intervals(context.day)
        first_gate = day.start - self._market.rules.real_time_gate_minutes * 60
        key = (
            context.day,
            min(first_gate, context.history.at),
            len(context.awards().mw),
            outage_digest(context, self._site),
        )
        if key != self._delivery_key:
            self._delivery = self._open_day(context, context.history.as_of(first_gate))
            self._delivery_key = key
        every_s = self._options.replan_hours * 3600
        since_s = (context.intervals.start - day.start) // every_s * every_s
        if not metered_of(self._site):
            since_s = 0
        history = context.history.as_of(first_gate + since_s)
        if (*key, history.at) != self._values_key:
            self._first = since_s // day.step_s
            self._values = self._delivery.values_from(self._first, history)
            self._values_key = (*key, history.at)

    def _open_day(self, context: Context, history: History) -> Delivery:
        awards = context.awards()
        prices = history["day_ahead"].on(awards.intervals)
        if np.isnan(prices).any():
            context.note("the day-ahead prices are missing; used their forecast", "fallback")
            prices = np.where(np.isnan(prices), context.forecast().mean, prices)
        output_mw = expected_mw(history, self._site, context.day)
        day_ahead = Paths(prices[None], {name: mw[None] for name, mw in output_mw.items()})
        paths = self._paths(history, context.day, prices) if self._paths else day_ahead
        if self._payoff.two_price:
            # No deviation gains, so all that counts of the spread is what it takes away.
            paths = paths._replace(prices=0 * paths.prices + prices)
            self._payoff = replace(self._payoff, deviation_losses=_deviation_losses(history))
        elif not self._market.rules.real_time_curves:
            # Output cannot follow the price here, so only its mean matters.
            paths = paths._replace(prices=0 * paths.prices + paths.prices.mean(axis=0))
        return Delivery(
            self._market, self._payoff, self._options, awards, day_ahead, paths, context.history
        )


def _most_mw(context: Context, plant: Renewable, interval: Intervals) -> float:
    return float(context.history.availability(plant, interval).throughout().discharge_mw)


def _deviation_losses(history: History) -> tuple[float, float]:
    """How far real time has lately lain below the day-ahead price, and above it, on average."""
    series = history["spread"]
    spreads = series.values[-_LOSS_DAYS * 86400 // series.step_s :]
    spreads = spreads[~np.isnan(spreads)]
    count = max(len(spreads), 1)
    return -float(spreads.clip(max=0).sum()) / count, float(spreads.clip(0).sum()) / count
