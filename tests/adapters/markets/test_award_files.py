import numpy as np
import pytest

from support import BATTERY, PLAIN_DAY, registry_with, write_site
from voltbid import InputError, Market
from voltbid.desk import open_market
from voltbid.site.file import read_site

HEADER = "interval_start_utc,interval_end_utc,resource,product,mw,price"
HOUR = "2024-03-07T08:00:00Z,2024-03-07T09:00:00Z"


class Elsewhere(Market):
    defaults = {"timezone": "America/Chicago"}  # noqa: RUF012


def read(folder, *rows, name="ercot"):
    storage = [BATTERY, BATTERY | {"name": "=2+2"}]
    site = read_site(write_site(folder, {}, market={"name": name}, storage=storage))
    market = open_market(site, registry_with(markets={"elsewhere": Elsewhere}))
    (folder / "awards.csv").write_text("\n".join([HEADER, *rows]))
    return market.read_awards(folder / "awards.csv", PLAIN_DAY)


@pytest.mark.parametrize("name", ["ercot", "elsewhere"])
def test_every_market_reads_our_award_table(tmp_path, name):
    awards = read(
        tmp_path,
        f"{HOUR},BESS1,energy,-12.5,21.5",
        "2024-03-08T04:00:00Z,2024-03-08T06:00:00Z,'=2+2,energy,50,",
        name=name,
    )
    assert awards.mw_of("BESS1").tolist() == [0, 0, -12.5] + [0] * 21
    assert awards.mw_of("=2+2").tolist() == [0] * 22 + [50, 50]
    prices = awards.prices_of("energy", lambda product, intervals: np.full(intervals.size, 7.0))
    assert prices.tolist() == [7, 7, 21.5] + [7] * 21


def test_a_table_without_rows_awards_nothing(tmp_path):
    assert read(tmp_path).mw == {}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (f"{HOUR},BESS2,energy,1,", "no resource 'BESS2'.*BESS1"),
        (f"{HOUR},BESS1,regulation-up,1,", "Did you mean 'regulation_up'"),
        (f"{HOUR},BESS1,energy,1,", "already has.*line 2"),
        (f"{HOUR},'=2+2,energy,50.1,", "beyond what =2.2 can give .-50 to 50 MW"),
        (f"{HOUR},BESS1,rrs,-1,", "0 to 100 MW"),
        (f"{HOUR},'=2+2,energy,1,31", "priced at 31 here, and at 30"),
        (f"{HOUR},'=2+2,energy,lots,", "'lots'"),
        (f"{HOUR},'=2+2,energy,,", "number"),
        ("2024-03-07T05:00:00Z,2024-03-07T06:00:00Z,BESS1,energy,1,", "for 2024-03-06, not"),
        ("2024-03-08T05:00:00Z,2024-03-08T07:00:00Z,BESS1,energy,1,", "for 2024-03-08, not"),
        ("2024-03-07T10:00:00Z,2024-03-07T10:15:00Z,BESS1,energy,1,", "day_ahead_minutes"),
        ("2024-03-07T10:00:00Z,2024-03-07T10:00:00Z,BESS1,energy,1,", "does not end after"),
        ("soon,2024-03-07T10:00:00Z,BESS1,energy,1,", "'soon'"),
    ],
)
def test_a_wrong_award_is_refused_by_its_line(tmp_path, row, message):
    with pytest.raises(InputError, match=f"awards.csv, line 3.*{message}"):
        read(tmp_path, f"{HOUR},BESS1,energy,5,30", row)
