"""Values that no market or meter gives: placeholders, wild values, stuck feeds and wrong units.

A finding that is certain is a misread, and is refused unless it is silenced. Each threshold lies
beyond the worst of the real series that the tests read.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from voltbid.arrays import Flags, Floats, Ints
from voltbid.data.readers.reading import Reading
from voltbid.errors import InputError
from voltbid.intervals import DAY_S, HOUR_S, MINUTE_S, format_utc
from voltbid.tables.findings import CheckName, DataFinding

_NINES = [10**digits - less for digits in range(4, 11) for less in (1, 0.1, 0.01, 0.001)]
_EITHER_SIGN = [*_NINES, 32767, 32768, 65535, 77777, 88888, 99998, 100_000]
_NEGATIVE = [*_EITHER_SIGN, 999, 999.9, 999.99, 7777, 8888, 9998]
_PLACEHOLDERS = np.array([*_EITHER_SIGN, *(-each for each in _NEGATIVE)])
_PER_KWH_BELOW = 2.0
# What a reader finds of these kinds rests on the file's own words.
_CERTAIN = ("placeholder", "scale", "swapped", "identical", "location")
_SHORT_DAY_S = DAY_S - HOUR_S
_SET_SCALE = "Set scale = 1000 in its data entry (--scale) for prices per kWh, or 10 for cents."


class Part(NamedTuple):
    """Some rows of one column."""

    reading: Reading
    column: str
    rows: Flags

    def set_aside(self) -> Reading:
        """The reading without the part. A value that the part had replaced counts again."""
        reading = self.reading
        values = np.where(self.rows, np.nan, reading.columns[self.column])
        kept, earlier = [], {}
        for change in reading.trace.corrections:
            row = min(int(np.searchsorted(reading.starts, change.start)), len(values) - 1)
            if change.column == self.column and self.rows[row]:
                earlier[row] = change.old
            else:
                kept.append(change)
        values[[*earlier]] = [*earlier.values()]
        columns = {**reading.columns, self.column: values}
        if np.isnan(values).all():
            del columns[self.column]
        trace = replace(reading.trace, corrections=tuple(kept))
        return replace(reading, columns=columns, trace=trace)


class Misread(NamedTuple):
    finding: DataFinding
    part: Part | None = None
    """What is wrong, where the rest of the data can do without it."""


Found: TypeAlias = DataFinding | Misread


def misread(
    check: CheckName, place: str, problem: str, cure: str, is_certain: object = True
) -> Found:
    """A misread, or only a doubt."""
    finding = DataFinding(check, place, problem, cure)
    return Misread(finding) if is_certain else finding


def runs_of(flags: Flags) -> Ints:
    """The first row and the end of each run of ``flags``."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


class MisreadError(InputError):
    """The data holds what no market or meter gives."""

    misreads: tuple[Misread, ...] = ()


def doubts_among(found: Iterable[Found], silence: Collection[str]) -> list[DataFinding]:
    """The findings that are left to warn of. A misread that is not silenced is raised."""
    every = list(found)
    misreads = [f for f in every if isinstance(f, Misread) and f.finding.check not in silence]
    if misreads:
        checks = ", ".join(dict.fromkeys(f'"{each.finding.check}"' for each in misreads))
        lines = dict.fromkeys(str(each.finding) for each in misreads)
        insisting = (
            f"If the data is right as it stands, add {checks} to silence under [checks] "
            "(--silence for `voltbid prices`)."
        )
        error = MisreadError("\n".join([*lines, insisting]))
        error.misreads = tuple(misreads)
        raise error
    return [each for each in every if isinstance(each, DataFinding) and each.check not in silence]


class Expectation(NamedTuple):
    """What is ordinary for one kind of series."""

    stuck_s: float = np.inf
    """For how long one value may be repeated."""
    zeros_s: float = np.inf
    is_energy_price: bool = False
    low: float = -np.inf
    high: float = np.inf
    stated_range: str = "the other values"
    """What ``low`` and ``high`` lie far outside of."""
    ceiling: float = np.inf
    """A value this high is held there by a cap or a rating, not by a fault."""
    currency: str = ""
    """The market's, if it states one."""


ENERGY_PRICES = Expectation(_SHORT_DAY_S, _SHORT_DAY_S, is_energy_price=True, ceiling=1000)
RESERVE_PRICES = Expectation(3 * DAY_S, 7 * DAY_S)


def odd_values(reading: Reading, expected: Expectation) -> Iterator[Found]:
    """What the files' readers found, then at most one finding of each check for each column."""
    counts = Counter(finding.check for finding in reading.trace.findings)
    for finding in reading.trace.findings:
        if places := counts.pop(finding.check, 0):
            more = f" (and so in {places - 1:,} more places)" * (places > 1)
            check, place, problem, cure = finding
            yield misread(check, place, problem + more, cure, check in _CERTAIN)
    for key in sorted(reading.trace.idle_keys):
        problem = f"{key} is set for it, but changes nothing in how it is read"
        yield DataFinding("no-effect", reading.provenance.place, problem, "Remove the setting.")
    if changes := reading.trace.corrections:
        most = max(changes, key=lambda change: abs(change.new - change.old))
        count = f", the largest of {len(changes):,} changes by later files" * (len(changes) > 1)
        yield DataFinding(
            "correction",
            most.new_place,
            f"{most.new:g} replaces {most.old:g} from {most.old_place} as the {most.column} at "
            f"{format_utc(most.start)}{count}",
            "If this is no correction, remove the file that is wrong.",
        )
    for name, values in reading.columns.items():
        if (present := ~np.isnan(values)).any():
            yield from _Column(reading, name, present, expected).findings()


def like_placeholders(values: Floats, currency: str = "") -> Flags:
    """Which values are among those that programs write where they have none.

    Args:
        values: Prices or other values.
        currency: The market's, if the values are prices.
    """
    found = np.isin(values.clip(-1e12, 1e12).round(3), _PLACEHOLDERS.round(3))
    # Australia's dispatch clears at bids such as -999.99 and 9,999, far from its neighbours.
    return found & ((values < -1000) | (values > 25_000)) if currency == "AUD" else found


def is_finer_than_cents(prices: Floats) -> bool:
    """Markets quote a MWh to the cent, so a price per kWh shows by its further digits."""
    cents = 100 * prices[prices != 0]
    return bool(2 * np.count_nonzero(np.abs(cents - cents.round()) > 1e-3) > len(cents))


class _Column:
    def __init__(self, reading: Reading, name: str, present: Flags, expected: Expectation) -> None:
        self._reading, self._name, self._expected = reading, name, expected
        self._values = reading.columns[name][present]
        self._starts = reading.starts[present]
        self._rows = np.flatnonzero(present)
        self._elapsed_s = np.append(0, np.cumsum(reading.ends[present] - self._starts))

    def findings(self) -> Iterator[Found]:
        placeholders = self._placeholders()
        fault = "looks like a placeholder for a missing value"
        cure = "Leave such cells empty, or give the real values."
        yield from self._each("placeholder", placeholders, fault, cure)
        fault = f"is far outside {self._expected.stated_range}"
        cure = "Correct it, or check the file's unit and decimal mark."
        yield from self._each("out-of-range", self._wild() & ~placeholders, fault, cure)
        yield from self._stuck()
        if self._expected.is_energy_price:
            yield from self._repeated_days()
            yield from self._per_kwh(np.where(placeholders, 0, np.abs(self._values)))

    def _placeholders(self) -> Flags:
        """A real value that happens to be all nines lies near its neighbours, or between them."""
        values, currency = self._values, self._expected.currency or self._reading.trace.currency
        found: Flags = like_placeholders(values, currency)
        if not currency and self._expected.is_energy_price:
            is_dispatch_run = np.diff(self._elapsed_s) <= 5 * MINUTE_S
            found &= ~(is_dispatch_run & (np.abs(values + 1000) < 0.5))  # It may be Australia's.
        rows, others = np.flatnonzero(found), np.flatnonzero(~found)
        if rows.size and others.size:
            after = np.searchsorted(others, rows)
            beside = values[others[np.clip([after - 1, after], 0, len(others) - 1)]]
            steps = beside - values[rows]
            is_far = np.abs(steps).min(axis=0) > 0.4 * np.abs(values[rows])
            found[rows] = is_far & (steps.prod(axis=0) > 0)
        return found

    def _wild(self) -> Flags:
        values, expected = self._values, self._expected
        if np.isfinite(expected.high):
            return (values < expected.low) | (values > expected.high)
        sizes = np.abs(values)
        wild: Flags = sizes > max(1e5, 1000 * float(np.quantile(sizes, 0.9, method="lower")))
        return wild

    def _stuck(self) -> Iterator[Found]:
        values, expected = self._values, self._expected
        edges = np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan) != 0)
        levels, lasting_s = values[edges[:-1]], np.diff(self._elapsed_s[edges])
        # A few flat steps, or one, are a tariff or a made-up case.
        is_made_up = len(levels) < 12
        is_held = (levels == 0) | (levels >= expected.ceiling) | is_made_up
        cure = "If the feed had stopped, give the real values or leave the cells empty."
        kinds: dict[CheckName, Flags] = {
            "zeros": (levels == 0) & (lasting_s >= expected.zeros_s),
            "frozen": ~is_held & (lasting_s >= expected.stuck_s),
        }
        for check, flags in kinds.items():
            if (runs := np.flatnonzero(flags)).size:
                run = runs[lasting_s[runs].argmax()]
                which = "the last " * bool(run == len(levels) - 1)
                more = f" (the longest of {runs.size} such runs)" * (runs.size > 1)
                problem = (
                    f"{which}{lasting_s[run] / HOUR_S:,g} hours of {self._name}, from "
                    f"{self._time(edges[run])}, are exactly {levels[run]:zg}{more}"
                )
                found = self._misread(check, np.arange(*edges[run : run + 2]), problem, cure)
                # Zero is a placeholder too, but a market may clear there for a day or two.
                is_blank = check == "zeros" and expected.is_energy_price and not is_made_up
                yield found if is_blank and lasting_s[run] >= 3 * DAY_S else found.finding

    def _repeated_days(self) -> Iterator[DataFinding]:
        """Where every day is the same, somebody meant it."""
        values, starts = self._values, self._starts
        before = np.searchsorted(starts, starts - DAY_S)
        again = (starts[before] == starts - DAY_S) & (values[before] == values)
        if 2 * again.sum() > np.count_nonzero(starts >= starts[0] + DAY_S):
            return
        for first, end in self._day_long(again):
            if len(np.unique(values[first:end])) > 6:
                problem = (
                    f"the day from {self._time(first)} repeats the one before, value for value"
                )
                yield DataFinding("frozen", self._place(first), problem, "Download that day again.")
                return

    def _per_kwh(self, sizes: Floats) -> Iterator[Found]:
        """Real prices too stay near nothing for days, but they sink to it, and keep to the cent."""
        usual, lasting_s = float(np.quantile(sizes, 0.9)), self._elapsed_s[-1]
        is_fine = is_finer_than_cents(sizes)
        is_certain = 0 < usual < 1 and lasting_s >= (_SHORT_DAY_S if is_fine else 14 * DAY_S)
        if np.ptp(sizes) and (is_certain or (is_fine and sizes.max() < _PER_KWH_BELOW)):
            problem = f"nine prices in ten are within {usual:.3g} of 0, which is very low for a MWh"
            yield misread(
                "scale", self._place(int(sizes.argmax())), problem, _SET_SCALE, is_certain
            )
            return
        for first, end in self._day_long(sizes < usual / 30):
            own = sizes[first:end]
            cliff = np.append(sizes[max(first - 1, 0) : first], sizes[end : end + 1]).max(initial=0)
            if 200 * np.median(own) < cliff and is_finer_than_cents(own) and len({*own}) > 12:
                hours = (self._elapsed_s[end] - self._elapsed_s[first]) / HOUR_S
                problem = (
                    f"for {hours:,g} hours from {self._time(first)}, prices drop to about "
                    f"{np.median(own):.2g}, as if they were per kWh"
                )
                cure = "Give them per MWh. One data entry has one scale."
                yield self._misread("scale", np.arange(first, end), problem, cure)
                return

    def _day_long(self, flags: Flags) -> Ints:
        runs = runs_of(flags)
        return np.asarray(runs[np.diff(self._elapsed_s[runs]).ravel() >= _SHORT_DAY_S])

    def _each(self, check: CheckName, bad: Flags, fault: str, cure: str) -> Iterator[Misread]:
        if (rows := np.flatnonzero(bad)).size:
            first, last = rows[0], rows[-1]
            problem = f"{self._name} {self._values[first]:.10g} at {self._time(first)} {fault}"
            if rows.size > 1:
                problem += (
                    f" ({rows.size:,} such values; the last is {self._values[last]:.10g} in "
                    f"{self._place(last)})"
                )
            yield self._misread(check, rows, problem, cure)

    def _misread(self, check: CheckName, rows: Ints, problem: str, cure: str) -> Misread:
        wrong = np.zeros(len(self._reading.starts), dtype=bool)
        wrong[self._rows[rows]] = True
        finding = DataFinding(check, self._place(rows[0]), problem, cure)
        return Misread(finding, Part(self._reading, self._name, wrong))

    def _place(self, row: int) -> str:
        return self._reading.place_of(self._rows[row], self._name)

    def _time(self, row: int) -> str:
        return format_utc(int(self._starts[row]))
