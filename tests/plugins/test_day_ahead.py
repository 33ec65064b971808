import numpy as np
import pyomo.environ as pyo
import pytest

from support import BATTERY, PLAIN_DAY, market_until, storage, write_site
from voltbid import Desk, backtest
from voltbid.bidding.one_off import auction_cycle
from voltbid_strategies.day_ahead.price_quantity import PriceQuantityOptions, best_curves
from voltbid_strategies.day_ahead.quantities import best_quantities

PAPER_BATTERY = storage(energy_mwh=50, wear_cost=0)


def plan(scenarios, battery=PAPER_BATTERY, **options):
    options = PriceQuantityOptions(end_soc=0.5, end_soc_tolerance=0.5, relative_gap=0, **options)
    probabilities = np.full(len(scenarios), 1 / len(scenarios))
    return best_curves(battery, scenarios, probabilities, 1.0, 0.0, options, most_blocks=10)


def profits_when_cleared(curves, scenarios):
    return np.array(
        [sum(p * c.mw_at(p) for p, c in zip(row, curves, strict=True)) for row in scenarios]
    )


def big_m_optimum(prices):
    """Krishnamurthy 2018, eqs. 18-36 as printed, for a 50 MW / 50 MWh battery."""
    scenarios, hours = map(range, prices.shape)
    m, big = pyo.ConcreteModel(), 1000
    m.e_in, m.e_out, m.b_in, m.b_out = (pyo.Var(hours, bounds=(0, 300)) for _ in range(4))
    m.x_in, m.x_out = (pyo.Var(scenarios, hours, bounds=(0, None)) for _ in range(2))
    m.z_in, m.z_out = (pyo.Var(scenarios, hours, within=pyo.Binary) for _ in range(2))
    m.rules = pyo.ConstraintList()
    for s in scenarios:
        charge = 0
        for t in hours:
            for x, z, e in ((m.x_in, m.z_in, m.e_in), (m.x_out, m.z_out, m.e_out)):
                m.rules.add(x[s, t] <= 50 * z[s, t])
                m.rules.add(e[t] - x[s, t] <= 50 * (1 - z[s, t]))
                m.rules.add(e[t] >= x[s, t])
            m.rules.add(m.b_in[t] <= prices[s, t] + big * m.z_in[s, t])
            m.rules.add(m.b_in[t] >= prices[s, t] - big * (1 - m.z_in[s, t]))
            m.rules.add(m.b_out[t] >= prices[s, t] - big * m.z_out[s, t])
            m.rules.add(m.b_out[t] <= prices[s, t] + big * (1 - m.z_out[s, t]))
            charge = charge + 0.9 * m.x_in[s, t] - m.x_out[s, t] / 0.9
            m.rules.add(pyo.inequality(0, charge, 50))
    revenue = sum(prices[s, t] * (m.x_out[s, t] - m.x_in[s, t]) for s in scenarios for t in hours)
    m.profit = pyo.Objective(expr=revenue / len(scenarios), sense=pyo.maximize)
    pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 0})
    return pyo.value(m.profit)


@pytest.mark.parametrize("seed", range(8))
def test_price_quantity_equals_the_papers_big_m_form(seed):
    scenarios = np.random.default_rng(seed).uniform(1, 120, (4, 5))
    curves, report = plan(scenarios)
    assert report.objective == pytest.approx(big_m_optimum(scenarios), rel=1e-6)
    assert profits_when_cleared(curves, scenarios).mean() == pytest.approx(report.objective)


def test_prices_then_more_steps_never_earn_less_than_quantities():
    scenarios = np.random.default_rng(11).uniform(1, 120, (6, 6))
    options = PriceQuantityOptions(end_soc=0.5, end_soc_tolerance=0.5)
    _, fixed = best_quantities(PAPER_BATTERY, scenarios.mean(axis=0), 1.0, 0.0, options)
    assert fixed.objective < plan(scenarios)[1].objective < plan(scenarios, steps=3)[1].objective


def test_cvar_gives_up_mean_profit_for_a_better_worst_case():
    scenarios = np.array([[20.0, 200], [20, 200], [20, 200], [20, 200], [21, 1], [19, 1]])
    neutral = profits_when_cleared(plan(scenarios)[0], scenarios)
    averse = profits_when_cleared(plan(scenarios, risk_weight=1)[0], scenarios)
    assert averse.min() > neutral.min()
    assert averse.mean() < neutral.mean()


def test_negative_prices_are_not_farmed_by_charging_and_discharging_at_once():
    curves, report = plan(np.array([[-100.0, -100.0]]), storage(energy_mwh=45, wear_cost=0))
    assert report.objective == pytest.approx(5000)
    assert sum(curve.mw_at(-100) for curve in curves) == pytest.approx(-50)


def test_the_real_time_plan_repairs_an_award_that_an_empty_battery_cannot_deliver():
    prices, awarded = np.array([30.0, 20, 25, 500]), np.array([0.0, 0, 40.5, 0])
    options = PriceQuantityOptions(end_soc=0)
    repair, _ = best_quantities(
        storage(), prices, 1.0, 0.0, options, awarded_mw=awarded, deviation_cost=0
    )
    assert repair[3] == pytest.approx(50)
    keep, _ = best_quantities(
        storage(), prices, 1.0, 45.0, options, awarded_mw=awarded, deviation_cost=1000
    )
    assert keep == pytest.approx(awarded)


def test_top_bottom_trades_the_extremes_of_the_weeks_mean(tmp_path):
    files = market_until(PLAIN_DAY)
    files["day-ahead"]["price"] = np.resize(
        [9, 1, 3, 2, *range(10, 28), 90, 80], len(files["day-ahead"])
    )
    desk = Desk.open(write_site(tmp_path, files))
    bids = auction_cycle(desk.bidder("top-bottom"), desk.history, PLAIN_DAY).bids
    traded = {hour: bid.curve.mw[0] for hour, bid in enumerate(bids) if bid.curve.mw[0]}
    assert traded == {1: -50, 2: -11.1, 3: -50, 22: 50, 23: 39.9}


def test_schedule_delivers_its_awards_and_meets_its_end_target(tmp_path):
    site = write_site(tmp_path, strategy={"name": "schedule", "end_soc": 0.6})
    ledger = backtest(Desk.open(site), PLAIN_DAY, PLAIN_DAY).runs["schedule"].ledger
    assert ledger["dispatch_mw"].to_numpy() == pytest.approx(ledger["day_ahead_mw"].to_numpy())
    assert ledger["soc_mwh"].iloc[-1] == pytest.approx(60, abs=0.5)


def test_under_two_prices_trading_only_repairs(tmp_path):
    def deviation_mwh(imbalance):
        market, strategy = (
            {"name": "ercot", "imbalance": imbalance},
            {"name": "schedule", "real_time": "trade"},
        )
        desk = Desk.open(write_site(tmp_path, market=market, strategy=strategy))
        ledger = backtest(desk, PLAIN_DAY, PLAIN_DAY).runs["schedule"].ledger
        return (ledger["dispatch_mw"] - ledger["day_ahead_mw"]).abs().sum() / 4

    assert deviation_mwh("two-price") < 0.5 < deviation_mwh("single")


def test_storages_share_a_connection(tmp_path):
    storages, connection = [BATTERY, BATTERY | {"name": "B2"}], {"export_limit_mw": 30}
    desk = Desk.open(write_site(tmp_path, storage=storages, connection=connection))
    ledger = backtest(desk, PLAIN_DAY, PLAIN_DAY, "schedule").runs["schedule"].ledger
    assert ledger.groupby("interval_start_utc")["dispatch_mw"].sum().max() == pytest.approx(30)
