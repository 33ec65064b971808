"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from release_surface import broken_calls, surface
from support import PLAIN_DAY, install, write_site

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@every_release
def test_no_released_name_or_argument_has_gone(release):
    released, current = json.loads((release / "surface.json").read_text()), surface()
    assert set(released["names"]) - set(current["names"]) == set()
    assert list(broken_calls(released["calls"], current["calls"])) == []


@pytest.mark.parametrize(
    "now",
    [
        [["b", "positional", False], ["a", "positional", True]],
        [["a", "positional", True]],
        [["a", "positional", True], ["b", "positional", True]],
        [["a", "positional", True], ["b", "keyword_only", False]],
    ],
    ids=["reordered", "removed", "now required", "now by keyword"],
)
def test_a_changed_call_is_noticed(now):
    released = {"f": [["a", "positional", True], ["b", "positional", False]]}
    assert list(broken_calls(released, {"f": now}))
    assert not list(broken_calls(released, {"f": [*released["f"], ["c", "positional", False]]}))


@every_release
def test_the_released_example_plugins_run_unchanged(release, cli, tmp_path, monkeypatch):
    install(tmp_path / "installed", *(release / "plugins").iterdir())
    monkeypatch.syspath_prepend(tmp_path / "installed")
    site = write_site(tmp_path, market={"name": "island"}, strategy={"name": "spike-catcher"})
    assert cli("check", site)[0] == 0
    assert cli("bid", site, "--day", PLAIN_DAY, "--strategy", "schedule", "--out", tmp_path)[0] == 0
    assert json.loads((tmp_path / "offers.json").read_text())
    period = ("--from", PLAIN_DAY, "--to", PLAIN_DAY)
    assert cli("backtest", site, *period, "--out", tmp_path)[0] == 0
    replay = ("--replay", f"{PLAIN_DAY}..{PLAIN_DAY}", "--out", tmp_path / "state")
    assert cli("daemon", site, *replay)[0] == 0
    replayed = tmp_path / "state" / "site" / str(PLAIN_DAY) / "ledger.csv"
    assert replayed.read_text() == (tmp_path / "spike-catcher" / "ledger.csv").read_text()
