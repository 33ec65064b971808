"""A folder that is written again loses Voltbid's stale files, and nothing else."""

import json
from datetime import date
from hashlib import sha256

import pytest

from co_optimised_support import FIRST_DAY, files_until, write_co_optimised
from support import write_site
from voltbid import write_output

MONDAY, TUESDAY = date(2025, 3, 3), date(2025, 3, 4)


def names(folder):
    paths = (path.relative_to(folder).as_posix() for path in folder.rglob("*"))
    return {name for name in paths if not name.startswith(".")}


def test_another_days_bids_and_plans_go(cli, tmp_path):
    site, out = write_co_optimised(tmp_path, files_until(date(2025, 12, 6), 20)), tmp_path / "out"
    bid = ("bid", site, "--strategy", "top-bottom", "--soc", 0.5, "--out")
    assert cli(*bid, out, "--day", FIRST_DAY)[0] == 0
    assert cli(*bid, out, "--stage", "real-time", "--at", "2025-12-05T18:00Z", "--soc", 0)[0] == 0
    assert {"day-ahead-energy.xml", "real-time-energy.xml"} <= names(out)
    (out / "mine.xml").write_text("<mine/>")
    for folder in (out, tmp_path / "fresh"):
        assert cli(*bid, folder, "--day", "2025-12-06")[0] == 0
    assert names(out) == names(tmp_path / "fresh") | {"mine.xml"}


def test_another_runs_ledger_goes_and_bids_stay(cli, tmp_path):
    site, out = write_site(tmp_path), tmp_path / "out"
    assert cli("bid", site, "--day", "2024-03-07", "--strategy", "top-bottom", "--out", out)[0] == 0
    bids, days = names(out), ("--from", "2024-03-07", "--to", "2024-03-07")
    for strategy in ("schedule", "top-bottom"):
        arguments = ("--strategy", strategy, "--forecaster", "recent-days", "--out", out)
        assert cli("backtest", site, *days, *arguments)[0] == 0
    assert names(out) - bids == {
        "summary.json",
        "report.html",
        "top-bottom",
        "top-bottom/ledger.csv",
    }
    assert bids < names(out)


@pytest.mark.parametrize(
    ("gate", "stays"),
    [((MONDAY, "fcr"), False), ((TUESDAY, "afrr"), False), ((MONDAY, "afrr"), True)],
)
def test_only_the_days_other_stages_stay(tmp_path, gate, stays):
    write_output(tmp_path, {"bids.csv": b"1", "old.json": b"1"}, (MONDAY, "fcr"))
    write_output(tmp_path, {"bids.csv": b"2"}, gate)
    assert (tmp_path / "old.json").exists() == stays


def test_what_a_user_changed_added_or_linked_stays(tmp_path):
    out = tmp_path / "out"
    write_output(out, dict.fromkeys(["report.html", "a/own", "edited", "linked"], b"1"))
    (out / "edited").write_bytes(b"2")
    (out / "a" / "added").write_bytes(b"1")
    (out / "linked").rename(tmp_path / "moved")
    (out / "linked").symlink_to(tmp_path / "moved")
    write_output(out, {"report.html": b"2"})
    assert names(out) == {"report.html", "a", "a/added", "edited", "linked"}


def test_a_damaged_record_removes_nothing(tmp_path):
    out, outside = tmp_path / "out", tmp_path / "outside"
    outside.write_bytes(b"1")
    digests = dict.fromkeys(["report.html", "../outside", str(outside)], sha256(b"1").hexdigest())
    for record in ("{", "[1]", json.dumps([["", "", digests]])):
        write_output(out, {"report.html": b"1"})
        (out / ".voltbid-output").write_text(record)
        assert write_output(out, {"report.html": b"2"}) == [out / "report.html"]
    assert outside.exists()
