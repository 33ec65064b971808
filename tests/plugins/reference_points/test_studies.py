"""The welfare and impact studies."""

import numpy as np
import pandas as pd
import pytest

from plant_support import PLANT, example, random_storage, site_of
from support import IDEAL
from voltbid import InputError
from voltbid_strategies.reference_points.planning import plan, profit_by_offer
from voltbid_strategies.reference_points.welfare import Supplier, welfare

CREDITED = {"connection": {"sell_only": True}, "tax_credit": {"per_mwh": 20, "policy": 2}}


@pytest.mark.parametrize("tables", [{}, {"renewable": [PLANT]}, {"renewable": [PLANT]} | CREDITED])
@pytest.mark.parametrize("is_quadratic", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_every_owner_earns_its_best_by_following_the_operator(seed, is_quadratic, tables):
    """Propositions 7.2 to 7.4."""
    random = np.random.default_rng(seed)
    site = site_of(storage=[random_storage(random)], **tables)
    generators = [
        Supplier(name=f"G{n}", max_mw=200, cost=cost, quadratic_cost=0.05 * is_quadratic)
        for n, cost in enumerate(random.uniform(5, 120, 4))
    ]
    output_mw = {"Plant": random.uniform(0, 100, 12)}
    result = welfare(site, generators, random.uniform(170, 780, 12), output_mw)
    assert result.is_convex
    assert result.owners["lost_opportunity"].to_numpy() == pytest.approx(0, abs=0.05)
    merchant = plan(site, result.intervals["price"], output_mw, soc_steps=400)
    assert merchant.profit == pytest.approx(result.owners["profit_as_dispatched"][0], abs=2)


def test_the_operator_levels_a_quadratic_cost():
    generator = Supplier(name="G", max_mw=500, cost=10, quadratic_cost=0.1)
    result = welfare(site_of(storage=[IDEAL]), [generator], np.array([100.0, 160.0]), {}, 0.5)
    assert result.intervals["operator_storage_mw"].tolist() == pytest.approx([-30, 30], abs=1e-3)
    assert result.intervals["price"].tolist() == pytest.approx([36, 36], abs=1e-3)
    assert result.system_cost == pytest.approx(1300 + 1690)


def test_demand_that_cannot_be_met_is_refused():
    generator = Supplier(name="G", max_mw=50, cost=10)
    with pytest.raises(InputError, match=r"0 to 50 MW.*demand of 90 to 90 MW"):
        welfare(site_of(storage=[IDEAL]), [generator], np.array([90.0]), {})


def test_profit_against_the_offer_has_its_closed_form():
    site, prices = site_of(storage=[IDEAL], impact={"slope": 1}), np.array([20.0, 100.0])
    fixed = profit_by_offer(site, prices, {}, 1, [10, 50], constant_impact=True)
    # Trading q MW earns 80 q - 2 slope q^2, which is most at q = 20.
    assert fixed["profit"].tolist() == pytest.approx([600, 800])
    assert fixed["price_taker_expects"].tolist() == pytest.approx([800, 4000])
    assert fixed["cost_of_ignoring"].tolist() == pytest.approx([0, 1800])
    growing = profit_by_offer(site, prices, {}, 1, [10, 25, 50])
    assert growing["profit"].tolist() == pytest.approx([760, 1375, 800])


def test_the_commands_print_a_table_and_write_it(tmp_path, cli):
    site, out = example(tmp_path, "prosumer"), tmp_path / "out"
    runs = {
        "impact": ("study", "impact", site, "--steps", 2, "--set", "impact.slope=1"),
        "owners": ("study", "welfare", site, "--system", tmp_path / "systems" / "small.toml"),
        "reference-points": ("reference-points", site, "--set", "forecast.name=recent-days"),
    }
    for name, arguments in runs.items():
        code, shown, _ = cli(*arguments, "--out", out)
        table = pd.read_csv(out / f"{name}.csv")
        assert code == 0
        assert table.columns[1].replace("_", " ") in shown.lower()
    assert table.filter(like="_to_mwh").notna().sum(axis=1).between(2, 3).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("impact",), "Add an [impact] table"),
        (("impact", "--from", "2024-03-05", "--to", "2024-03-01"), "Swap them"),
        (("welfare", "--system", "absent.toml"), "absent.toml: No such file"),
    ],
)
def test_a_study_says_what_it_lacks(tmp_path, cli, arguments, message):
    code, _, error = cli("study", *arguments, example(tmp_path, "wind"), "--out", tmp_path)
    assert (code, message in error) == (2, True)
