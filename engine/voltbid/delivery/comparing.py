"""Comparing what a service holds with what it should, and making one verdict of its answers."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

from voltbid.delivery.channel import Receipt, Submission
from voltbid.market.bids import Bid


class Entry(NamedTuple):
    """One of the things that a service holds, or should hold."""

    place: Hashable
    """Where it stands. An entry can be changed into any other of the same place."""
    terms: object
    """What must be equal for it to need no change."""
    body: Any
    """The service's own form of it."""


def changes(
    held: Iterable[Entry], wanted: Iterable[Entry]
) -> list[tuple[Entry | None, Entry | None]]:
    """Pairs of what is and what should be: first those to delete, then to patch, then to create.

    In that order the market never holds more places than before or after. A repeat finds none.

    Args:
        held: What the service lists.
        wanted: All that it should hold instead.
    """
    surplus, lacking = list(held), []
    for new in wanted:
        if same := next((old for old in surplus if old[:2] == new[:2]), None):
            surplus.remove(same)
        else:
            lacking.append(new)
    pairs: list[tuple[Entry | None, Entry | None]] = []
    for new in lacking:
        if old := next((each for each in surplus if each.place == new.place), None):
            surplus.remove(old)
        pairs.append((old, new))
    return [*((old, None) for old in surplus), *sorted(pairs, key=lambda pair: pair[0] is None)]


class Tally:
    """A market's verdicts on the parts of one submission, by the places that each part fills."""

    def __init__(self) -> None:
        self._taken: set[Hashable] = set()
        self._refused: dict[Hashable, str] = {}

    def note(self, places: Iterable[Hashable], refusal: str | None = None) -> None:
        """Record that the market took a part for these ``places``, or else its ``refusal``."""
        if refusal is None:
            self._taken.update(places)
        else:
            self._refused |= dict.fromkeys(places, refusal)

    def receipt(
        self, submission: Submission, place_of: Callable[[Bid], Hashable], detail: str = ""
    ) -> Receipt:
        """The verdict on all of ``submission``, with the reasons and then any ``detail``.

        ``place_of`` gives a bid's place. One that trades where no part was noted was never sent.
        """
        reasons, left_out, unclear = [*self._refused.values()], list[Bid](), list[Bid]()
        for bid in submission.bids:
            if (place := place_of(bid)) in self._refused:
                (unclear if place in self._taken else left_out).append(bid)
            elif place not in self._taken and any(bid.curve.mw):
                left_out.append(bid)
                reasons.append(f"The market's files hold no {bid.sells} of {bid.resource}.")
        text = " ".join(dict.fromkeys([*reasons, detail])).strip()
        if reasons and not self._taken:
            return Receipt("rejected", text)
        # What was refused may be no bid, such as an operating plan.
        return Receipt("accepted", text, left_out or [submission.stage] * bool(reasons), unclear)
