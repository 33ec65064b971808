"""What the engine remembers of a reading's files, to check it and to name its lines."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from voltbid.arrays import Ints
from voltbid.tables.findings import DataFinding
from voltbid.tables.text import name_words

PriceStage: TypeAlias = Literal["day-ahead", "real-time"]
_LINE_BITS = 32
_STATED: dict[PriceStage, re.Pattern[str]] = {
    "day-ahead": re.compile(
        r"DAM|DAY_AHEAD\w*|DAM \w+ LBMP|total_lmp_da|DA_LMP|DayAhead(Price\w+)?|SpotPrice[A-Z]{3}"
        r"|Day-ahead Price [(\[].*|day-ahead \d.*"
    ),
    "real-time": re.compile(
        r"RTM|RTPD|REAL_TIME\w*|(TWI|RTD) \w+ LBMP|total_lmp_rt|RT_LMP|ImbalancePrice[A-Z]{3}"
        r"|.*Imbalance Price [+-]? ?[(\[].*"
    ),
}
_HINTED: dict[PriceStage, re.Pattern[str]] = {
    "day-ahead": re.compile(r"\b(dam?|day ?ahead)\b"),
    "real-time": re.compile(r"\b(rtm?|real ?time|imbalance)\b"),
}


def stage_stated(text: str) -> PriceStage | Literal[""]:
    """The stage of a market run or a price that is spelt exactly as an operator spells it."""
    return next((stage for stage, pattern in _STATED.items() if pattern.fullmatch(text)), "")


def stage_hinted(text: str) -> PriceStage | Literal[""]:
    """The one stage that anybody's name for a file, a column or a row points to, if any."""
    stages = [stage for stage, pattern in _HINTED.items() if pattern.search(name_words(text))]
    return stages[0] if len(stages) == 1 else ""


class Correction(NamedTuple):
    """A value that a later file replaced."""

    start: int
    end: int
    column: str
    old: float
    new: float
    old_place: str
    """The file and line."""
    new_place: str


class Stamping(NamedTuple):
    """How rows were timed whose file gives one edge of each, so that another file can add to it."""

    at_end: bool
    step_s: int | None


@dataclass(frozen=True, slots=True)
class Origins:
    """The file and line of every value. A code holds an index of ``places``, and a line or 0."""

    places: tuple[str, ...]
    starts: Ints
    codes: Mapping[str, Ints]
    """By column."""

    @staticmethod
    def shifted(codes: Ints, places_before: int) -> Ints:
        return codes + (places_before << _LINE_BITS)

    def place_of(self, code: int) -> str:
        index, line = divmod(int(code), 1 << _LINE_BITS)
        return self.places[index] + f", line {line}" * bool(line)

    def place_at(self, instant: int, column: str) -> str:
        """Of the last row that starts no later than ``instant``."""
        row = max(int(np.searchsorted(self.starts, instant, "right")) - 1, 0)
        return self.place_of(self.codes[column][row])


@dataclass(frozen=True, slots=True)
class Trace:
    """Each text is empty where the files do not say."""

    auction: str = ""
    stage: PriceStage | Literal[""] = ""
    currency: str = ""
    stamping: Stamping | None = None
    idle_keys: frozenset[str] = field(default_factory=frozenset)
    """The keys of the data entry that changed nothing."""
    origins: Origins | None = None
    findings: tuple[DataFinding, ...] = ()
    corrections: tuple[Correction, ...] = ()
