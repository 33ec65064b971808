"""When an integer search stops."""

import numpy as np
import pyomo.core as pyo
import pytest

from support import storage
from voltbid.modelling import add_storage
from voltbid.modelling.solver import SolverModel


@pytest.fixture
def flat_negative():
    """Every order of charging and discharging is nearly as good, so no search could finish."""
    model = pyo.ConcreteModel()
    add_storage(
        model, storage(power_mw=10, energy_mwh=20, wear_cost=0), 72, 1, 0, exclusive=range(72)
    )
    taken_mw = sum(model.charge_mw[t] - model.discharge_mw[t] for t in range(72))
    model.profit = pyo.Objective(expr=50 * taken_mw, sense=pyo.maximize)
    return SolverModel(model)


def test_a_stalled_search_stops_at_the_same_place_and_reports_its_gap(flat_negative):
    first, second = (flat_negative.solve(120, stalled_gap=0.1) for _ in range(2))
    assert first == second
    assert first.status == "optimal"
    assert 1e-4 < first.gap < 0.1
    assert first.objective > 4500


def test_a_reused_integer_model_gets_the_same_time_limit_each_time(flat_negative):
    limits = []
    for _ in range(3):
        assert flat_negative.solve(0.3, 0.0).status == "time limit"
        limits.append(flat_negative._highs.getOptionValue("time_limit")[1])
    assert np.array_equal(limits, [0.3] * 3)
