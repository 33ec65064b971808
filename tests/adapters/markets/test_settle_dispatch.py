"""``settle`` on a co-optimised day, with what the operator really dispatched."""

import pandas as pd
import pytest

from co_optimised_support import FIRST_DAY, FIVE_MINUTES, flat_files, write_co_optimised
from support import IDEAL, table
from voltbid.output import csv_bytes

AWARDS = """interval_start_utc,interval_end_utc,resource,product,mw
2025-12-05T06:00:00Z,2025-12-05T07:00:00Z,BESS1,rrs,20
"""


@pytest.fixture
def settle(cli, tmp_path):
    def settle(meter, dispatch=None, minutes=5):
        files = flat_files(FIRST_DAY, ahead={"rrs": 5})
        files["now"].loc["2025-12-05 06:00Z":"2025-12-05 06:10Z", "rrs"] = [12, 24, 0]
        files["real-time"].loc["2025-12-05 06:15Z":"2025-12-05 06:25Z", "price"] = [-90, -60, 0]
        market = FIVE_MINUTES | {"real_time_minutes": minutes}
        site = write_co_optimised(tmp_path, files, storage=[IDEAL], market=market)
        (tmp_path / "awards.csv").write_text(AWARDS)
        arguments = ["--day", FIRST_DAY, "--awards", tmp_path / "awards.csv", "--soc", 0.5]
        for name, columns in (("meter", meter), ("dispatch", dispatch)):
            if columns:
                padded = {key: mw + [0] * (288 - len(mw)) for key, mw in columns.items()}
                (tmp_path / name).write_bytes(csv_bytes(table("2025-12-05 06:00", 5, **padded)))
                arguments += [f"--{name}", tmp_path / name]
        code, _, errors = cli("settle", site, *arguments, "--out", tmp_path)
        return errors, None if code else pd.read_csv(tmp_path / "ledger.csv")

    return settle


@pytest.mark.parametrize("minutes", [5, 15])
@pytest.mark.parametrize("is_apart", [True, False])
def test_reserve_imbalance_and_set_point_deviation(settle, minutes, is_apart):
    meter = {"mw": [20, 20, 20, -15, 0, 0]}
    dispatch = {"set_point_mw": [0, 15, 15, 6, 6, 6], "rrs": [30, 0, 10]}
    errors, ledger = settle(*((meter, dispatch) if is_apart else (meter | dispatch, None)), minutes)
    assert "leaves out" not in errors
    sums = ledger.sum(numeric_only=True)
    assert sums["reserve_revenue"] == pytest.approx(20 * 5 + (30 * 12 / 3 - 20 * 12) / 4)
    # 7 MW above the band at a price of 30, then 8 MW below it at -50.
    assert sums["imbalance_cost"] == pytest.approx((7 * 30 + 8 * 50) / 4)
    assert sums["real_time_revenue"] == pytest.approx((20 * 30 + 5 * 50) / 4)
    assert sums["profit"] == pytest.approx(sums.filter(like="cash:").sum())


def test_without_the_data_it_says_what_is_left_out(settle):
    errors, ledger = settle({"mw": []})
    assert "leaves out reserve imbalance and set point deviation" in " ".join(errors.split())
    assert ledger["profit"].sum() == pytest.approx(100)


@pytest.mark.parametrize(
    ("dispatch", "message"),
    [
        ({"base_point": [1]}, "in a column set_point_mw"),
        ({"rrs": [0, -4]}, "line 3: rrs is not a number from 0 to 100"),
        ({"set_point_mw": [float("nan")]}, "line 2: set_point_mw is not a number"),
    ],
)
def test_a_wrong_dispatch_file_is_refused(settle, dispatch, message):
    errors, ledger = settle({"mw": []}, dispatch)
    assert ledger is None
    assert message in " ".join(errors.split())
