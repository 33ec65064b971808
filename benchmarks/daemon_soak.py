"""Live days on a settable clock, against a mock operator, through every kind of trouble.

Each day has late, corrected, broken and duplicate files, bad readings, a rejection, a lost reply,
outages of both receivers and a forced outage. The daemon is a process of its own, and is killed
with SIGKILL: part way through its work, or just as the operator has taken a bid. The troubles are
seeded. Where exactly a kill lands depends on the machine.
"""

import argparse
import multiprocessing
import os
import random
import sqlite3
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import date
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import soak_world
from soak_world import DAY, HOUR, QUARTER, Gate, Operator, World, instant_of, local, put, table

# Under ERCOT's co-optimised rules. Thirty days take in the spring clock change.
FIRST_DAY = date(2026, 2, 25)
SITE = """
[market]
name = "ercot"
real_time_bid_minutes = 15
real_time_gate_minutes = 0
[data]
day_ahead_prices = "da"
real_time_prices = "rt"
[[storage]]
name = "BESS1"
power_mw = 50
energy_mwh = 100
charge_efficiency = 0.9
discharge_efficiency = 0.9
wear_cost = 10
[strategy]
name = "bands"
file = "bands.py"
[daemon]
mode = "live"
inbox = "inbox"
quiet_s = 0
delivery = {{ name = "http", url = "{url}/bids" }}
alerts = [{{ name = "webhook", url = "{url}/alerts" }}]
"""
# It needs no solver, whose import would be most of the time of each restart.
STRATEGY = """
from voltbid import Curve, Strategy

class Bands(Strategy):
    def day_ahead(self, context):
        usual = context.history["day_ahead"].values[-168:].mean()
        return context.bids("BESS1", [self.band(usual, 8, 10)] * context.intervals.size)

    def real_time(self, context):
        usual = context.history["real_time"].values[-96:].mean()
        worth = usual + 10 - context.soc_mwh(self.site.storage[0]) / 5
        return context.bids("BESS1", [self.band(worth, 7, 50)])

    def band(self, price, margin, mw):
        prices = [price + margin * n for n in (-2, -1, 1, 2)]
        return Curve(tuple(prices), (-mw, 0, 0, mw))
"""
NEWS = ("price-corrected", "resettled", "doubtful-data")
CONTEXT = multiprocessing.get_context("forkserver")


def serve(folder: Path, clock: Any, ticks: Connection) -> None:
    """The daemon, with its jobs run at each tick in place of its scheduler."""
    import logging

    from voltbid.daemon.fleet import open_fleet
    from voltbid.daemon.site_files import SiteFile

    logging.disable()
    file = SiteFile(folder / "site.toml")
    with open_fleet([file], folder / "out", lambda: clock.value) as fleet:
        while ticks.recv():
            runner = fleet.tend(file)
            for job in runner.jobs() if runner else ():
                job.run()
            ticks.send(True)


class Daemon:
    def __init__(self, folder: Path, clock: Any) -> None:
        self._folder, self._clock = folder, clock
        self.process: Any = None
        self.usual_s, self.kills = 0.05, 0

    def poll(self, kill_after_s: float | None = None) -> bool:
        """Whether it finished the poll. It is started if it is not running."""
        if self.process is None:
            self._ticks, theirs = CONTEXT.Pipe()
            self.process = CONTEXT.Process(target=serve, args=(self._folder, self._clock, theirs))
            self.process.start()
            theirs.close()
        started, kills = time.monotonic(), self.kills
        with suppress(EOFError, OSError):
            self._ticks.send(True)
            if self._ticks.poll(kill_after_s) and self._ticks.recv() and kills == self.kills:
                self.usual_s += 0.1 * (min(time.monotonic() - started, 1) - self.usual_s)
                return True
        if kill_after_s is None and kills == self.kills:
            sys.exit("The daemon died by itself.")
        return False

    def kill(self) -> None:
        if process := self.process:
            self.process, self.kills = None, self.kills + 1
            process.kill()
            process.join()

    def stop(self) -> None:
        self._ticks.send(False)
        self.process.join()
        self.process = None


class Soak:
    def __init__(self, folder: Path, days: int, kills: int, seed: int) -> None:
        self.folder, self.draw = folder, random.Random(seed)
        self.days = [FIRST_DAY + n * DAY for n in range(days)]
        self.start, self.end = local(FIRST_DAY - DAY, 9), local(self.days[-1] + DAY, 4)
        self.clock = CONTEXT.RawValue("d", self.start)
        self.operator = Operator(lambda: self.clock.value)
        self.world = World(folder, self.days, self.operator, seed)
        self.daemon = Daemon(folder, self.clock)
        put(folder / "site.toml", SITE.format(url=f"http://127.0.0.1:{self.operator.server_port}"))
        put(folder / "bands.py", STRATEGY)
        self.events: dict[int, list[Callable[[], object]]] = defaultdict(list)
        self.troubles = Counter[str]()
        self.expected: list[tuple[float, tuple[str, ...]]] = []
        """When a trouble began, and the kinds of alert that may tell of it."""
        self.polls: list[int] = []
        self.down_until = self.feed_down_until = 0
        self.spoilt: list[float] = []
        self.kills = self._plan_kills(kills)
        for day in self.days:
            self._plan_day(day)

    def run(self) -> None:
        world, readings = self.world, [(soak_world.stamp(self.start), self.world.soc_mwh)]
        for start in range(self.start, self.end, QUARTER):
            self.clock.value = start
            if start >= self.feed_down_until:
                world.publish_prices(start)
            for event in self.events.pop(start, ()):
                event()
            if self.spoilt:
                readings[1] = (readings[1][0], self.spoilt.pop())
            put(world.inbox / f"soc/{start}.csv", table("time_utc,soc_mwh", readings))
            self._poll(start + 10, self.kills.pop(start + 10, None))
            gate = ("real-time", start + QUARTER)
            for before_s in range(60, 0, -10):
                if gate not in self.operator.answered:
                    self._poll(gate[1] - before_s, self.kills.pop(gate[1] - before_s, None))
            readings = world.run_quarter(start)
        # A new start sends what waits without the pause between retries.
        self.down_until = 0
        for at in (self.end - 5, self.end - 4):
            self._poll(at, None)
            self.daemon.stop()

    def _poll(self, at: int, kill: str | None) -> None:
        daemon, self.clock.value = self.daemon, at
        if at < self.down_until or (kill and daemon.process is None):
            if kill:
                # Put off until the daemon runs again.
                later = next(t for t in range(at + QUARTER, 2**40, QUARTER) if t not in self.kills)
                self.kills[later] = kill
            if at < self.down_until:
                return
            kill = None
        self.operator.before_reply = daemon.kill if kill == "at the operator" else lambda: None
        after_s = self.draw.uniform(0, 1.5) * daemon.usual_s if kill == "at work" else None
        if daemon.poll(after_s):
            self.polls.append(at)
        if kill:
            daemon.kill()
            self.down_until = at + self.draw.choice([5, 5, 5, 25, 120, 1500])

    def _plan_kills(self, count: int) -> dict[int, str]:
        """By the poll that they strike. Some strike the day-ahead cycle."""
        quarters = range(self.start + HOUR, local(self.days[-1] + DAY), QUARTER)
        day_ahead = [local(day - DAY, 9.5) + 10 for day in self.days]
        polls = self.draw.sample(day_ahead, min(count // 10, len(day_ahead)))
        others = [at + s for at in quarters for s in (10, -60, -60) if at + s not in polls]
        while len(polls) < count:
            polls = [*dict.fromkeys([*polls, self.draw.choice(others)])]
        return {at: self.draw.choice(["at work", "at work", "at the operator"]) for at in polls}

    def _plan_day(self, day: date) -> None:
        draw, world, operator, midnight = self.draw, self.world, self.operator, local(day)

        def at(hour: float, name: str, act: Callable[[], object], *alerts: str) -> None:
            def event() -> None:
                act()
                self.troubles[name] += bool(name)
                self.expected += [(self.clock.value, alerts)] * bool(alerts)

            self.events[midnight + int(hour * 4) * QUARTER].append(event)

        def in_hours(low: float, high: float) -> int:
            return int(self.clock.value) + int(draw.uniform(low, high) * 4) * QUARTER

        def any_hour() -> float:
            return draw.uniform(0, 20)

        results, awards = [], world.inbox / "awards"
        at(-10.5, "", lambda: results.append(world.clear_day(day)))
        late_hours = draw.choice([0, 0, 3, 11])
        for name, hour in (("", -10.5 + late_hours), ("copy of ", 2)):
            send = partial(lambda path: put(path, results[0]), awards / f"{name}{day}.csv")
            at(hour, "duplicate files" if name else "late files" * bool(late_hours), send)
        meter = world.inbox / f"meter/{day}.csv"
        at(25, "broken files", lambda: put(meter, "interval_start_utc,mw\nsoon,1\n"), "bad-file")
        for hour, name in ((26.5, ""), (27, "duplicate files")):
            at(hour, name, lambda: put(meter, world.meter_text(day)))

        broken, hour = world.folder / f"rt/c-{day}.csv", any_hour()
        at(hour, "broken files", lambda: put(broken, "<html>Bad gateway\n"), "bad-file")
        at(hour + 2, "", broken.unlink)
        twice = world.folder / f"da/again-{day}.csv"
        at(1, "duplicate files", lambda: put(twice, twice.with_name(f"{day}.csv").read_text()))
        stall = lambda: setattr(self, "feed_down_until", in_hours(3.5, 4))  # noqa: E731
        at(hour := draw.uniform(0, 16), "late files", stall)
        at(hour + 2.5, "", lambda: None, "stale-prices")
        # Of this day once it is settled, or of one of the last three.
        wrong = midnight + draw.randrange(-3 * 96 * (day > FIRST_DAY), 92) * QUARTER
        change = draw.choice([0.01, -40, 900])
        correct = partial(world.correct_price, wrong, change, day.toordinal())
        at(27.5, "corrected prices", correct, "price-corrected")

        def spoil() -> None:
            self.spoilt.append(draw.choice([100.1, 0 if world.soc_mwh > 40 else -1]))

        def trip() -> None:
            world.out_until = in_hours(0.5, 4)
            span = (soak_world.stamp(int(t)) for t in (self.clock.value, world.out_until))
            text = '[[outage]]\nresource = "BESS1"\nforced = true\nstart = {}\nend = {}\n'
            put(world.inbox / f"outages/{day}.toml", text.format(*span))

        def go_down(path: str) -> None:
            operator.down_until[path] = in_hours(0.25, 1.5) + draw.choice([-35, 0, 300])

        at(any_hour(), "bad readings", spoil, "bad-reading")
        at(any_hour(), "forced outages", trip)
        for path in operator.down_until:
            # Now and then across the day-ahead gate.
            at(draw.choice([9.25, *(any_hour(),) * 5]), "receiver outages", partial(go_down, path))
        for mishap, name in (("reject", "rejections"), ("lose", "lost replies")):
            hour = draw.choice([9.5, *(any_hour(),) * 5])
            at(hour, name, partial(operator.mishaps.append, mishap))

    def query(self, sql: str) -> list[Any]:
        with closing(sqlite3.connect(self.folder / "out/voltbid.db")) as database:
            return database.execute(sql).fetchall()

    def gates(self) -> dict[Gate, bool]:
        """Whether the daemon ran through a poll between each falling due and closing."""
        quarters = range(self.start + QUARTER, self.end + 1, QUARTER)
        gates = [("day-ahead", local(day)) for day in self.days]
        gates += [("real-time", start) for start in quarters]
        polls, margins_s = set(self.polls), {"day-ahead": 1800, "real-time": 60}
        closings = {gate: soak_world.closing(gate) for gate in gates}
        return {
            gate: not polls.isdisjoint(range(at - margins_s[gate[0]], at))
            for gate, at in closings.items()
        }

    def _is_forgotten(self, gate: Gate, revisions: dict[int, str]) -> bool:
        place = f"stage = '{gate[0]}' AND period_start = {gate[1]} AND revision = {max(revisions)}"
        has_bids = revisions[max(revisions)].count("\n") > 1
        return has_bids and not self.query(
            f"SELECT 1 FROM standing WHERE site = 'site' AND {place}"
        )

    def failures(self) -> dict[str, list[Any]]:
        operator, arrivals = self.operator, self.operator.arrivals
        tried, keys = {gate for _, gate, *_ in arrivals}, defaultdict(set)
        for _, gate, revision, key in arrivals:
            keys[gate, revision].add(key)
        heard = {
            (a["kind"], a["subject"], instant_of(a["at"]), a["is_cleared"]) for a in operator.alerts
        }
        raised = self.query("SELECT kind, subject, raised_at, cleared_at FROM alerts")
        owed = [(kind, subject, at, False) for kind, subject, at, _ in raised]
        owed += [(k, subject, at, True) for k, subject, _, at in raised if at and k not in NEWS]
        self.expected += [(at, ("rejected-bid", "unconfirmed-bid")) for at in operator.rejected_at]
        self.expected += [
            (soak_world.closing(gate), ("undelivered-bid", "unconfirmed-bid", "missed-gate"))
            for gate in self.gates()
            if gate not in operator.answered and gate not in operator.accepted
        ]
        settled = dict(self.query("SELECT day, profit FROM settlements"))
        verdicts = self.query("SELECT key, state FROM deliveries WHERE channel = 'bids'")
        agreeing = {"accepted": 200, "rejected": 422}
        return {
            "open gates missed": [g for g, ran in self.gates().items() if ran and g not in tried],
            "bids sent after their gate": [a for a in arrivals if a[0] >= soak_world.closing(a[1])],
            "bids sent under two keys": [bid for bid, own in keys.items() if len(own) > 1]
            + [gate for gate, own in operator.accepted.items() if len({*own.values()}) < len(own)],
            "verdicts recorded wrongly": [
                key
                for key, state in verdicts
                if state in agreeing and operator.verdicts.get(key) != agreeing[state]
            ],
            "days without a plan": [
                day
                for day in self.days
                if "operating-plan.xml" not in operator.plans.get(str(day), ())
            ],
            "offers that the operator holds and Standing lacks": [
                gate
                for gate, own in operator.accepted.items()
                if own and self._is_forgotten(gate, own)
            ],
            "alerts that never arrived": [alert for alert in owed if alert not in heard],
            "troubles without an alert": [
                (at, kinds)
                for at, kinds in self.expected
                if not any(
                    k in kinds and a <= at + HOUR and (z or at) >= at for k, _, a, z in raised
                )
            ],
            "jobs that failed": [each for each in raised if each[0] in ("job-failed", "storage")],
            "days with another profit": [
                (day, settled.get(str(day)), self.world.profit(day))
                for day in self.days
                if not abs(settled.get(str(day), float("nan")) - self.world.profit(day)) < 0.005
            ],
        }


def report(soak: Soak) -> bool:
    gates, failures = soak.gates(), soak.failures()
    troubles = ", ".join(f"{count} {name}" for name, count in sorted(soak.troubles.items()) if name)
    print(f"{len(soak.days)} days: {soak.daemon.kills} kills, {troubles}.")
    print(f"{len(gates)} gates, {sum(gates.values())} of them open while the daemon ran.")
    for name, sql in (
        ("Cycles", "SELECT coalesce(strategy, status), count(*) FROM cycles GROUP BY 1"),
        ("Deliveries", "SELECT state, count FROM delivery_tallies"),
        ("Alerts", "SELECT kind, count(*) FROM alerts GROUP BY 1"),
    ):
        print(f"{name}:", ", ".join(f"{count} {what}" for what, count in soak.query(sql)))
    [(profit,)] = soak.query("SELECT total(profit) FROM settlements")
    print(f"Profit {profit:,.2f}; independently {sum(map(soak.world.profit, soak.days)):,.2f}.")
    for name, found in failures.items():
        print(f"{len(found)} {name}", *found[:5])
    return not any(failures.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for option, default in (("--days", 30), ("--kills", 200), ("--seed", 0)):
        parser.add_argument(option, type=int, default=default)
    parser.add_argument("--keep", type=Path, help="Work in this new folder, and leave it.")
    chosen = parser.parse_args()
    os.environ["no_proxy"] = "127.0.0.1"
    CONTEXT.set_forkserver_preload(["voltbid.daemon.fleet", "soak_world"])
    with tempfile.TemporaryDirectory() as scratch:
        soaked = Soak(chosen.keep or Path(scratch), chosen.days, chosen.kills, chosen.seed)
        try:
            soaked.run()
        finally:
            soaked.daemon.kill()
        sys.exit(not report(soaked))
