"""Keeping the day-ahead positions that gain more than the trading that their cover displaces."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from voltbid import ENERGY, Bid, Context, Floats, Market, Storage, StressLimit
from voltbid_strategies.shared.charge_value.committed_value import CommittedValue
from voltbid_strategies.shared.charge_value.obligations import HELD_MWH, standing_obligations
from voltbid_strategies.shared.charge_value.valuer import Valuer

_RESERVE_BLOCK_S = 4 * 3600
_LEAST_MW = 1e-9
# The best opening hides what it costs to be ready, so no cover costs less than this share of the
# day's mean price.
_LEAST_COST_SHARE = 0.02


class Sale(NamedTuple):
    """A day-ahead sale, of energy or of a reserve that is bought back."""

    bid: Bid
    gain: float
    """What all its MW are expected to earn over the real-time price, counting its chance."""
    chance: float = 1.0
    """Of clearing."""


class _Trading:
    """What one storage expects to earn in real time over the day being bid."""

    def __init__(self, context: Context, market: Market, storage: Storage, valuer: Valuer) -> None:
        day, site = market.clock.real_time_intervals(context.day), market.site
        self._states = valuer.price_states(context, day.start, day.end, context.forecast().mean)
        self._obligations = standing_obligations(context, site, storage, day)
        self._value = CommittedValue.of(
            storage, day.step_hours, self._states, 0.0, site.limits.price_range
        )
        self._free = self._opening_values(self._obligations)
        self._least_cost = _LEAST_COST_SHARE * np.abs(context.forecast().mean).mean()

    def displaced(self, cover_mwh: Floats) -> float:
        """By holding this charge at each day-ahead interval's edge, from the best opening."""
        if not cover_mwh.any():
            return 0.0
        obligations = self._obligations.copy()
        edges = np.linspace(0, len(cover_mwh) - 1, len(obligations) + 1)
        held_mwh = np.interp(edges, np.arange(len(cover_mwh)), cover_mwh)
        obligations[:, HELD_MWH] = np.minimum(held_mwh[:-1], held_mwh[1:])
        cost = (self._free - self._opening_values(obligations)).min()
        return float(max(cost, self._least_cost * cover_mwh.max()))

    def _opening_values(self, obligations: Floats) -> Floats:
        states, value = self._states, self._value
        values = value.solve(states.prices, states.transitions, obligations, value.closing(states))
        opening: Floats = values[0] @ states.opening
        return opening


def paying_bids(
    context: Context,
    market: Market,
    stress: StressLimit,
    valuers: Mapping[Storage, Valuer],
    offers: Sequence[Sale],
) -> list[Bid]:
    """``offers``, each run of them whole, halved, cut to what needs no cover, or left out."""
    runs, limits = list(_runs(offers)), market.site.limits
    if not runs:
        return []
    trading = {s.name: _Trading(context, market, s, valuer) for s, valuer in valuers.items()}
    # A run clears with the chance of its likeliest offer, and only then needs its cover.
    chances = [max(offer.chance for offer in run) for run in runs]
    gains = np.array([sum(offer.gain for offer in run) for run in runs]) / chances

    @cache
    def cost(shares: tuple[float, ...]) -> float:
        likely = [
            _within(bid, bid.curve.mw[-1] * offer.chance / chance)
            for run, share, chance in zip(runs, shares, chances, strict=True)
            for offer, bid in _part(run, share)
        ]
        covers_mwh = stress.cover_mwh(context, likely)
        return sum(each.displaced(covers_mwh[name]) for name, each in trading.items())

    def net(shares: tuple[float, ...]) -> float:
        return float(gains @ shares) - cost(shares)

    def best(first: tuple[float, ...], *others: tuple[float, ...]) -> tuple[float, ...]:
        """Cover never gains, so it need not be priced for shares that would lose even without."""
        for shares in others:
            if gains @ shares > net(first) and net(shares) > net(first):
                first = shares
        return first

    free_mwh = market.max_stress_loss / limits.stress_price
    free_shares = tuple(min(free_mwh / _most_mwh(run, limits.stress_hours), 1.0) for run in runs)
    shares = (1.0,) * len(runs)
    for n in np.argsort(gains).tolist():
        # Giving up half of it cannot save more than all the cover costs.
        if gains[n] / 2 < cost(shares):
            options = (1.0, 0.5, free_shares[n], 0.0)
            shares = best(*((*shares[:n], each, *shares[n + 1 :]) for each in options))
    if gains @ shares < 2 * cost(shares):
        # Neighbours share their cover, so it may pay to drop them all though not any one.
        shares = best(shares, free_shares, (0.0,) * len(runs))
    return [bid for run, share in zip(runs, shares, strict=True) for _, bid in _part(run, share)]


def _part(run: Sequence[Sale], share: float) -> Iterator[tuple[Sale, Bid]]:
    """So much of each period's MW, kept for the offers that gain most."""
    for _, same in groupby(run, lambda offer: offer.bid.start):
        offers = sorted(same, key=lambda offer: -offer.gain / offer.bid.curve.mw[-1])
        left_mw = share * sum(offer.bid.curve.mw[-1] for offer in offers)
        for offer in offers:
            if left_mw > _LEAST_MW:
                yield offer, _within(offer.bid, left_mw + _LEAST_MW)
            left_mw -= offer.bid.curve.mw[-1]


def _within(bid: Bid, mw: float) -> Bid:
    return bid._replace(curve=bid.curve.at_most(mw))


def _runs(offers: Sequence[Sale]) -> Iterator[list[Sale]]:
    """A resource's energy sales that follow one another, or its reserves in a few hours."""
    first = min((offer.bid.start for offer in offers), default=0)

    def group(offer: Sale) -> tuple[str, int]:
        is_energy = offer.bid.product == ENERGY
        return offer.bid.resource, -1 if is_energy else (
            offer.bid.start - first
        ) // _RESERVE_BLOCK_S

    for _, own in groupby(sorted(offers, key=lambda o: (group(o), o.bid.start)), group):
        run: list[Sale] = []
        for offer in own:
            if run and offer.bid.start > run[-1].bid.end:
                yield run
                run = []
            run.append(offer)
        yield run


def _most_mwh(run: Sequence[Sale], hours: float) -> float:
    """The most that it sells within so many hours."""
    sizes = [(b.start, b.curve.mw[-1] * (b.end - b.start) / 3600) for b, *_ in run]
    return max(
        sum(mwh for at, mwh in sizes if 0 <= at - start < hours * 3600) for start, _ in sizes
    )
