"""The stretches that a feed was asked for in vain, and when to ask again."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

_FIRST_WAIT_S, _LONGEST_WAIT_S = 600, 6 * 3600


class Stretch(NamedTuple):
    """From one instant to another, in UTC seconds, within one market day."""

    start: int
    end: int


class Hole(NamedTuple):
    start: int
    end: int
    tries: int
    tried_at: int

    @property
    def due_at(self) -> int:
        """The second try comes at once, and each wait after it is twice the last."""
        wait_s = _FIRST_WAIT_S << max(self.tries - 2, 0)
        return self.tried_at + min(wait_s, _LONGEST_WAIT_S) * (self.tries > 1)


class Holes:
    def __init__(self, known: Iterable[Iterable[int]], now: int) -> None:
        self._now = now
        self.known = [Hole(*each) for each in known]

    def due(self, missing: Stretch) -> Iterator[Stretch]:
        """Its parts that may be asked for, apart, so that an old hole holds up nothing new."""
        inner = {t for hole in self.known for t in hole[:2] if missing.start < t < missing.end}
        for stretch in map(Stretch._make, pairwise(sorted({*missing, *inner}))):
            hole = self.over(stretch)
            if not (hole and hole.tried_at <= self._now < hole.due_at):
                yield stretch

    def over(self, stretch: Stretch) -> Hole | None:
        return next((h for h in self.known if h.start <= stretch.start < h.end), None)

    def note(self, asked: Stretch, left: Iterable[Stretch]) -> None:
        """Of what was ``asked`` for, these parts are ``left``."""
        tries = hole.tries + 1 if (hole := self.over(asked)) else 1
        self.known = [h for h in self.known if h.end <= asked.start or h.start >= asked.end]
        self.known += [Hole(*each, tries, self._now) for each in left if each.start < each.end]
