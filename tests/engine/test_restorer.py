"""Restoring trades beside an outage."""

from germany_support import DAY, german_prices, german_site, traded


def test_no_charge_is_bought_for_a_derated_store_that_is_full(tmp_path):
    derate = {"resource": "BESS1", "start": "2025-10-15T06:10", "end": "2025-10-15T15:20"}
    derate |= {"power_mw": 4.33, "energy_mwh": 9, "announced": "2025-10-14T10:30"}
    ledger = traded(german_site(tmp_path, german_prices(days=20), outage=[derate]), DAY).ledger
    during = ledger["2025-10-15 04:15Z":"2025-10-15 13:15Z"]
    is_full = during["soc_mwh"].shift() > 8.9
    assert is_full.any()
    assert during.loc[is_full, "restoring_mw"].min() > -1
