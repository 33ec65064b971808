import dataclasses
import json
import math
import re
import sqlite3
from contextlib import closing
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from voltbid import Award, Awards, Bid, Curve, Intervals, VoltbidError
from voltbid.bidding import position_json
from voltbid.bidding.position import Position
from voltbid.daemon.state import schema
from voltbid.daemon.state.database import open_for_daemon

# One for each format, as its release wrote it: a synthetic replay of 2024-03-07. Never edit them.
DUMPS = sorted(Path(__file__).parent.glob("formats/*.sql"))
CURRENT = len(schema.MIGRATIONS)


def restore(dump, folder):
    folder.mkdir()
    with closing(sqlite3.connect(folder / "voltbid.db")) as connection:
        connection.executescript(dump.read_text())


def test_every_format_has_its_dump():
    assert [dump.stem for dump in DUMPS] == [f"{n:02}" for n in range(1, CURRENT + 1)]


@pytest.mark.parametrize("dump", DUMPS, ids=lambda dump: dump.stem)
@pytest.mark.parametrize("later", [[], ["ALTER TABLE sites ADD COLUMN x DEFAULT 1"]])
def test_every_stored_format_opens_whole_and_carries_on(
    cli, make_site, daemon, folder_at, tmp_path, monkeypatch, dump, later
):
    restore(dump, daemon.path)
    monkeypatch.setattr(schema, "MIGRATIONS", schema.MIGRATIONS + later)
    cycles, out = daemon.query("SELECT day, bids FROM cycles"), ("--out", daemon.path)
    [(profit,)] = daemon.query("SELECT profit FROM settlements")
    assert f"profit {round(profit):,}" in cli("explain", "site", "--day", "2024-03-07", *out)[1]
    assert daemon.query("PRAGMA user_version") == [(int(dump.stem),)]

    assert cli("daemon", make_site(), "--replay", "2024-03-07..2024-03-08", *out)[0] == 0
    assert daemon.query("SELECT day, bids FROM cycles")[: len(cycles)] == cycles
    assert daemon.query("SELECT count(*) FROM settlements") == [(2,)]
    assert daemon.query("PRAGMA user_version") == [(len(schema.MIGRATIONS),)]
    is_migrated = int(dump.stem) < len(schema.MIGRATIONS)
    assert (daemon.path / f"voltbid.db.format-{int(dump.stem)}").exists() == is_migrated
    open_for_daemon(tmp_path).close()
    layout = "SELECT sql FROM sqlite_master ORDER BY name"
    assert daemon.query(layout) == folder_at(tmp_path).query(layout)


def test_a_migration_that_fails_part_way_changes_nothing(daemon, monkeypatch):
    restore(DUMPS[-1], daemon.path)
    steps = ["DELETE FROM settlements", "ALTER TABLE nonesuch ADD COLUMN x"]
    monkeypatch.setattr(schema, "MIGRATIONS", schema.MIGRATIONS + steps)
    with pytest.raises(VoltbidError, match="It is as it was"):
        open_for_daemon(daemon.path)
    assert daemon.query("SELECT count(*) FROM settlements") == [(1,)]
    assert daemon.query("PRAGMA user_version") == [(CURRENT,)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (f"PRAGMA user_version = {CURRENT + 1}", "from a newer release"),
        ("PRAGMA application_id = 1", "not a Voltbid database"),
        (None, "restore it from a backup"),
    ],
)
def test_a_database_that_is_not_ours_is_refused_untouched(cli, make_site, daemon, change, message):
    restore(DUMPS[-1], daemon.path)
    if change:
        daemon.query("PRAGMA journal_mode = WAL")
        daemon.query(change)
    else:
        (daemon.path / "voltbid.db").write_bytes(b"spoilt" * 999)
    stored = lambda: {p.name: p.read_bytes() for p in daemon.path.glob("voltbid*")}  # noqa: E731
    before = stored()
    for command in (("daemon", make_site()), ("status",), ("pause",)):
        code, _, errors = cli(*command, "--out", daemon.path)
        assert code == 2
        assert message in errors
    assert stored() == before


@given(st.floats(allow_nan=False))
def test_a_position_comes_back_bit_for_bit(x):
    day, curve = date(2024, 3, 7), Curve((x, math.inf), (-0.0, x))
    entries = [Award("day-ahead", "z", "energy", 0, 60, x), Award("a", "a", "rrs", 0, 60, 1 / 3, x)]
    fields = {
        "at": 900,
        "soc_mwh": {"z": x, "a": 0.1},
        "discharged_mwh": {"z": x},
        "awards": {day: Awards.of(day, Intervals(0, 60, 60), entries)},
        "open_bids": {("day-ahead", day): (Bid("z", "energy", 0, 60, curve),)},
        "standing": {900: {"z": curve}},
        "memory": {"z": [x, None, {"é": 1}], "a": True},
        "standing_offers": {900: {"z": {"linked:rrs": curve}}},
        "lives": {},
    }
    assert list(fields) == [field.name for field in dataclasses.fields(Position)]
    position = Position(**fields)
    restored = position_json.decode_position(
        json.loads(position_json.to_json(position_json.encode_position(position)))
    )
    assert restored.awards[day].entries == tuple(entries)
    with np.printoptions(floatmode="unique"):
        assert repr(restored) == repr(position)


def test_sql_is_in_one_folder():
    sql = re.compile(r"\b(SELECT .*FROM|INSERT (OR \w+ )?INTO|UPDATE \w+ SET|DELETE FROM|PRAGMA )")
    state = Path(schema.__file__).parent
    source = state.parents[1].rglob("*.py")
    assert {path.parent for path in source if sql.search(path.read_text("utf-8"))} == {state}
