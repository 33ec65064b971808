"""The steps and checks of a live daemon's walk through trouble, in any market."""

import shutil
import tempfile
from collections import defaultdict
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
)

from daemon_support import order, put
from mock_markets import HOUR, MISHAPS
from support import BATTERY, write_site
from voltbid import format_utc
from voltbid.daemon.state.standing import StandingRecords
from voltbid.daemon.state.upkeep import back_up

ONE_DAY = timedelta(1)
STRATEGY = """
import voltbid
from voltbid import Curve
class Own(voltbid.Strategy):
    def bid(self, context):
        left, bids = context.availability(self.site.storage[0]), []
        for product, hours, price, mw in {offers}.get(context.gate.stage, ()):
            side = "sell" if mw > 0 else "buy"
            curve = Curve.from_blocks(**{{side: [(price, abs(mw) * {scale})]}})
            bids += [
                bid
                for bid in context.bids("BESS1", [curve] * len(context.periods), product)
                if self.market.clock.local(bid.start).hour in hours
                and left.at(context.intervals.position_of(bid.start)).discharge_mw
            ]
        return bids
"""
# The next thing that happens, a poll, or a stretch in which the daemon gets no turn.
WAITS = st.sampled_from(["next", "next", "next", 10, 10, 0, 3 * HOUR, 9 * HOUR])
TROUBLES = st.lists(st.sampled_from([None, *MISHAPS]), max_size=3) | st.just("all down")


HEADER = "interval_start_utc,interval_end_utc,auction,resource,product,mw,price\n"
# The share of a product's payment that is for each direction.
SIDES = {
    "energy": {},
    "fcr": {"up": 0.5, "down": 0.5},
    "afrr_up": {"up": 1},
    "rrs": {"up": 1},
    "regulation_down": {"down": 1},
}


def reach(mw):
    return round(min(*mw, 0, 0), 6), round(max(*mw, 0, 0), 6)


def metered_mw(instant):
    return {3: -8, 21: 6}.get(instant // HOUR % 24, 0)


class Trading(RuleBasedStateMachine):
    """A subclass has a market: its auctions' gates and results as hours of the day before."""

    def __init__(self, daemon_at, counts):
        super().__init__()
        self.root, self.counts = Path(tempfile.mkdtemp()), counts
        self.market, self.daemon = self.Market(), daemon_at(self.root / "out")
        self.market.now = self.market.local(self.FIRST_DAY - ONE_DAY, min(self.GATES.values())[0])
        self.market.now -= 1800
        self.days = [self.FIRST_DAY + n * ONE_DAY for n in range(3)]
        self.tables, self.awards, self.names = self.prices(), {}, {}
        self.outages, self.cancelled, self.wears = {}, [], [(0, 10)]
        self.waiting, self.delivered, self.copy = {}, {}, None
        self.wear, self.scale, self.places = 10, 1, {}

    def teardown(self):
        try:
            if hasattr(self.daemon, "fleet"):
                self.settle_everything()
        finally:
            self.daemon.stop()
            self.market.__exit__()
            shutil.rmtree(self.root)

    @initialize(approval=st.sampled_from([None, None, "send", "withhold"]))
    def start(self, approval):
        self.settings = {"approval": True, "if_unanswered": approval} if approval else {}
        self.write_site()
        self.daemon.watch(self.market.now, self.site)

    @rule(wait=WAITS, troubles=TROUBLES)
    def time_passes(self, wait, troubles):
        self.step(wait, troubles)

    @rule(
        wait=WAITS,
        troubles=TROUBLES,
        hours=st.sampled_from([(0, 48), (12, 24), (20, 9), (30, 12), (0, 2), (2, 7)]),
        left_mw=st.sampled_from([0, 0, 2]),
        by_file=st.booleans(),
    )
    def outage(self, wait, troubles, hours, left_mw, by_file):
        self.step(wait, troubles)
        start = self.market.now // HOUR * HOUR + hours[0] * HOUR
        name = f"o{len(self.outages) + len(self.cancelled)}"
        self.outages[name] = start, start + hours[1] * HOUR, left_mw
        if by_file:
            lines = (f"{key} = {value!r}\n" for key, value in self.outage_form(name).items())
            put(self.daemon.path / "site/inbox/outages/a.toml", "[[outage]]\n" + "".join(lines))
            self.daemon.poll(self.market.now)
        else:
            assert order(self.daemon, "outage", **self.outage_form(name))["state"] == "done"

    @rule(wait=WAITS, troubles=TROUBLES)
    def outage_is_cancelled(self, wait, troubles):
        self.step(wait, troubles)
        if self.outages:
            self.cancelled.append(self.outages.popitem()[0])
            order(self.daemon, "outage", id=self.cancelled[-1], cancel=True)

    @rule(wait=WAITS, troubles=TROUBLES, mw=st.sampled_from([0, 1, 3]), data=st.data())
    def override(self, wait, troubles, mw, data):
        self.step(wait, troubles)
        stage = data.draw(st.sampled_from(sorted(self.OFFERS)))
        product, hours, *_ = data.draw(st.sampled_from(self.OFFERS[stage]))
        day = self.today() + ONE_DAY * (stage != "real-time")
        start, end = (self.market.local(day, hour) for hour in (min(hours), max(hours) + 1))
        span = {"start": format_utc(start), "end": format_utc(end)}
        order(self.daemon, "override", **span, stage=stage, product=product, mw=mw)

    @rule(
        wait=WAITS,
        troubles=TROUBLES,
        kind=st.sampled_from(
            ["approve", "approve", "decline", "rebid", "pause", "resume", "resume"]
        ),
    )
    def other_order(self, wait, troubles, kind):
        self.step(wait, troubles)
        order(self.daemon, kind)

    @rule(
        wait=WAITS,
        troubles=TROUBLES,
        what=st.sampled_from(["wear", "strategy", "typo", "nothing"]),
        is_restarted=st.booleans(),
    )
    def edit(self, wait, troubles, what, is_restarted):
        self.step(wait, troubles)
        self.wear += 5 * (what == "wear")
        self.scale = 3 - self.scale if what == "strategy" else self.scale
        self.wears.append((self.market.now, self.wear))
        self.write_site(**{"typo": 1} if what == "typo" else {})
        if is_restarted:
            self.daemon.watch(self.market.now, self.site)
        else:
            self.daemon.tend(self.market.now)

    @rule(wait=WAITS, troubles=TROUBLES, error_s=st.sampled_from([-2 * HOUR, HOUR, 48 * HOUR]))
    def clock_steps_and_returns(self, wait, troubles, error_s):
        self.step(wait, troubles)
        # A backup cannot tell of bids for gates that, by the true clock, have yet to fall due.
        self.copy = None
        for now in (self.market.now + error_s, self.market.now):
            self.daemon.poll(now)

    @rule(wait=WAITS, troubles=TROUBLES)
    def backup_or_restore(self, wait, troubles):
        self.step(wait, troubles)
        if self.copy is None:
            self.copy = tempfile.mkdtemp(dir=self.root), list(self.wears)
            back_up(self.daemon.path, Path(self.copy[0]), self.market.now)
            return
        (self.daemon.path, self.wears), self.copy = (Path(self.copy[0]), self.copy[1]), None
        self.wears.append((self.market.now, self.wear))
        self.write_site()
        self.daemon.watch(self.market.now, self.site)
        self.standing_includes_all_that_the_market_holds()
        assert ("restored", "") in self.daemon.open_alerts()
        # The operator does as the alert says.
        for name in self.outages:
            order(self.daemon, "outage", **self.outage_form(name))
        for name in self.cancelled:
            order(self.daemon, "outage", id=name, cancel=True)
        for name, text in self.delivered.items():
            put(self.daemon.path / "site/inbox" / name, text)
        order(self.daemon, "resume")
        self.counts["restores"] += 1

    @rule(wait=WAITS, troubles=TROUBLES, chosen=st.integers(0, 2**16), data=st.data())
    def files_arrive(self, wait, troubles, chosen, data):
        """Some of those that are out, and perhaps an earlier one under a new name."""
        self.step(wait, troubles)
        self.deliver([name for n, name in enumerate(self.waiting) if not chosen >> n % 16 & 1])
        if self.delivered and data.draw(st.booleans()):
            name = data.draw(st.sampled_from(sorted(self.delivered)))
            has_rows = "BESS1" in self.delivered[name]
            again = name.replace("/", "/again ") if has_rows else name
            put(self.daemon.path / "site/inbox" / again, self.delivered[name])
        self.daemon.poll(self.market.now)

    @invariant()
    def standing_includes_all_that_the_market_holds(self):
        records, market = StandingRecords(self.daemon.fleet.services.store, "site"), self.market
        # A place that the market has emptied is compared too.
        known, self.places = {}, dict.fromkeys(self.places, ()) | market.held
        for (day, stage, product, start), points in self.places.items():
            if stage == "dispatch" and start + HOUR <= market.now:
                continue
            if (day, stage) not in known:
                known[day, stage] = defaultdict(list)
                standing = (
                    records.for_dispatch(day, market.now, HOUR)
                    if stage == "dispatch"
                    else records.of(stage, market.local(day, 12 * (stage == "ida3")))
                )
                for offer in standing:
                    known[day, stage][offer.bid.product, offer.bid.start].append(offer)
            offers = known[day, stage][product, start]
            if any(offer.state == "unknown" for offer in offers):
                continue
            # A place that is empty is one that may be, unless an accepted offer is alone in it.
            possible = [reach(offer.bid.curve.mw) for offer in offers]
            possible += [(0, 0)] * all(offer.state != "accepted" for offer in offers)
            assert reach([mw for _, mw in points]) in possible, (day, stage, product, start)
            self.counts["offers compared"] += 1

    @invariant()
    def nothing_stands_on_unavailable_mw_without_an_alert(self):
        for (day, stage, product, start), points in self.market.held.items():
            end = start + self.length_s(product)
            is_decided = not self.delivered.keys().isdisjoint(self.names.get((day, stage), ()))
            most_mw = max((abs(mw) for _, mw in points), default=0)
            span_mw = self.left_mw(max(start, self.market.now), end) * (1 + (product != "energy"))
            if end > self.market.now and most_mw > span_mw and not is_decided:
                assert ("stranded-bids", "BESS1") in self.daemon.open_alerts()
                self.counts["stranded offers"] += 1
                return

    @invariant()
    def each_settled_day_equals_an_independent_settlement(self):
        for day, profit in self.daemon.query("SELECT day, profit FROM settlements"):
            assert profit == pytest.approx(self.profit(date.fromisoformat(day)), abs=0.005)
        assert not self.daemon.alerts("job-failed") + self.daemon.alerts("storage")
        assert not self.daemon.alerts("bad-file")
        # A poll can fall on the very second of a gate, which leaves the strategy no time.
        assert all("deadline of 0 s" in text for text in self.daemon.alerts("fallback"))

    def settle_everything(self):
        """With every file in, only a doubt may keep a day open, and the alert's cure ends it."""
        self.step(self.market.local(self.days[-1], 27) - self.market.now, [])
        self.deliver([name for name in self.waiting if name.startswith("meter")])
        self.daemon.poll(self.market.now)
        self.each_settled_day_equals_an_independent_settlement()
        self.deliver(list(self.waiting))
        self.daemon.poll(self.market.now)
        for day in (d for d in self.days if ("unsettled", str(d)) in self.daemon.open_alerts()):
            doubts = "SELECT 1 FROM standing WHERE day = ? AND state != 'accepted'"
            assert self.daemon.query(doubts, str(day))
            self.counts["days closed by hand"] += 1
            for stage in self.GATES:
                name = f"site/inbox/awards/no more {stage} energy or reserves {day}.csv"
                put(self.daemon.path / name, HEADER)
        self.daemon.poll(self.market.now)
        self.each_settled_day_equals_an_independent_settlement()
        assert len(self.daemon.query("SELECT * FROM settlements")) == len(self.days)
        self.counts["days settled"] += len(self.days)

    def step(self, wait, troubles):
        market = self.market
        if wait == "next":
            # Just after each cycle falls due, each gate closes, and each result is out.
            hours = [
                h + d
                for gate, out in self.GATES.values()
                for h, d in ((gate, -0.45), (gate, -0.06), (out, 0.05))
            ]
            hours += [5.99, 17.99, 23.99]
            moments = (market.local(self.today() + n * ONE_DAY, h) for n in (0, 1) for h in hours)
            wait = min(moment for moment in moments if moment > market.now) - market.now
        market.now = min(market.now + max(wait, 0), market.local(self.days[-1], 27))
        self.publish()
        market.mishaps.clear()
        if len(troubles) == 1:
            self.daemon.poll(market.now)  # So that the trouble strikes what the rule does next.
        market.mishaps[:] = ["down"] * 99 if troubles == "all down" else troubles
        self.daemon.poll(market.now)
        self.counts["steps"] += 1

    def publish(self):
        """Clear each auction whose results are due, and read the meter of each day that is over."""
        market = self.market
        for day in self.days:
            for stage, (_, hour) in self.GATES.items():
                if (day, stage) not in self.awards and market.local(
                    day - ONE_DAY, hour
                ) <= market.now:
                    self.awards[day, stage] = sorted(self.clear(day, stage))
                    self.names[day, stage] = self.results(day, stage, self.awards[day, stage])
                    self.waiting |= self.names[day, stage]
            if market.local(day, 24) <= market.now and f"meter/{day}.csv" not in self.delivered:
                rows = (
                    f"{format_utc(t)},{format_utc(t + HOUR)},BESS1,{metered_mw(t)}\n"
                    for t in range(market.local(day), market.local(day, 24), HOUR)
                )
                header = "interval_start_utc,interval_end_utc,resource,mw\n"
                self.waiting[f"meter/{day}.csv"] = header + "".join(rows)

    def clear(self, day, stage):
        for (*key, product, start), points in self.market.held.items():
            if key == [day, stage] and any(mw for _, mw in points):
                price = self.price(stage, product, start)
                mw = round(float(np.interp(price + 1e-4, *zip(*points, strict=True))), 1)
                yield product, start, mw, points[0][0] if stage == "afrr" else price

    def deliver(self, names):
        for name in names:
            self.delivered[name] = self.waiting.pop(name)
            put(self.daemon.path / "site/inbox" / name, self.delivered[name])

    def profit(self, day):
        """Awards at their price, the rest at the real-time one, less wear and reserves not held."""
        end, total = self.market.local(day, 24), 0.0
        wear = [wear for since, wear in self.wears if since < end][-1]
        awards = [award for stage in self.GATES for award in self.awards[day, stage]]
        for at in range(self.market.local(day), end, 900):
            own = [a for a in awards if a[1] <= at < a[1] + self.length_s(a[0]) and a[2]]
            sold_mw = sum(mw for product, _, mw, _ in own if product == "energy")
            total += sum(mw * price for _, _, mw, price in own) - wear * max(metered_mw(at), 0)
            total += (metered_mw(at) - sold_mw) * self.price("real-time", "energy", at)
            for side in ("up", "down"):
                held = [(mw, price * SIDES[p][side]) for p, _, mw, price in own if side in SIDES[p]]
                if (needed_mw := sum(mw for mw, _ in held)) > (
                    left_mw := self.left_mw(at, at + 900)
                ):
                    total -= 2 * (1 - left_mw / needed_mw) * sum(mw * price for mw, price in held)
        return total / 4

    def left_mw(self, start, end):
        return min([np.inf, *(mw for a, b, mw in self.outages.values() if a < end and b > start)])

    def outage_form(self, name):
        start, end, left_mw = self.outages[name]
        times = {"start": format_utc(start), "end": format_utc(end)}
        return {"id": name, "resource": "BESS1", "power_mw": left_mw, **times}

    def today(self):
        return datetime.fromtimestamp(self.market.now, self.market.zone).date()

    def price(self, stage, product, start):
        table, column = self.PRICES[stage, product]
        return float(self.tables[table][column].asof(format_utc(start)))

    def write_site(self, **more):
        folder, delivery = self.root / "site", {"name": "http", "url": self.market.url}
        put(folder / "own.py", STRATEGY.format(offers=self.OFFERS, scale=self.scale))
        self.site = write_site(
            folder,
            {} if hasattr(self, "site") else self.tables,
            market=self.RULES,
            data={key: f"{key}.csv" for key in self.tables},
            storage=[BATTERY | {"wear_cost": self.wear, "initial_soc": 0.5}],
            strategy={"name": "own", "file": "own.py"},
            daemon={"mode": "live", "quiet_s": 0, "delivery": delivery, **self.settings},
            **more,
        )
