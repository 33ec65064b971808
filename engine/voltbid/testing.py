"""The conformance checks that every built-in strategy and forecaster passes, for plugin authors.

def test_it_conforms():
    assert_conforms(synthetic_desk(strategy={"name": "my-strategy"}))
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from functools import cache, cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from voltbid.backtesting import check_period
from voltbid.bidding.forecast import Forecaster, ForecastIssuer
from voltbid.bidding.position import Position
from voltbid.bidding.strategy import Strategy
from voltbid.data.history import History
from voltbid.data.synthetic import synthetic_market
from voltbid.desk import Desk, site_entries
from voltbid.errors import InputError
from voltbid.market.awards import Award, Awards
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, Gate, days_between
from voltbid.market.stages import BANDS
from voltbid.plugins.blame import authors_error
from voltbid.simulation.loop import run_strategy

__all__ = ["assert_conforms", "assert_forecaster_conforms", "synthetic_desk"]

_ENERGY = ("day_ahead", "real_time", "spread")
_watches: list[tuple[set[Path], set[Path]]] = []


class Finding(NamedTuple):
    check: str
    outcome: Literal["passed", "failed", "not run"]
    detail: str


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
    desk: Desk,
    strategy: str | type[Strategy] | None = None,
    forecaster: str | type[Forecaster] | None = None,
) -> None:
    """Raise ``AssertionError`` if any conformance check fails, or cannot be run.

    Args:
        desk: A site and its data, such as ``synthetic_desk()``.
        strategy: A name or a class. By default, the site's.
        forecaster: A name or a class. By default, the site's, or else the strategy's choice.
    """
    _assert_passed(StrategyChecks(desk, strategy, forecaster).findings())


def assert_forecaster_conforms(
    desk: Desk, forecaster: str | type[Forecaster] | None = None
) -> None:
    """Like ``assert_conforms``, but for a forecaster alone.

    Args:
        desk: A site and its data, such as ``synthetic_desk()``.
        forecaster: A name or a class. By default, the one that the site's bids use.
    """
    _assert_passed(ForecasterChecks(desk, forecaster).findings())


def _assert_passed(findings: list[Finding]) -> None:
    if faults := [f for f in findings if f.outcome != "passed"]:
        raise AssertionError("\n".join(f"{f.check} {f.outcome}: {f.detail}" for f in faults))


class _Checks:
    """What every plugin must do on the data's last days. A subclass says how it is asked."""

    validity: ClassVar[str]
    answers: ClassVar[str]
    how_to_repeat: ClassVar[str]

    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._clock = clock = desk.market.clock
        settled = (desk.history.first_prices, "real_time", *desk.history.names("output:"))
        self._day = clock.day_of(min(desk.history[name].end for name in settled)) - ONE_DAY
        gates = list(clock.real_time_gates(self._day))
        self._gates = [clock.auction_gate(name, self._day) for name in clock.auctions]
        self._gates.append(gates[3 * len(gates) // 4])

    def run(self, day: date) -> None:
        """Take the plugin in use through every gate of a day."""
        raise NotImplementedError

    def answer(self, gate: Gate, anew: Desk | None = None) -> object:
        """From the plugin in use or, given another desk, from a new one on that desk."""
        raise NotImplementedError

    def findings(self) -> list[Finding]:
        checks: dict[str, Callable[[], str]] = {
            self.validity: self._valid,
            "determinism": self._determinism,
            "look-ahead": self._look_ahead,
            "23-hour day": lambda: self._clock_change(23),
            "25-hour day": lambda: self._clock_change(25),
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
                shown = detail if first == name else f"as for {first}"
                findings.append(Finding(name, "failed", shown))
        return findings

    def _valid(self) -> str:
        self.run(self._day)
        return f"every gate of {self._day}"

    @cached_property
    def _trial(self) -> tuple[list[tuple[Gate, object]], set[Path]]:
        """The used plugin's answers that a new one on a scrambled future does not give.

        Where there are none, it is deterministic too. With them come the data files that it opened.
        """
        entries = site_entries(self._desk.market) if self._desk.site.path.is_file() else []
        files, unlike = {file.resolve() for e in entries for file in e.source.files()}, []
        with _watching(files) as opened:
            for gate in self._gates:
                desk = self._desk_on(_scrambled_after(self._desk.history, gate.at))
                if (used := self.answer(gate)) != self.answer(gate, desk):
                    unlike.append((gate, used))
        return unlike, opened

    def _determinism(self) -> str:
        """A plugin that has already run a day must agree with a new one."""
        for gate, used in self._trial[0]:
            if used != self.answer(gate, self._desk_on(self._desk.history)):
                raise AssertionError(
                    f"the same gate gave different {self.answers}. {self.how_to_repeat}"
                )
        return f"a used and a new instance give the same {self.answers}"

    def _look_ahead(self) -> str:
        unlike, opened = self._trial
        if opened:
            raise AssertionError(f"it opened {min(opened)}. Read the history instead.")
        if unlike:
            raise AssertionError(f"{self.answers} changed with data published after their gate")
        return f"{self.answers} ignore what is published after the gate"

    def _clock_change(self, hours: int) -> str:
        first_day = self._clock.day_of(self._desk.history[self._desk.history.first_prices].start)
        for day in reversed(days_between(first_day, self._day)):
            intervals = self._clock.day_ahead_intervals(day)
            if intervals.size * intervals.step_hours == hours:
                try:
                    check_period(self._desk, day, day)
                    self.run(day)
                except InputError as error:
                    raise _NotRunError(str(error)) from error
                return f"every gate of {day}"
        raise _NotRunError("the data holds no such day")

    def _desk_on(self, history: History) -> Desk:
        return Desk(self._desk.site, self._desk.market, history, self._desk.registry)


class StrategyChecks(_Checks):
    validity, answers = "valid curves", "bids"
    how_to_repeat = "Draw from context.random(), and keep decisions in context.memory."

    def __init__(
        self,
        desk: Desk,
        strategy: str | type[Strategy] | None,
        forecaster: str | type[Forecaster] | None,
    ) -> None:
        super().__init__(desk)
        self._names = strategy, forecaster
        self._bidder, self._won = desk.bidder(*self._names), list[Award]()

    def run(self, day: date) -> None:
        run = run_strategy(self._desk, self._bidder, day, day)
        self._won = run.awards(self._desk) if day == self._day else self._won

    def answer(self, gate: Gate, anew: Desk | None = None) -> tuple[Bid, ...]:
        """From half charge, and with what the day's run had won by then."""
        bidder, desk = anew.bidder(*self._names) if anew else self._bidder, anew or self._desk
        clock, day = self._clock, self._day
        half_mwh = {s.name: s.min_soc_mwh + s.usable_mwh / 2 for s in desk.site.storage}
        position = Position.opening(desk.site, gate.intervals.start, half_mwh)
        if won := [each for each in self._won if clock.results_time(day, each.auction) <= gate.at]:
            position.awards[day] = Awards.of(day, clock.award_intervals(day), won)
        if gate.is_real_time and clock.rules.bands:
            bidder.fix_bands(clock.auction_gate(BANDS, day), desk.history, position)
        return bidder.cycle(gate, desk.history, position).bids


class ForecasterChecks(_Checks):
    validity, answers = "valid forecasts", "forecasts"
    how_to_repeat = "Draw from self.random(day, target), and use attributes only as caches."

    def __init__(self, desk: Desk, forecaster: str | type[Forecaster] | None) -> None:
        super().__init__(desk)
        self._name = forecaster
        self._used = desk.issuer(forecaster)
        names = desk.history.names()
        self._targets = [n for n in names if n in _ENERGY or n.startswith("reserve:")]

    def run(self, day: date) -> None:
        at = self._clock.day_ahead_gate(day).at
        issued = [self._used.latest(self._desk.history.as_of(at), day, t) for t in self._targets]
        if all(each.fallback for each in issued):
            raise AssertionError(issued[0].fallback)

    def answer(self, gate: Gate, anew: Desk | None = None) -> list[bytes]:
        plugin = anew.issuer(self._name) if anew else self._used
        # A new issuer, which has kept no forecast, asks the forecaster again.
        issuer = ForecastIssuer(plugin.name, plugin.forecaster, plugin.fallback, 1)
        history = (anew or self._desk).history.as_of(gate.at)
        forecasts = [issuer.latest(history, self._day, each).forecast for each in self._targets]
        views = filter(None, (issuer.view(history, self._day, each) for each in self._targets))
        arrays = [np.vstack([f.mean, f.quantiles, f.scenarios]) for f in forecasts]
        arrays += [each for view in views for each in view[1:] if each is not None]
        return [each.tobytes() for each in arrays]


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
