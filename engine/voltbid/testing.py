"""The conformance checks that every built-in strategy passes, for plugin authors.

def test_it_conforms():
    assert_conforms(synthetic_desk(strategy={"name": "my-strategy"}))
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from voltbid.backtesting import check_period
from voltbid.bidding.one_off import auction_cycle, real_time_cycle
from voltbid.bidding.strategy import Strategy
from voltbid.data.history import History
from voltbid.data.synthetic import synthetic_market
from voltbid.desk import Desk, site_entries
from voltbid.errors import InputError
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, Gate, days_between
from voltbid.plugins.blame import authors_error
from voltbid.simulation.loop import run_strategy

__all__ = ["assert_conforms", "synthetic_desk"]

_watches: list[tuple[set[Path], set[Path]]] = []


class Finding(NamedTuple):
    """The result of one conformance check."""

    check: str
    """The name of the check."""
    outcome: Literal["passed", "failed", "not run"]
    """A check is ``not run`` when the site's data does not allow it."""
    detail: str
    """What was checked, or what went wrong."""


class _NotRunError(Exception):
    """The site's data does not allow a check."""


def synthetic_desk(**tables: Any) -> Desk:
    """A battery in a synthetic ERCOT with both clock changes. ``tables`` replace the site's."""
    market = synthetic_market(date(2024, 1, 1), date(2024, 11, 5))
    battery = {"name": "BESS1", "power_mw": 50, "energy_mwh": 100, "wear_cost": 10}
    battery |= {"charge_efficiency": 0.9, "discharge_efficiency": 0.9, "initial_soc": 0.5}
    site = {"name": "Synthetic", "market": {"name": "ercot"}, "storage": [battery]} | tables
    return Desk.from_frames(
        site, day_ahead_prices=market["day-ahead"], real_time_prices=market["real-time"]
    )


def assert_conforms(
    desk: Desk, strategy: str | type[Strategy] | None = None, forecaster: str | None = None
) -> None:
    """Raise ``AssertionError`` if any conformance check fails, or cannot be run.

    Args:
        desk: A site and its data, such as ``synthetic_desk()``.
        strategy: A name or a class. By default, the site's.
        forecaster: A name. By default, the site's, or else the strategy's choice.
    """
    faults = [f for f in check_strategy(desk, strategy, forecaster) if f.outcome != "passed"]
    if faults:
        raise AssertionError("\n".join(f"{f.check} {f.outcome}: {f.detail}" for f in faults))


def check_strategy(
    desk: Desk, strategy: str | type[Strategy] | None = None, forecaster: str | None = None
) -> list[Finding]:
    """Run each conformance check on the last days of the data, and give a result for each.

    Args:
        desk: A site and its data, such as ``synthetic_desk()``.
        strategy: A name or a class. By default, the site's.
        forecaster: A name. By default, the site's, or else the strategy's choice.
    """
    subject = _Subject(desk, strategy, forecaster)
    checks: dict[str, Callable[[], str]] = {
        "valid curves": subject.valid_curves,
        "determinism": subject.determinism,
        "look-ahead": subject.look_ahead,
        "23-hour day": lambda: subject.clock_change(23),
        "25-hour day": lambda: subject.clock_change(25),
    }
    findings = []
    failed_at: dict[str, str] = {}
    for name, check in checks.items():
        try:
            findings.append(Finding(name, "passed", check()))
        except _NotRunError as reason:
            findings.append(Finding(name, "not run", str(reason)))
        except InputError:
            raise
        except Exception as error:
            detail = authors_error(error) or f"{type(error).__name__}: {error}"
            first = failed_at.setdefault(detail, name)
            findings.append(Finding(name, "failed", detail if first == name else f"as for {first}"))
    return findings


class _Subject:
    def __init__(
        self, desk: Desk, strategy: str | type[Strategy] | None, forecaster: str | None
    ) -> None:
        self._desk = desk
        self._names = strategy, forecaster
        self._bidder = desk.bidder(*self._names)
        self._clock = clock = desk.market.clock
        settled = (desk.history.first_prices, "real_time", *desk.history.names("output:"))
        self._day = clock.day_of(min(desk.history[name].end for name in settled)) - ONE_DAY
        gates = list(clock.real_time_gates(self._day))
        self._gates = [clock.auction_gate(name, self._day) for name in clock.auctions]
        self._gates.append(gates[3 * len(gates) // 4])

    def valid_curves(self) -> str:
        run_strategy(self._desk, self._bidder, self._day, self._day)
        return f"every gate of {self._day}"

    def determinism(self) -> str:
        """A bidder that has already run a day must agree with a new one."""
        for gate in self._gates:
            if self._bids(gate) != self._bids(gate, self._desk.history):
                raise AssertionError(
                    "the same gate gave different bids. Draw from context.random(), and keep "
                    "decisions in context.memory."
                )
        return "a used and a new instance bid the same"

    def look_ahead(self) -> str:
        entries = site_entries(self._desk.market)
        files = {
            f.resolve() for e in entries if self._desk.site.path.is_file() for f in e.source.files()
        }
        for gate in self._gates:
            with _watching(files) as opened:
                scrambled = self._bids(gate, _scrambled_after(self._desk.history, gate.at))
            if opened:
                raise AssertionError(f"it opened {min(opened)}. Read context.history instead.")
            if scrambled != self._bids(gate):
                raise AssertionError("bids changed with data that was published after their gate")
        return "bids ignore what is published after the gate"

    def clock_change(self, hours: int) -> str:
        first_day = self._clock.day_of(self._desk.history[self._desk.history.first_prices].start)
        for day in reversed(days_between(first_day, self._day)):
            intervals = self._clock.day_ahead_intervals(day)
            if intervals.size * intervals.step_hours == hours:
                try:
                    check_period(self._desk, day, day)
                    run_strategy(self._desk, self._bidder, day, day)
                except InputError as error:
                    raise _NotRunError(str(error)) from error
                return f"every gate of {day}"
        raise _NotRunError("the data holds no such day")

    def _bids(self, gate: Gate, history: History | None = None) -> tuple[Bid, ...]:
        """From the bidder in use or, given a history, from a new one on that history."""
        bidder, desk = self._bidder, self._desk
        if history is not None:
            bidder = Desk(desk.site, desk.market, history, desk.registry).bidder(*self._names)
        if not gate.is_real_time:
            return auction_cycle(bidder, history or desk.history, self._day, stage=gate.stage).bids
        soc_mwh = {s.name: s.min_soc_mwh + s.usable_mwh / 2 for s in desk.site.storage}
        return real_time_cycle(bidder, history or desk.history, gate.at, soc_mwh).bids


def _scrambled_after(history: History, now: int) -> History:
    random, changed = np.random.default_rng(0), {}
    for name in history.names():
        series = history[name]
        low, high = np.nanmin(series.values), np.nanmax(series.values)
        noise = random.uniform(low, high, len(series.values))
        is_later = series.known_at > now
        is_later[series.revisions[series.revisions[:, 0] > now, 1].astype(int)] = True
        changed[name] = series._replace(values=np.where(is_later, noise, series.values))
    return History(history.clock, changed).with_outages(history.as_of(now).outages)


@contextmanager
def _watching(files: set[Path]) -> Iterator[set[Path]]:
    """Collect which of ``files`` are opened."""
    _install_watch()
    _watches.append((files, set()))
    try:
        yield _watches[-1][1]
    finally:
        _watches.pop()


@cache
def _install_watch() -> None:
    def on_event(event: str, arguments: tuple[Any, ...]) -> None:
        if _watches and event == "open" and isinstance(arguments[0], str | Path):
            files, opened = _watches[-1]
            opened.update(files & {Path(arguments[0]).resolve()})

    sys.addaudithook(on_event)
