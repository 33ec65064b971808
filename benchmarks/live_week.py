"""A live week of a synthetic site against its market's mocks, over TLS and through trouble.

The daemon runs in a process of its own, on a fast clock. It is killed in the middle of requests,
replies are lost, items are refused, the service is down for two hours, and the battery goes out
between a bid and its gate. No file is moved by hand. At the end, what the mocks hold is set beside
Standing, and the settled profit beside one that is worked out here from the mocks' own awards.
"""

import argparse
import json
import logging
import multiprocessing
import random
import sqlite3
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from voltbid import Desk, format_utc
from voltbid.daemon.fleet import open_fleet
from voltbid.daemon.rehearsal import moments, post_readings, rehearsal
from voltbid.daemon.site_files import SiteFile
from voltbid.daemon.state.database import open_for_command
from voltbid.daemon.state.standing import StandingRecords
from voltbid.daemon.state.store import Store

DAY = timedelta(1)
# The clocks go forward in these weeks.
FIRST_DAYS = {
    "ercot": date(2026, 3, 7),
    "germany": date(2026, 3, 28),
    "nordpool": date(2026, 3, 28),
}
PROBES = np.array([-200, -20, 0.5, 2, 5, 10, 20, 30, 45, 70, 100, 150, 300, 1500]) + 0.0037
RESERVES = {"REGUP": "regulation_up", "REGDN": "regulation_down", "RRSPF": "rrs", "ECRS": "ecrs"}
RESERVES |= {"ONNS": "non_spin", "NEGPOS": "fcr", "POS": "afrr_up", "NEG": "afrr_down"}
STAGES = {"DA_1": "day-ahead", "IDA_1": "ida1", "IDA_2": "ida2", "IDA_3": "ida3"}


class InProcess:
    """A daemon that is polled by hand. A kill takes effect after the poll, as a restart."""

    def __init__(self, site: Path, out: Path, overrides: dict[str, Any]) -> None:
        self._arguments, self._stack = (site, out, overrides), ExitStack()
        self._fleet, self._is_killed, self.now = None, False, 0

    def poll(self, now: int, outage: str | None) -> bool:
        """Whether any bid still waits."""
        self.now, (site, out, overrides) = now, self._arguments
        if self._is_killed or not self._fleet:
            self.close()
            opened = open_fleet([SiteFile(site, overrides)], out, lambda: self.now, workers=1)
            self._fleet, self._is_killed = self._stack.enter_context(opened), False
            self._runner = self._fleet.open_site(self._fleet.sites[0])
        post_readings(self._fleet)
        if outage:
            self._runner.receive("outages", "outage.toml", outage.encode())
        for job in self._runner.jobs():
            job.run()
        return bool(self._runner.queue.waiting("bids"))

    def kill(self) -> None:
        self._is_killed = True

    def close(self) -> None:
        self._stack.close()


def serve(connection: Any, *arguments: Any) -> None:
    logging.disable(logging.WARNING)
    with closing(InProcess(*arguments)) as daemon, suppress(EOFError):
        while True:
            connection.send(daemon.poll(*connection.recv()))


class OwnProcess:
    """The same in a process that is really killed."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments, self._process = arguments, None

    def poll(self, now: int, outage: str | None) -> bool:
        if not self._process:
            context = multiprocessing.get_context("spawn")
            self._connection, far_end = context.Pipe()
            self._process = context.Process(target=serve, args=(far_end, *self._arguments))
            self._process.start()
            far_end.close()
        self._connection.send((now, outage))
        try:
            return self._connection.recv()
        except EOFError:
            self.close()
            return True

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        if self._process:
            self._connection.close()
            self._process.join()
        self._process = None


class Week:
    def __init__(self, market: str, folder: Path, days: int, seed: int = 0) -> None:
        self.name, self.folder, self.out, self.now = market, folder, folder / "out", 0
        self.days = [FIRST_DAYS[market] + n * DAY for n in range(days)]
        self.troubles, self.requests = Counter(), []
        self._random, self._down, self._calm = random.Random(seed), range(0), range(0)

    def run(self, daemon_class: type, overrides: dict[str, Any], kills: int) -> None:
        span = self.days[0] - 30 * DAY, self.days[-1] + 3 * DAY
        with rehearsal(self.name, self.folder, *span, lambda: self.now) as (site, self.mocks):
            self.site, self.desk = site, Desk.open(site, overrides)
            for mock in self.mocks.values():
                mock.mishap, mock.verdict_delay_s = self._mishap, 15
            with closing(daemon_class(site, self.out, overrides)) as self._daemon:
                self._kills = kills
                self._trade()

    def _trade(self) -> None:
        market = self.desk.market
        clock, last = market.clock, self.days[-1]
        gate, noon = clock.first_gate(last), clock.day_start(last) + 12 * 3600
        times = f'start = "{format_utc(noon)}"\nend = "{format_utc(noon + 8 * 3600)}"\n'
        outages = {gate.at - 900: f'[[outage]]\nresource = "BESS1"\n{times}'}
        # An offer that stood through the outage would cost a penalty, which is not worked out here.
        self._calm = range(gate.at - 900, gate.at)
        late = clock.results_time(self.days[len(self.days) // 2])
        self._down = range(late - 600, late + 6600)
        start, end = clock.first_gate(self.days[0]).at - 2400, clock.day_start(last + DAY) + 7200
        for moment in sorted({*moments(market, start, end), *outages, self._down.stop}):
            for self.now in (moment + s for s in (0, 10, 20, 30, 40, 50, 70, 700)):
                if not self._daemon.poll(self.now, outages.get(self.now)):
                    break

    def _mishap(self, request: Any) -> str | None:
        self.requests.append(request)
        is_change = b">create<" in request.body or request.path.endswith(("batch", "curveorders"))
        mishap = "down" if self.now in self._down else None
        if not mishap and (is_change or request.method == "PATCH"):
            rare = 12 if self.name == "ercot" else 0
            mishap = self._random.choice(["lost", "spoilt", "kill", None, *[None] * rare])
            # However the draws fall, each kind comes early.
            mishap = next((m for m in ("lost", "kill", "spoilt") if not self.troubles[m]), mishap)
        is_spent = mishap == "kill" and self.troubles["kill"] >= self._kills
        if is_spent or (mishap == "spoilt" and self.now in self._calm):
            mishap = "lost"
        self.troubles[mishap or "none"] += 1
        if mishap == "kill":
            self._daemon.kill()
        return "lost" if mishap == "kill" else mishap

    def held(self) -> Iterator[tuple[tuple[Any, ...], Any]]:
        """Each offer in the mocks: its stage, product and start, and its MW at ``PROBES``."""
        if ercot := self.mocks.get("ercot"):
            books = [("dispatch", ercot.held), *(("day-ahead", b) for b in ercot.at_gate.values())]
            for stage, book in books:
                for start, curve in (each for hours in book.values() for each in hours.items()):
                    yield from (((stage, p, start), mw) for p, mw in _ercot_offers(curve))
        for bid in self._capacity_bids():
            stage, product, start, _, price = self._block(bid)
            yield (stage, product, start), (price < PROBES) * bid["offeredQuantity"]["quantity"]
        for stage, order, starts in self._orders():
            for curve in order["curves"]:
                axes = ([p[axis] for p in curve["curvePoints"]] for axis in ("price", "volume"))
                yield (stage, "energy", starts[curve["contractId"]]), -np.interp(PROBES, *axes)

    def differences(self) -> tuple[int, list[Any]]:
        """How many places hold an offer, and those where Standing differs or is in doubt."""
        theirs, ours, wrong = defaultdict(float), defaultdict(float), []
        for place, mw in self.held():
            theirs[place] = theirs[place] + mw
        clock = self.desk.market.clock
        with closing(Store(open_for_command(self.out))) as store:
            records = StandingRecords(store, self.desk.site.name)
            for day in (self.days[0] - DAY, *self.days, self.days[-1] + DAY):
                gates = (clock.auction_gate(name, day) for name in clock.auctions)
                books = {g.stage: records.of(g.stage, g.intervals.start) for g in gates}
                if self.name == "ercot":
                    books["dispatch"] = records.for_dispatch(day, clock.day_start(day), 3600)
                for stage, standing in books.items():
                    wrong += [] if standing.is_certain else [(stage, day, "in doubt")]
                    for *_, bid in standing:
                        place = stage, bid.sells, bid.start
                        mw = np.array([*map(bid.curve.mw_at, PROBES)])
                        ours[place] = ours[place] + mw * ((PROBES > 0) | (bid.sells == "energy"))
        places = {*theirs, *ours}
        wrong += [p for p in places if np.abs(theirs[p] - ours[p]).max() > 0.051]
        return sum(np.any(theirs[place]) for place in places), wrong

    def awards(self) -> Iterator[tuple[str, int, int, float, float]]:
        """The product, start, end, MW and price of each, as the mocks cleared it."""
        for day in self.days if "ercot" in self.mocks else ():
            for _, tag, start, mw, price in self.mocks["ercot"].awards(day):
                yield RESERVES.get(tag, tag), start, start + 3600, mw, price
        for bid in self._capacity_bids():
            stage, product, start, end, price = self._block(bid)
            if won := self.mocks["regelleistung"].judged(bid).get("acceptedQuantity"):
                price = self._table("reserve_prices").at[start, "fcr"] if stage == "fcr" else price
                yield product, start, end, won["quantity"], price
        for _, order, starts in self._orders():
            for trade in self.mocks["nordpool"].trades(order)["trades"]:
                mw, start = trade["volume"], starts[trade["contractId"]]
                sold_mw = mw if trade["side"] == "Sell" else -mw
                if not np.isnan(mw):  # An auction that was cancelled has no price.
                    yield "energy", start, start + 900, sold_mw, trade["price"]

    def profit(self, day: date) -> float:
        """Awards at their prices, what real time made of them at its own, less wear."""
        files = (self.out / f"Synthetic%20{self.name}/{day}/meter").iterdir()
        meter = _by_instant(
            pd.concat(map(pd.read_csv, files)).drop_duplicates("interval_start_utc")
        )
        start, end = self.desk.market.clock.day_ahead_intervals(day).bounds
        meter, total = meter.loc[start : end - 1].fillna(0), 0.0
        key = "day_ahead_prices" if self.name == "germany" else "real_time_prices"
        paid = {"energy": self._table(key)["price"], **self._table("real_time_reserve_prices")}
        done = {name: meter.get("mw" if name == "energy" else name, 0) for name in paid}
        deviations = pd.DataFrame(done, meter.index, dtype=float)
        for product, first, beyond, mw, price in self.awards():
            if start <= first < end:
                total += mw * price * (beyond - first) / 3600
                if product in paid:
                    deviations.loc[first : beyond - 1, product] -= mw
        total += (
            sum((deviations[name] * paid[name].reindex(meter.index)).sum() for name in paid) / 4
        )
        return total - 10 * meter["mw"].clip(0).sum() / 4

    def query(self, sql: str) -> list[Any]:
        with closing(sqlite3.connect(self.out / "voltbid.db")) as database:
            return database.execute(sql).fetchall()

    def _table(self, key: str) -> pd.DataFrame:
        path = self.folder / f"{key}.csv"
        return _by_instant(pd.read_csv(path)) if path.exists() else pd.DataFrame()

    def _capacity_bids(self) -> list[Any]:
        mock = self.mocks.get("regelleistung")
        return [bid for bid in mock.bids.values() if bid["market"] == "CAPACITY"] if mock else []

    def _block(self, bid: Any) -> tuple[str, str, int, int, float]:
        direction, *hours = bid["productName"].split("_")
        midnight = datetime.fromisoformat(bid["deliveryDate"]).replace(tzinfo=ZoneInfo("CET"))
        start, end = (int((midnight + timedelta(hours=int(h))).timestamp()) for h in hours)
        stage, price = bid["productType"].lower(), bid["prices"][0]["amount"]
        price /= (end - start) / 3600 if stage == "fcr" else 1
        return stage, RESERVES[direction], start, end, price

    def _orders(self) -> Iterator[tuple[str, Any, dict[str, int]]]:
        mock = self.mocks.get("nordpool")
        for order in mock.orders.values() if mock else ():
            auction = mock.auction(order["auctionId"])
            starts = {
                each["id"]: int(datetime.fromisoformat(each["deliveryStart"]).timestamp())
                for each in auction["contracts"][0]["contracts"]
            }
            stage = next(s for code, s in STAGES.items() if f"_{code}-" in order["auctionId"])
            yield stage, order, starts


def _ercot_offers(curve: Any) -> Iterator[tuple[str, Any]]:
    if points := curve.findall("{*}CurveData"):
        axes = ([float(p.findtext(f"{{*}}{tag}")) for p in points] for tag in ("y1value", "xvalue"))
        yield "energy", np.interp(PROBES, *axes)
    for tag, product in RESERVES.items():
        for block in curve.iterfind(f"*[{{*}}{tag}]"):
            price, mw = (float(block.findtext(f"{{*}}{name}")) for name in (tag, "xvalue"))
            yield product, (price < PROBES) * mw


def _by_instant(table: pd.DataFrame) -> pd.DataFrame:
    starts = pd.to_datetime(table.pop("interval_start_utc"), utc=True)
    return table.set_index(starts.map(pd.Timestamp.timestamp).astype(int)).sort_index()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("markets", nargs="*", default=[*FIRST_DAYS])
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--kills", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="Work in this folder, and leave it.")
    chosen = parser.parse_args()
    for name in chosen.markets:
        with tempfile.TemporaryDirectory() as scratch:
            started, folder = time.monotonic(), (chosen.keep or Path(scratch)) / name
            week = Week(name, folder, chosen.days, chosen.seed)
            week.run(OwnProcess, {}, chosen.kills)
            settled = dict(week.query("SELECT day, profit FROM settlements"))
            gaps = [abs(settled.get(str(day), np.nan) - week.profit(day)) for day in week.days]
            places, wrong = week.differences()
            print(f"{name}: {time.monotonic() - started:.0f} s; requests {dict(week.troubles)}")
            print(f"  deliveries {dict(week.query('SELECT state, count FROM delivery_tallies'))}")
            print(f"  {places:,} places hold an offer, and {len(wrong)} differ: {wrong[:5]}")
            print(f"  {len(settled)} days settled at {sum(settled.values()):,.2f}; ", end="")
            print(f"the largest gap to the independent settlement is {np.max(gaps):.6f}")
            alerts = week.query("SELECT kind, count(*) FROM alerts GROUP BY kind")
            print(f"  alerts {json.dumps(dict(alerts))}", flush=True)
