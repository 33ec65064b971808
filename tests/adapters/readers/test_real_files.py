import pytest

from price_files import read
from voltbid import format_utc

FILES = [
    ("ercot/rpt*2024.xlsx", "HB_HOUSTON", 8784, "2024-01-01T06", 28.270),
    ("ercot/RTM-2021-02.csv", "HB_HOUSTON", 2688, "2021-02-01T06", 1516.410),
    ("ercot/da_lmp_HB_WEST.csv", "HB_WEST", 10128, "2024-01-01T06", 29.726),
    ("ercot/ercot_rtm_2024.parquet", "HB_HOUSTON", 35136, "2024-01-01T06", 26.892),
    ("ercot/NP4-181*2016.zip", "regulation up", 8784, "2016-01-01T06", 7.635),
    ("nyiso/20180311damlbmp_zone.csv", "N.Y.C.", 23, "2018-03-11T05", 26.790),
    ("nyiso/20181104damlbmp_zone.csv", "N.Y.C.", 25, "2018-11-04T04", 27.622),
    ("nyiso/20161023realtime_zone.csv", "N.Y.C.", 288, "2016-10-23T04", 12.675),
    ("caiso/20191101*.csv", "NP15SLAK_5_N001", 721, "2019-11-01T07", 41.875),
    ("caiso/sdge*.csv", "DLAP_SDGE-APND", 8784, "2024-01-01T08", 36.212),
    ("smard/Gro_handelspreise*.csv", None, 35136, "2023-12-31T23", 78.512),
    ("entsoe/Day-ahead Prices*.csv", None, 8760, "2020-12-31T23", 72.342),
    ("energinet/Elspotprices.csv", "DK2", 1681, "2024-08-28T22", 76.912),
    ("aemo/PRICE_AND_DEMAND_202404_NSW1.csv", "NSW1", 8640, "2024-03-31T14", 89.833),
]


@pytest.mark.parametrize(("name", "location", "count", "first_hour", "mean"), FILES)
def test_operator_file(real_data, name, location, count, first_hour, mean):
    starts, ends, prices = zip(
        *read(real_data / "operator-files" / name, location=location), strict=True
    )
    assert len(starts) == count
    assert format_utc(starts[0]) == f"{first_hour}:00:00Z"
    assert sum(prices) / count == pytest.approx(mean, abs=5e-4)
    assert starts[1:] == ends[:-1]


def test_document_that_changes_resolution(real_data):
    rows = read(real_data / "operator-files/entsoe/ES_day_ahead_price.xml")
    assert format_utc(rows[0][0]) == "2025-09-28T22:00:00Z"
    assert [end - start for start, end, _ in rows] == [3600] * 48 + [900] * 192


@pytest.mark.parametrize(
    ("name", "location", "tidy"),
    [
        ("ercot/RTM-2021-02.csv", "HB_HOUSTON", "ercot-houston-rt"),
        ("ercot/rpt*2024.xlsx", "HB_WEST", "ercot-west-da"),
        ("nyiso/*damlbmp_zone.csv", "N.Y.C.", "nyiso-nyc-da"),
    ],
)
def test_every_row_equals_the_tidy_copy(real_data, name, location, tidy):
    rows = read(real_data / "operator-files" / name, location=location)
    assert set(rows) <= set(read(real_data / "prices" / f"{tidy}.csv.gz"))
