"""Standing: what the market holds, or may hold, for each resource, product and period."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import date
from functools import lru_cache
from typing import Literal, NamedTuple, Self, TypeAlias

from voltbid.daemon.state import codec
from voltbid.daemon.state.cycles import Place
from voltbid.daemon.state.store import THIS_GATE, Records
from voltbid.market.bids import Bid, decode_bids
from voltbid.market.curve import Curve
from voltbid.market.stages import DAY_AHEAD, PLAN, REAL_TIME

OfferState: TypeAlias = Literal["accepted", "possible", "unknown"]
"""An offer is ``possible`` from when it is queued until its verdict. An ``unknown`` one stands for
whatever may have been bid without a record, and spans all that the resource could offer."""


class StandingOffer(NamedTuple):
    number: int
    """Rises in the order in which offers go out."""
    stage: str
    revision: int
    """0 for one that the daemon did not send."""
    state: OfferState
    bid: Bid


def trades(bid: Bid) -> bool:
    """A bid of 0 MW only withdraws what stood in its place."""
    return any(bid.curve.mw)


class Standing(tuple[StandingOffer, ...]):
    """Offers, oldest first. Several for one place mean that the market may hold any of them."""

    __slots__ = ()

    @classmethod
    def of(cls, offers: Iterable[StandingOffer], step_s: int = 1) -> Self:
        """An accepted offer replaces earlier ones of its resource, product and ``step_s``."""
        places: dict[object, list[StandingOffer]] = defaultdict(list)
        for offer in offers:
            place = places[offer.bid[:2], offer.bid.start // step_s]
            if offer.state == "accepted":
                place.clear()
            place.append(offer)
        return cls(sorted(offer for place in places.values() for offer in place))

    @property
    def trading(self) -> Self:
        return type(self)(offer for offer in self if trades(offer.bid))

    @property
    def is_certain(self) -> bool:
        in_doubt = {offer.bid[:3] for offer in self if offer.state != "accepted"}
        return not any(offer.bid[:3] in in_doubt for offer in self.trading)

    def after(self, taken: Collection[StandingOffer], lost: Collection[StandingOffer]) -> Self:
        """After a verdict: the market has ``taken`` some offers, and lacks those ``lost``."""
        kept = (offer for offer in self if offer not in lost)
        return self.of(o._replace(state="accepted") if o in taken else o for o in kept)

    def latest(self) -> tuple[Bid, ...]:
        """What the market holds if all that was sent has arrived."""
        known = {offer.bid[:3]: offer.bid for offer in self if offer.state != "unknown"}
        return tuple(sorted(known.values()))

    def widest(self) -> tuple[Bid, ...]:
        """For each place, one curve that spans every offer which may stand there."""
        bids: dict[object, Bid] = {}
        for *_, bid in self:
            other = bids.setdefault(bid[:3], bid)
            if other.curve != bid.curve:
                axes = zip(other.curve, bid.curve, strict=True)
                spans = ((min(*a, *b), max(*a, *b)) for a, b in axes)
                bids[bid[:3]] = bid._replace(curve=Curve(*spans))
        return tuple(sorted(bids.values()))

    def dropped(self, bids: Iterable[Bid], periods: Iterable[tuple[int, int]]) -> list[Bid]:
        """What trades in each of ``periods`` and would not in ``bids``, as a bid for the period."""
        kept, standing = {bid[:3] for bid in bids if trades(bid)}, self.trading.widest()
        laid_out = (
            bid._replace(start=start, end=end)
            for start, end in periods
            for bid in standing
            if bid.start < end and start < bid.end
        )
        return list({bid[:3]: bid for bid in laid_out if bid[:3] not in kept}.values())

    def describe(self) -> str:
        return " ".join(self._sentences()) or "Nothing stands."

    def _sentences(self) -> Iterator[str]:
        most_mw: dict[tuple[int, str], dict[str, float]] = defaultdict(dict)
        for _, _, revision, state, bid in self.trading:
            own = most_mw[revision, state]
            own[bid.sells] = max(own.get(bid.sells, 0.0), *map(abs, bid.curve.mw))
        for (revision, fate), own in most_mw.items():
            amounts = ", ".join(f"{mw:g} MW of {product}" for product, mw in own.items())
            if fate == "unknown":
                yield "Bids of which there is no record may stand."
            else:
                name = f"Revision {revision}" if revision else "What was found at the market"
                verb = "stands" if fate == "accepted" else "may stand"
                yield f"{name} {verb}, with up to {amounts}."


class StandingRecords(Records):
    def of(self, stage: str, period_start: int) -> Standing:
        """One gate's."""
        return Standing.of(self._offers(THIS_GATE, stage, period_start))

    def for_dispatch(self, day: date, since: int, step_s: int) -> Standing:
        """From ``since``, where a market keeps one offer for each ``step_s``, of whatever stage."""
        since -= since % step_s
        offers = self._offers(
            "site = ? AND day = ? AND (stage IN (?, ?) OR stage = ? AND period_start >= ?)",
            *(str(day), DAY_AHEAD, PLAN, REAL_TIME, since),
        )
        return Standing.of(
            (
                offer._replace(bid=offer.bid._replace(start=start, end=start + step_s))
                for offer in offers
                if (start := offer.bid.start - offer.bid.start % step_s) >= since
            ),
            step_s,
        )

    def sent_in(self, stage: str, period_start: int, revision: int) -> list[StandingOffer]:
        return self._offers(f"{THIS_GATE} AND revision = ?", stage, period_start, revision)

    def add(
        self, gate: Place, day: date, revision: int, state: OfferState, bids: Sequence[Bid]
    ) -> None:
        for bid in bids:
            self._run(
                "INSERT INTO standing VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)",
                *(*gate, str(day), revision, state, codec.to_json(bid)),
            )
        if state == "accepted":
            self.resolve(gate, (), ())

    def resolve(
        self, gate: Place, taken: Collection[StandingOffer], lost: Collection[StandingOffer]
    ) -> None:
        """Record a verdict, and forget the offers that it replaces."""
        before = Standing(self._offers(THIS_GATE, *gate))
        states = {offer.number: offer.state for offer in before.after(taken, lost)}
        self.mark(
            taken=[o for o in before if states.get(o.number, o.state) != o.state],
            lost=[o for o in before if o.number not in states],
        )

    def mark(self, taken: Iterable[StandingOffer], lost: Iterable[StandingOffer]) -> None:
        for offer in lost:
            self.remove("standing", id=offer.number)
        for offer in taken:
            self._update("standing", "site = ? AND id = ?", offer.number, state="accepted")

    def _offers(self, condition: str, *values: object) -> list[StandingOffer]:
        rows = self._run(
            f"SELECT id, stage, revision, state, bid FROM standing WHERE {condition} ORDER BY +id",
            *values,
        )
        return [StandingOffer._make((*row[:4], stored_bid(row["bid"]))) for row in rows]


@lru_cache(maxsize=8192)
def stored_bid(text: str) -> Bid:
    """Each poll reads the same ones again."""
    return decode_bids([json.loads(text)])[0]
