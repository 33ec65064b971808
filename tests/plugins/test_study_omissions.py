"""A study whose model lacks something that the site has refuses the site."""

from pathlib import Path

import pytest

from support import BATTERY, PLAIN_DAY, market_until, write_site

DAYS = ("--from", PLAIN_DAY, "--to", PLAIN_DAY)
STUDIES = {
    "ownership": ("--day", PLAIN_DAY),
    "impact": (*DAYS, "--steps", 1),
    "welfare": (*DAYS, "--system", Path(__file__).parents[2] / "examples/systems/small.toml"),
    "size": (*DAYS, "--day", PLAIN_DAY, "--test-days", 0),
}
SIZING = {"BESS1": {"annual_cost_per_mwh": 1, "max_energy_mwh": 100}}
OUTAGE = {"resource": "BESS1", "start": f"{PLAIN_DAY}T08:00:00", "end": f"{PLAIN_DAY}T09:00:00"}
OMISSIONS = {
    "outages": {"outage": [OUTAGE | {"forced": True}]},
    "fees": {"fee": [{"name": "grid", "direction": "import", "per_mwh": 4}]},
    "auxiliary load": {"storage": [BATTERY | {"auxiliary_mw": 0.2}]},
    "yearly budget": {"storage": [BATTERY | {"budget": {"cycles": 200}}]},
    "initial_health": {"storage": [BATTERY | {"ageing": {"model": "lfp", "initial_health": 0.8}}]},
}


def run(cli, folder, study, **tables):
    if study == "size":
        tables["strategy"] = {"name": "hybrid-storage", "sizing": SIZING}
    site = write_site(folder, market_until(PLAIN_DAY, 8), **tables)
    return cli("study", study, site, *STUDIES[study], "--out", folder / "out")


@pytest.mark.parametrize("omission", OMISSIONS)
@pytest.mark.parametrize("study", STUDIES)
def test_what_a_study_cannot_count_is_refused(cli, tmp_path, study, omission):
    code, _, err = run(cli, tmp_path, study, **OMISSIONS[omission])
    assert code == 2
    assert f"cannot count the {omission}" in err


def test_an_outage_on_another_day_is_no_obstacle(cli, tmp_path):
    earlier = OUTAGE | {"start": "2024-03-06T08:00:00", "end": f"{PLAIN_DAY}T00:00:00"}
    assert run(cli, tmp_path, "impact", outage=[earlier], impact={"slope": 0.1})[0] == 0


def test_sizing_refuses_an_impact_that_it_would_ignore(cli, tmp_path):
    assert "cannot count [impact]" in run(cli, tmp_path, "size", impact={"slope": 0.1})[2]
