"""Two real-time settlements, in invented markets, against sums worked by hand."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from support import IDEAL, table, write_site
from voltbid import Desk, InputError, MarketRules, backtest

DAY = date(2024, 3, 7)
CODE = """
import voltbid
class Own(voltbid.Strategy):
    def day_ahead(self, context):
        return context.bids("BESS1", [4] + [0] * 23)

    def real_time(self, context):
        return context.bids("BESS1", [voltbid.Curve.from_blocks([(20, 12)], [(50, 12)])])
"""


def two_settlements(folder, soc=0.5, **interim):
    """Quarters at 60 and 10, whose five minutes are at 80, 30, 10 and then 30, 30, 100."""
    quarters, fives = np.full(96 * 3, 30.0), np.full(288 * 3, 30.0)
    quarters[96:98], fives[288:294] = (60, 10), (80, 30, 10, 30, 30, 100)
    files = {
        "day-ahead": table("2024-03-06", 60, price=np.full(72, 40.0)),
        "real-time": table("2024-03-06", 5, price=fives),
        "quarters": table("2024-03-06", 15, quarter=quarters),
    }
    stages = [
        {"name": "day-ahead", "gate": "10:00", "results": "13:30"},
        {"name": "quarter", "minutes": 15} | interim,
    ]
    path = write_site(
        folder,
        files,
        market={"name": "generic", "timezone": "UTC", "real_time_minutes": 5, "stages": stages},
        data={
            "day_ahead_prices": "day-ahead.csv",
            "real_time_prices": "real-time.csv",
            "intraday_prices": "quarters.csv",
        },
        storage=[IDEAL | {"initial_soc": soc}],
        strategy={"name": "own", "file": "own.py"},
    )
    path.with_name("own.py").write_text(CODE)
    return path


def cash(ledger):
    return [ledger[f"cash:{stage} energy"].sum() for stage in ("day-ahead", "quarter", "real-time")]


# From 4 MW sold for the hour, the quarters move to 12, -12, 0 and 0 MW.
QUARTERS = (8 * 60 - 16 * 10 - 4 * 30 - 4 * 30) / 4
FIVES = (0 * 80 - 12 * 30 - 24 * 10 + 12 * 30 + 12 * 30 + 24 * 100) / 12


def test_each_stage_pays_for_its_change_in_a_backtest_a_replay_and_a_real_day(cli, tmp_path):
    site = two_settlements(tmp_path)
    ledger = backtest(Desk.open(site), DAY, DAY).runs["own"].ledger
    assert ledger["dispatch_mw"].tolist()[:6] == [12, 0, -12, 0, 0, 12]
    assert cash(ledger) == pytest.approx([160, QUARTERS, FIVES])
    assert ledger["profit"].sum() == pytest.approx(160 + QUARTERS + FIVES)

    assert cli("daemon", site, "--replay", f"{DAY}..{DAY}", "--out", tmp_path / "s")[0] == 0
    assert cash(pd.read_csv(tmp_path / f"s/site/{DAY}/ledger.csv")) == pytest.approx(cash(ledger))

    awards, meter = tmp_path / "awards.csv", tmp_path / "meter.csv"
    awards.write_text(
        "interval_start_utc,interval_end_utc,resource,product,mw\n"
        f"{DAY}T00:00Z,{DAY}T01:00Z,BESS1,energy,4\n"
    )
    read = ledger.rename(columns={"dispatch_mw": "mw", "interim_mw:quarter": "quarter"})
    settle = ("settle", site, "--day", DAY, "--awards", awards, "--meter", meter, "--out", tmp_path)
    read[["interval_start_utc", "mw"]].to_csv(meter, index=False)
    assert "in a column quarter" in cli(*settle)[2]
    read[["interval_start_utc", "mw", "quarter"]].to_csv(meter, index=False)
    assert cli(*settle)[0] == 0
    assert cash(pd.read_csv(tmp_path / "ledger.csv")) == pytest.approx(cash(ledger))


def test_after_a_stage_that_dispatches_only_a_shortfall_meets_the_last_price(tmp_path):
    site = two_settlements(tmp_path, soc=0.02, dispatches=True)
    ledger = backtest(Desk.open(site), DAY, DAY).runs["own"].ledger
    assert ledger["dispatch_mw"].tolist()[:6] == pytest.approx([12, 12, 0, -12, -12, -12])
    assert cash(ledger) == pytest.approx([160, QUARTERS, -12 * 10 / 12])


def test_an_interim_price_is_known_only_when_its_interval_has_ended(tmp_path):
    desk = Desk.open(two_settlements(tmp_path))
    start = desk.market.clock.day_start(DAY)
    ends = [desk.history.as_of(start + s)["intraday:quarter"].end - start for s in (899, 900)]
    assert ends == [0, 900]


def test_a_stage_without_prices_or_with_several_curves_is_refused(tmp_path):
    with pytest.raises(InputError, match="other needs a column"):
        Desk.open(two_settlements(tmp_path, name="other"))
    with pytest.raises(ValueError, match="divide real_time_bid_minutes"):
        MarketRules(timezone="UTC", real_time_bid_minutes=15, stages=[{"name": "a", "minutes": 30}])
