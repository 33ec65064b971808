"""A live daemon through any mix of trouble, against a market that keeps what is not replaced.

For a long run, set VOLTBID_EXAMPLES, and give pytest -s to see the count of steps.
"""

import os
from collections import Counter
from datetime import date

import pytest
from hypothesis import Phase, settings
from hypothesis.stateful import (
    run_state_machine_as_test,
)

import germany_support as german
from daemon_walk import HEADER, ONE_DAY, Trading
from mock_markets import HOUR, MockErcot, MockGermany
from support import market_until
from voltbid import format_utc


class Texas(Trading):
    Market, FIRST_DAY, RULES = MockErcot, date(2026, 1, 15), {"name": "ercot"}
    GATES = {"day-ahead": (10, 13.5)}  # noqa: RUF012
    OFFERS = {  # noqa: RUF012
        "day-ahead": [
            ("energy", [2, 3], 40, -10),
            ("energy", [6, 17, 18, 19], 30, 10),
            ("rrs", [6, 10, 11], 1, 4),
            ("regulation_down", [14, 18], 3, 3),
        ],
        "real-time": [("energy", [0, 6, 10, 18], 50, 12), ("rrs", [6, 18], 2, 4)],
    }
    PRICES = {  # noqa: RUF012
        ("day-ahead", "energy"): ("day_ahead_prices", "price"),
        ("day-ahead", "rrs"): ("reserve_prices", "rrs"),
        ("day-ahead", "regulation_down"): ("reserve_prices", "regulation_down"),
        ("real-time", "energy"): ("real_time_prices", "price"),
    }

    def prices(self):
        tables = market_until(self.FIRST_DAY + 6 * ONE_DAY, days=9)
        base = tables["day-ahead"]["price"].abs().to_frame()
        reserves = (
            base.assign(rrs=base / 9, regulation_down=base / 11).drop(columns="price").round(2)
        )
        return {
            "day_ahead_prices": tables["day-ahead"],
            "real_time_prices": tables["real-time"],
            "reserve_prices": reserves,
        }

    def length_s(self, product):
        return HOUR

    def results(self, day, stage, awards):
        """Energy and reserves come apart, under names that say nothing, and list only what won."""
        sets = ["", ""]
        for product, start, mw, price in (award for award in awards if award[2]):
            times = format_utc(start), format_utc(start + HOUR)
            span = "<startTime>{}</startTime><endTime>{}</endTime>".format(*times)
            if product == "energy":
                body = f"<resource>BESS1</resource>{span}<awardedMWh>{mw}</awardedMWh>"
                sets[0] += f"<AwardedEnergyOffer>{body}</AwardedEnergyOffer>"
                continue
            kind, block = (
                ("RRSPF", "OnLineReserves") if product == "rrs" else ("Reg-Down", "RegDown")
            )
            won = f"<{block}><xvalue>{mw}</xvalue><price>{price}</price></{block}>"
            body = f"<resource>BESS1</resource><asType>{kind}</asType>"
            body += f"<awardedMW>{span}{won}</awardedMW>"
            sets[1] += f"<AwardedAS>{body}</AwardedAS>"
        return {
            f"awards/{day} {n}.xml": f"<AwardSet><tradingDate>{day}</tradingDate>{text}</AwardSet>"
            for n, text in enumerate(sets)
        }


class Germany(Trading):
    Market, FIRST_DAY = MockGermany, german.DAY
    RULES = {"name": "germany", "fcr_power_per_mw": 1, "afrr_power_per_mw": 1}  # noqa: RUF012
    GATES = {  # noqa: RUF012
        "fcr": (8, 8.5),
        "afrr": (9, 9.5),
        "day-ahead": (12, 12.92),
        "ida1": (15, 15.34),
        "ida2": (22, 22.34),
        "ida3": (34, 34.34),
    }
    OFFERS = {  # noqa: RUF012
        "fcr": [("fcr", list(range(16)), 3, 3)],
        "afrr": [("afrr_up", list(range(8, 24)), 5, 3)],
        "day-ahead": [("energy", [3], 200, -3), ("energy", [19], 50, 3)],
        "ida1": [("energy", [22], 60, 3)],
    }
    PRICES = {  # noqa: RUF012
        ("fcr", "fcr"): ("reserve_prices", "fcr"),
        ("afrr", "afrr_up"): ("reserve_prices", "afrr_up_marginal"),
        ("day-ahead", "energy"): ("day_ahead_prices", "price"),
        ("ida1", "energy"): ("intraday_prices", "ida1"),
        ("real-time", "energy"): ("day_ahead_prices", "price"),
    }

    def prices(self):
        tables = german.german_prices(self.FIRST_DAY + 6 * ONE_DAY, days=9)
        return {
            key: tables[key] for key in ("day_ahead_prices", "reserve_prices", "intraday_prices")
        }

    def length_s(self, product):
        return 900 if product == "energy" else 4 * HOUR

    def results(self, day, stage, awards):
        """Capacity has a row for each bid, over two pages. Energy has its trades alone."""
        rows = [
            f"{format_utc(t)},{format_utc(t + self.length_s(p))},{stage},BESS1,{p},{mw},{price}\n"
            for p, t, mw, price in awards
            if mw or p != "energy"
        ]
        pages = [rows[:2], rows[2:]] if stage in ("fcr", "afrr") and len(rows) > 3 else [rows]
        return {f"awards/{stage} {day} {n}.csv": HEADER + "".join(p) for n, p in enumerate(pages)}


@pytest.mark.parametrize("machine", [Texas, Germany])
def test_standing_and_the_books_hold_through_any_trouble(daemon, machine):
    counts, examples = Counter(), int(os.environ.get("VOLTBID_EXAMPLES", "3"))
    chosen = settings(max_examples=examples, stateful_step_count=30, phases=[Phase.generate])
    run_state_machine_as_test(lambda: machine(type(daemon), counts), settings=chosen)
    print(machine.__name__, dict(counts))
    assert counts["days settled"]


@pytest.mark.parametrize("machine", [Texas, Germany])
def test_the_checks_have_something_to_find(daemon, machine):
    """A few drawn runs may never strand an offer, so this one does."""
    walk = machine(type(daemon), counts := Counter())
    try:
        walk.start(approval=None)
        walk.time_passes("next", [])
        for troubles, hours in (("all down", (12, 24)), (["part"] * 9, (0, 48))):
            walk.outage(10, troubles, hours, left_mw=0, by_file=False)
            walk.standing_includes_all_that_the_market_holds()
            walk.nothing_stands_on_unavailable_mw_without_an_alert()
        walk.other_order(10, [], "rebid")
        walk.standing_includes_all_that_the_market_holds()
    finally:
        walk.teardown()
    assert counts["offers compared"]
    assert counts["stranded offers"]
