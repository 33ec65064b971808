"""The cell models against BLAST-Lite's runs, and fade as availability."""

import json
from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest

from support import BATTERY, LONG_DAY, PLAIN_DAY, market_until, scripted, storage, write_site
from voltbid import Desk, InputError, backtest
from voltbid.bidding.position import Position
from voltbid.physics.ageing import Age, Cells, Duty
from voltbid.physics.life import Life
from voltbid.report.sections import cycles_by_depth
from voltbid.simulation.ageing import life_table
from voltbid.simulation.simulator import Simulator
from voltbid.site.file import read_site
from voltbid.site.lifetime import Ageing

# The hours at which a day's state of charge turns, and its values there.
ONE_CYCLE = [0, 5, 7, 17, 19, 24], [0.05, 0.05, 0.95, 0.95, 0.05, 0.05]
TWO_CYCLES = [0, 2, 4, 8, 10, 14, 16, 20, 22, 24], [0.05, *[0.05, 0.95, 0.95, 0.05] * 2, 0.05]
IDLE = [0, 24], [0.5, 0.5]
# It loses 1% a day, so that a short backtest shows it.
FAST = {"model": "table", "health_by_cycles": [[30, 0.7]]}


def healths(pattern, years, **ageing):
    cells, duty, age, found = Cells.of(Ageing(**ageing)), Duty(), Age(), []
    soc = np.interp(np.arange(97) / 4, *pattern)
    for start, end in pairwise(soc):
        duty = cells.extended(duty, start, end, 0.25)
    for _ in range(365 * max(years)):
        found.append((age := cells.aged(age, duty)).health)
    return [found[365 * year - 1] for year in years]


@pytest.mark.parametrize(
    ("model", "pattern", "expected"),
    [
        ("lfp", ONE_CYCLE, {1: 0.9778, 5: 0.9306, 10: 0.8862}),
        ("lfp", TWO_CYCLES, {1: 0.9635, 5: 0.8812, 10: 0.8055}),
        ("lfp", IDLE, {10: 0.9630}),
        ("nmc", ONE_CYCLE, {1: 0.9475, 5: 0.8657, 10: 0.7972}),
        ("nmc", TWO_CYCLES, {1: 0.9305, 5: 0.8317, 10: 0.7524}),
        ("nmc", IDLE, {10: 0.8628}),
    ],
)
def test_the_models_give_blast_lites_capacities(model, pattern, expected):
    found = healths(pattern, expected, model=model)
    assert found == pytest.approx(list(expected.values()), abs=2e-4)


def test_a_position_ages_as_the_model_does(tmp_path):
    market = {"name": "generic", "timezone": "UTC"}
    clock = Desk.open(write_site(tmp_path, market=market)).market.clock
    cell, midnight = storage(ageing={"model": "nmc"}), clock.day_start(PLAIN_DAY)
    life = Life(midnight, 5.0).suited(cell, clock)
    for hour in range(1, 365 * 24 + 1):
        soc_mwh = 100 * life.fade.share_today * np.interp(hour % 24, *ONE_CYCLE)
        life = life.moved(cell, clock, midnight + 3600 * hour, soc_mwh)
    assert life.fade.age.health == pytest.approx(0.9475, abs=3e-4)
    assert Life.from_json(json.loads(json.dumps(life.as_json()))) == life


@pytest.mark.parametrize("model", ["lfp", "nmc"])
@pytest.mark.parametrize(("pattern", "daily_cycles"), [(IDLE, 0), (ONE_CYCLE, 1), (TWO_CYCLES, 2)])
def test_the_fade_passes_through_a_warranty_point(model, pattern, daily_cycles):
    warranty = {"years": 8, "health": 0.75, "daily_cycles": daily_cycles, "temperature_c": 30}
    found = healths(pattern, [8], model=model, warranty=warranty, temperature_c=30)
    assert found == pytest.approx([0.75], abs=1e-3)


def test_a_table_is_followed_and_runs_on():
    by_year = {"model": "table", "health_by_year": [0.96, 0.94]}
    assert healths(ONE_CYCLE, [1, 2, 4], **by_year) == pytest.approx([0.96, 0.94, 0.90])
    # Each cycle takes a share of what is left, so the health decays exponentially.
    by_cycles = healths(ONE_CYCLE, [3], model="table", health_by_cycles=[[1000, 0.9]])
    assert by_cycles == pytest.approx([np.exp(-1e-4 * 0.9 * 3 * 365)], abs=1e-4)


def test_used_cells_carry_on_along_the_curve():
    cells = Cells.of(Ageing(model="lfp"))
    later = cells.after_steady_use(cells.age_at(0.9306), 5 * 365)
    assert later.health == pytest.approx(0.8862, abs=5e-4)


@pytest.mark.parametrize(
    ("ageing", "message"),
    [
        (
            {"model": "lfp", "temperature_c": 77},
            "temperature_c = 77: the cells were tested from 10",
        ),
        ({"model": "nmc", "temperature_c": -5}, "to 45 degrees Celsius"),
        ({"model": "LFP", "health_by_year": [0.9]}, "lfp does not read a table"),
        ({"model": "lead"}, "should be 'lfp', 'nmc' or 'table'"),
        ({"model": "table"}, "Add health_by_year or health_by_cycles"),
        ({"model": "lfp", "health_by_year": [0.9]}, 'Set model = "table"'),
        ({"model": "table", "health_by_year": [0.9, 0.95]}, "health_by_year rises"),
        ({"model": "table", "health_by_year": [97]}, "Write 0.97"),
        ({"model": "table", "health_by_cycles": [[9, 0.9], [5, 0.8]]}, "the cycles must rise"),
        ({"model": "lfp", "warranty": {"years": 20, "health": 70}}, "Write 0.7"),
        ({"model": "lfp", "initial_health": 0.1}, "initial_health = 0.1"),
    ],
)
def test_a_bad_ageing_table_is_explained(tmp_path, ageing, message):
    with pytest.raises(InputError) as refusal:
        read_site(write_site(tmp_path, {}, storage=[BATTERY | {"ageing": ageing}]))
    assert message in str(refusal.value)


@pytest.mark.parametrize("strategy", ["top-bottom", "schedule"])
def test_capacity_fades_through_a_backtest_and_strands_nothing(tmp_path, strategy):
    battery = BATTERY | {"ageing": FAST | {"initial_health": 0.9}, "wear_cost": 0, "min_soc": 0.1}
    desk = Desk.open(write_site(tmp_path, market_until(LONG_DAY, 25), storage=[battery]))
    result = backtest(desk, LONG_DAY - timedelta(5), LONG_DAY, strategy, "recent-days")
    ledger, figures = result.runs[strategy].ledger, result.summary()["strategies"][strategy]
    health = life_table(ledger, desk.site.storage[0], desk.market.clock)["health"].to_numpy()
    days = ledger["interval_start_utc"].dt.tz_convert("America/Chicago").dt.date
    ceilings_mwh = 10 + 90 * np.append([0.9, 0.9], health[:-2].round(3))
    assert ledger.groupby(days)["soc_mwh"].max().to_numpy() == pytest.approx(ceilings_mwh, abs=0.2)
    assert figures["life"]["BESS1"]["health"] == health[-1] < 0.87
    assert figures["outage_cost"] == figures["stranded_mwh"] == 0
    assert figures["shortfall_mwh"] == pytest.approx(0, abs=1e-6)
    result.write(tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text()
    assert "State of health at the end" in page
    assert "Cycles by depth" in page


def test_a_strategy_that_ignores_the_fade_is_held_to_it(tmp_path):
    battery = BATTERY | {"ageing": {"model": "lfp", "initial_health": 0.8}}
    path = write_site(tmp_path, market_until(PLAIN_DAY, 3), storage=[battery])
    seen = set()

    def fill(context):
        seen.update(context.availability(storage()).ceiling_mwh.tolist())
        return context.bids("BESS1", [-50] * context.intervals.size)

    desk = scripted(path, real_time=fill)
    ledger = backtest(desk, PLAIN_DAY, PLAIN_DAY, "scripted").runs["scripted"].ledger
    assert seen == {80}
    assert ledger["soc_mwh"].max() == pytest.approx(80)


def test_a_new_capacity_test_replaces_the_estimate(tmp_path):
    path = write_site(tmp_path, storage=[BATTERY | {"ageing": {"model": "nmc"}}])
    desk = Desk.open(path)
    clock = desk.market.clock
    position = Position.opening(desk.site, clock.day_start(PLAIN_DAY))
    Simulator(desk.market, desk.history, position).advance(position.at + 2 * 86400)
    life = position.lives["BESS1"]
    assert life.fade.age.days == pytest.approx(2)
    assert life.suited(desk.site.storage[0], clock) == life
    tested = storage(ageing={"model": "nmc", "initial_health": 0.93})
    assert life.suited(tested, clock).fade.share_today == 0.93


def test_rainflow_counts_the_standards_example():
    """ASTM E1049, figure 6: half a cycle of range 3, 1.5 of 4, half of 6, one of 8, half of 9."""
    path = (np.array([-2, 1, -3, 5, -1, 3, -4, 4, -2]) + 4) / 10
    assert cycles_by_depth(path).tolist() == [0, 0, 0.5, 1.5, 0, 0.5, 0, 1, 0.5, 0]
    assert not cycles_by_depth(np.zeros(5)).any()
