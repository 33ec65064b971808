"""A site as `voltbid init` writes it is safe, in every market and with every strategy."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from lxml import etree

from co_optimised_support import files_until, flat_files, write_co_optimised
from germany_support import german_prices
from spike_support import DAY, deepest_losses
from support import BATTERY, market_until
from voltbid import Desk, InputError, backtest
from voltbid.bidding.one_off import auction_cycle
from voltbid.bidding.planning import operating_plans
from voltbid.bidding.position import Position
from voltbid.market.awards import Award, Awards
from voltbid.output import csv_bytes
from voltbid.plugins.registry import Registry
from voltbid.simulation.simulator import Simulator

TODAY, QUICK = date(2026, 1, 15), "recent-days"
# The simulator `stack` cannot be started without keys of its own. `nem` has no auction to sell in.
MARKETS = sorted(set(Registry().registrations("markets")) - {"stack", "nem"})
STRATEGIES = list(Registry().registrations("strategies"))
# By the operator's rules, for 50 MW and 100 MWh at 92%, and by the price taker's caps.
ERCOT_MW = {"regulation_up": 10, "regulation_down": 10, "rrs": 20, "ecrs": 50, "non_spin": 23}
GERMAN_MW = {"fcr": 16, "afrr_up": 18.4, "afrr_down": 20}


def new_site(cli, folder, market):
    """With invented prices in the files that it names, and ERCOT's reserve prices beside them."""
    path, files = folder / "site.toml", market_until(TODAY + DAY, 20)
    assert cli("init", path, "--market", market)[0] == 0
    if market == "germany":
        prices = german_prices(TODAY + DAY, 20)
        files = {"day-ahead": prices["day_ahead_prices"], "reserves": prices["reserve_prices"]}
    elif market == "ercot":
        files = files_until(TODAY + DAY, 20)
        keys = (
            'reserve_prices = "prices/reserves.csv"\nreal_time_reserve_prices = "prices/now.csv"\n'
        )
        path.write_text(path.read_text().replace("day_ahead_prices", f"{keys}day_ahead_prices"))
    # A steady premium tempts the strategies that look for one.
    files["day-ahead"] *= 1.3
    (folder / "prices").mkdir()
    for name, table in files.items():
        (folder / "prices" / f"{name}.csv").write_bytes(csv_bytes(table))
    return path


def assert_feasible(storage, plan):
    """By the energy balance, with the calls of the market's assumed shares."""
    mw, soc_mwh, hours = (
        plan.mw[storage.name],
        plan.soc_mwh[storage.name],
        plan.awards.intervals.step_hours,
    )
    assert np.abs(mw).max() <= storage.power_mw + 1e-6
    assert -1e-6 <= soc_mwh.min() <= soc_mwh.max() <= storage.energy_mwh + 1e-6
    reserves_mw = sum(each for (_, product), each in plan.awards.mw.items() if product != "energy")
    moved_mwh = -np.maximum(mw / 0.92, mw * 0.92) * hours
    assert (np.abs(np.diff(soc_mwh) - moved_mwh) <= 0.15 / 0.92 * hours * reserves_mw + 1e-6).all()


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("market", MARKETS)
def test_a_new_site_is_safe(cli, tmp_path, market, strategy):
    desk = Desk.open(new_site(cli, tmp_path, market))
    [storage], clock = desk.site.storage, desk.market.clock
    if (market, strategy) == ("germany", "soc-policy"):
        with pytest.raises(InputError, match="the site has none"):
            desk.bidder(strategy)
        return
    losses, _ = deepest_losses(desk, strategy, 1, TODAY, QUICK)
    assert max(losses) <= 1000 * storage.power_mw + 0.01

    bidder, position = (
        desk.bidder(strategy, QUICK),
        Position.opening(desk.site, clock.day_start(TODAY)),
    )
    simulator = Simulator(desk.market, desk.history, position)
    for gate in (clock.auction_gate(name, TODAY) for name in clock.auctions):
        simulator.advance(gate.at)
        simulator.submit(cycle := bidder.cycle(gate, desk.history, position))
        for each in (each for each in cycle.bids if each.product != "energy"):
            assert each.curve.mw[-1] <= (ERCOT_MW | GERMAN_MW)[each.sells]
        if gate.stage == "day-ahead":
            break
    simulator.advance(now := clock.results_time(TODAY))
    [plan] = operating_plans(desk.market, position, desk.history.as_of(now), TODAY, 1)
    assert_feasible(storage, plan)
    awarded_mw = plan.awards.mw_of(storage.name)
    assert plan.mw[storage.name][awarded_mw > 0] == pytest.approx(
        awarded_mw[awarded_mw > 0], abs=0.11
    )


def texts(path, tag):
    return [float(each.text) for each in etree.parse(path).iter(f"{{*}}{tag}")]


def test_the_files_of_a_new_ercot_site_agree_and_show_its_charge(cli, tmp_path):
    site, out = new_site(cli, tmp_path, "ercot"), tmp_path / "out"
    assert "max_stress_loss = 50_000" in site.read_text()
    code, said, warned = cli("bid", site, "--day", TODAY, "--forecaster", QUICK, "--out", out)
    assert (code, warned) == (0, "")
    assert 0 < float(said.split("could cost ")[1].split(".")[0].replace(",", "")) <= 50_000
    tags = {"regulation_up": "regUp", "regulation_down": "regDown", "rrs": "rrsPF", "ecrs": "ecrs"}
    offers = pd.read_csv(out / "bids.csv").groupby("product")["mw"].max()
    assert len(offers) > 2
    for product, tag in (tags | {"non_spin": "nonSpin"}).items():
        assert texts(out / "operating-plan.xml", tag) == [ERCOT_MW[product]] * 24
        assert offers.get(product, 0) <= ERCOT_MW[product]
    assert max(texts(out / "operating-plan.xml", "targetBeginSOC")) > 80


def test_a_site_without_reserve_prices_states_no_reserve(cli, tmp_path):
    assert cli("init", tmp_path, "--synthetic")[0] == 0
    arguments = ("--set", "market.co_optimised_from=2025-01-01", "--out", tmp_path)
    assert cli("plan", tmp_path / "site.toml", "--day", "2025-11-20", *arguments)[0] == 0
    for tag in ("regUp", "regDown", "rrsPF", "ecrs", "nonSpin"):
        assert set(texts(tmp_path / "operating-plan.xml", tag)) == {0}


@pytest.mark.parametrize("strategy", ["stacked", "joint-renewable", "price-quantity"])
def test_the_standing_offers_alone_deliver_the_awards(cli, tmp_path, strategy):
    desk = Desk.open(new_site(cli, tmp_path, "ercot"))
    clock = desk.market.clock
    position = auction_cycle(desk.bidder(strategy, QUICK), desk.history, TODAY).position
    simulator = Simulator(desk.market, desk.history, position)
    simulator.advance(now := clock.results_time(TODAY))
    [plan] = operating_plans(desk.market, position, desk.history.as_of(now), TODAY, 1)
    position.submit(next(clock.real_time_gates(TODAY)), plan.standing, clock.real_time_step_s)
    ledger = pd.DataFrame(simulator.advance(clock.day_start(TODAY + DAY)))
    sales = ledger[ledger["day_ahead_mw"] > 0]
    assert sales["day_ahead_mw"].sum() / 4 > 50
    assert (sales["dispatch_mw"] - sales["deployed_mw"]).sum() > 0.99 * sales["day_ahead_mw"].sum()


def test_plan_buys_the_charge_that_sales_need_and_reports_what_it_cannot(cli, tmp_path):
    site, awards = new_site(cli, tmp_path, "ercot"), tmp_path / "awards.csv"

    at = "2026-01-15T{:02}:00-06:00".format

    def planned(*hours):
        rows = [f"{at(hour)},{at(hour + 1)},BESS1,energy,45" for hour in hours]
        awards.write_text(
            "\n".join(["interval_start_utc,interval_end_utc,resource,product,mw", *rows])
        )
        arguments = ("--awards", awards, "--strategy", "schedule", "--out", tmp_path)
        _, _, warned = cli("plan", site, "--day", TODAY, *arguments)
        return warned, texts(tmp_path / "operating-plan.xml", "targetBeginSOC")

    warned, targets = planned(7, 8, 18, 19)
    assert warned == ""
    assert [targets[hour] for hour in (0, 7, 9, 18, 20)] == pytest.approx(
        [0, 90, 0, 90, 0], abs=2.1
    )
    assert "only 92 can be delivered" in planned(17, 18, 19)[0]


@pytest.mark.parametrize(("later_price", "is_bought_again"), [(60, False), (20, True)])
def test_a_plan_does_not_buy_a_positions_cover_again_at_a_loss(
    tmp_path, later_price, is_bought_again
):
    files = flat_files(TODAY)
    hours = files["day-ahead"].index.tz_convert("America/Chicago").hour
    files["day-ahead"]["price"] = np.select([hours < 17, hours < 19], [10.0, 60.0], later_price)
    checks = {"silence": ["frozen", "identical"]}
    desk = Desk.open(write_co_optimised(tmp_path, files, ideal=False, checks=checks))
    clock, start = desk.market.clock, desk.market.clock.day_start(TODAY)
    won = [
        Award("day-ahead", "BESS1", product, start + 3600 * first, start + 3600 * last, mw, 60)
        for product, first, last, mw in (("non_spin", 8, 24, 20), ("energy", 17, 19, 40))
    ]
    position = Position.opening(desk.site, start, {"BESS1": 0})
    position.awards[TODAY] = Awards.of(TODAY, clock.award_intervals(TODAY), won)
    [plan] = operating_plans(desk.market, position, desk.history.as_of(start), TODAY, 1)
    assert plan.soc_mwh["BESS1"][8:17].min() > 30
    assert plan.mw["BESS1"][17:19].tolist() == [40, 40]
    assert (plan.mw["BESS1"][19:].min() < -10) == is_bought_again
    assert is_bought_again or plan.mw["BESS1"][19:].min() > -0.2


def test_a_strategy_may_state_its_own_plan(cli, tmp_path):
    class Charging(Registry().load("strategies", "top-bottom")):
        def day_ahead(self, context):
            return context.bids("BESS1", [0] * 23 + [20])

        def expected_dispatch(self, context):
            return {"BESS1": [0, 0, -30] + [0] * 21}

    desk = Desk.open(new_site(cli, tmp_path, "ercot"))
    cycle = auction_cycle(desk.bidder(Charging), desk.history, TODAY)
    [plan] = operating_plans(
        desk.market, cycle.position, desk.history.as_of(cycle.gate.at), TODAY, 1
    )
    assert plan.mw["BESS1"].tolist() == [0, 0, -30] + [0] * 20 + [20]


def test_a_real_time_bid_asks_for_the_charge(cli, tmp_path):
    site = new_site(cli, tmp_path, "ercot")
    code, _, error = cli(
        "bid", site, "--stage", "real-time", "--at", "2026-01-15T18:00Z", "--out", tmp_path
    )
    assert (code, "present charge of BESS1" in error) == (2, True)


@pytest.mark.parametrize("market", sorted(set(MARKETS) - {"germany"}))
def test_no_price_is_known_as_its_interval_ends(cli, tmp_path, market):
    history = Desk.open(new_site(cli, tmp_path, market)).history
    noon = history.clock.day_start(TODAY) + 12 * 3600
    assert history.as_of(noon)["real_time"].end < noon


def test_generic_takes_no_curves_unless_the_site_says_so_and_its_offers_are_firm(cli, tmp_path):
    site = new_site(cli, tmp_path, "generic")
    site.write_text(site.read_text().replace("real_time_curves", "# real_time_curves"))
    for overrides, points in (({}, 1), ({"market.real_time_curves": True}, 2)):
        desk = Desk.open(site, overrides)
        run = backtest(desk, TODAY - DAY, TODAY, ["soc-policy"]).runs["soc-policy"]
        assert min(max(len(each.curve.mw) for each in run.real_time_samples), 2) == points
        assert run.ledger["dispatch_mw"].max() > 1
        assert run.ledger["shortfall_mw"].max() < 1e-6


@pytest.mark.parametrize("strategy", ["joint-renewable", "stacked", "reference-points"])
def test_no_plant_sells_below_the_owners_price(cli, tmp_path, strategy):
    site = new_site(cli, tmp_path, "pjm")
    output = '{ path = "prices/output.csv", column = "wind" }'
    plant = f'[[renewable]]\nname = "Wind"\npower_mw = 20\nscale = 20\noutput = {output}\n'
    site.write_text(site.read_text() + plant)
    desk = Desk.open(site, {"limits.min_sell_price": 30})
    run = backtest(desk, TODAY, TODAY, [strategy], QUICK).runs[strategy]
    bids = [*run.auction_cycles[0].bids, *run.real_time_samples]
    assert any(each.resource == "Wind" and each.curve.mw[-1] > 0 for each in bids)
    assert max(each.curve.mw_at(29.99) for each in bids) <= 0


WIND = {"path": "output.csv", "column": "wind", "scale": 20}
PLANT = {"renewable": [{"name": "Wind", "power_mw": 20, "output": WIND}]}
OUT = {"resource": "BESS1", "start": "2026-01-15T12:00:00", "end": "2026-01-15T16:00:00"}
CROWDED = {
    "an outage under a reserve": {"outage": [OUT]},
    "a load on the line": {
        "load": [{"name": "Mill", "output": WIND}],
        "connection": {"import_limit_mw": 20},
    },
    "sell-only": PLANT | {"connection": {"sell_only": True}},
    "a narrow line": PLANT | {"connection": {"export_limit_mw": 25}},
    "a budget": {"storage": [BATTERY | {"budget": {"throughput_mwh": 50}}]},
    "a price range": {"limits": {"min_sell_price": 60, "max_buy_price": 15}},
}


@pytest.mark.parametrize("kind", CROWDED)
def test_a_plan_keeps_the_sites_limits_and_its_offers_deliver(tmp_path, kind):
    files = files_until(TODAY + DAY, 12)
    files["output"]["wind"] = 0.5
    # The cheap hours are at noon, when the price is too low for a plant to sell.
    for name in ("day-ahead", "real-time"):
        hours = files[name].index.tz_convert("America/Chicago").hour
        files[name]["price"] = np.select(
            [hours < 8, hours < 14, hours < 18], [30, -5, 30], 130.0 - hours
        )
    tables = CROWDED[kind] | {"checks": {"silence": ["frozen", "identical"]}}
    desk = Desk.open(write_co_optimised(tmp_path, files, ideal=False, **tables))
    site, clock, start = desk.site, desk.market.clock, desk.market.clock.day_start(TODAY)
    position = auction_cycle(desk.bidder("soc-policy"), desk.history, TODAY).position
    position.open_bids.clear()
    won = [
        Award("day-ahead", "BESS1", product, start + 3600 * first, start + 3600 * last, mw, 90)
        for product, first, last, mw in (("energy", 21, 23, 20), ("regulation_up", 14, 16, 5))
    ]
    position.awards[TODAY] = Awards.of(TODAY, clock.award_intervals(TODAY), won)
    [plan] = operating_plans(desk.market, position, desk.history.as_of(start), TODAY, 1)
    mw, (sell_from, buy_until) = plan.mw["BESS1"], site.limits.price_range
    assert sum(plan.mw.values()).max() <= site.connection.max_export_mw + 0.01
    assert mw.clip(0).sum() <= site.storage[0].yearly_discharge_mwh + 0.01
    assert mw[plan.prices <= sell_from].max(initial=0) == 0
    assert mw[plan.prices >= buy_until].min(initial=0) == 0
    assert min(each.curve.mw_at(501) for each in plan.standing) == 0
    position.submit(next(clock.real_time_gates(TODAY)), plan.standing, clock.real_time_step_s)
    ledger = pd.DataFrame(Simulator(desk.market, desk.history, position).advance(start + 24 * 3600))
    assert ledger[ledger["day_ahead_mw"] > 0]["dispatch_mw"].mean() > 19.5


def test_plan_sees_no_price_that_was_published_later(cli, tmp_path):
    site, written = new_site(cli, tmp_path, "ercot"), []
    for hour in (3, 15):
        prices = pd.read_csv(path := tmp_path / "prices" / "day-ahead.csv")
        prices.loc[len(prices) - 48 + hour, "price"] = 300 + hour
        prices.to_csv(path, index=False)
        arguments = ("--day", TODAY, "--strategy", "soc-policy", "--out", tmp_path / "out")
        assert cli("plan", site, *arguments)[0] == 0
        written.append(texts(tmp_path / "out" / "operating-plan.xml", "targetBeginSOC"))
    assert max(written[0]) > 50
    assert written[0] == written[1]


@pytest.mark.parametrize("limits", [{}, {"limits.min_sell_price": 15}])
def test_a_site_that_only_sells_charges_from_its_plant(cli, tmp_path, limits):
    site = new_site(cli, tmp_path, "generic")
    output = '{ path = "prices/output.csv", column = "wind" }'
    plant = f'[[renewable]]\nname = "Wind"\npower_mw = 90\nscale = 90\noutput = {output}\n'
    site.write_text(site.read_text() + plant)
    desk = Desk.open(site, {"connection.sell_only": True} | limits)
    run = backtest(desk, TODAY, TODAY, ["joint-renewable"], QUICK).runs["joint-renewable"]
    assert run.ledger.groupby("interval_start_utc")["dispatch_mw"].sum().min() > -1e-6
    assert limits or run.ledger.query("resource == 'BESS1'")["dispatch_mw"].min() < -5
