"""When an integer search stops."""

import numpy as np
import pyomo.core as pyo
import pytest
from pyomo.repn.standard_repn import generate_standard_repn

from support import storage
from voltbid.modelling import add_storage
from voltbid.modelling.solver import SolverModel
from voltbid.modelling.terms import linear_terms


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


def test_linear_terms_equal_pyomos_own():
    model = pyo.ConcreteModel()
    model.x, model.rate = pyo.Var(range(4)), pyo.Param(initialize=3, mutable=True)
    x = list(model.x.values())
    x[3].fix(7)
    model.named = pyo.Expression(expr=2 * x[1] - x[0] + 1)
    mixed = -(x[0] - 4 * model.named) / 2 + np.float64(3) * x[2] + model.rate * x[1] + x[3] * x[0]
    for expression in (mixed, (x[2] + 1) * 5 - x[2] + x[3], x[0] - x[0] + x[1], x[0]):
        (terms, constant), own = linear_terms(expression), generate_standard_repn(expression)
        assert constant == own.constant
        assert {v.name: k for v, k in terms} == {
            v.name: k for v, k in zip(own.linear_vars, own.linear_coefs, strict=True)
        }
    with pytest.raises(ValueError, match="not linear"):
        linear_terms(x[2] + 2 * x[0] * x[1])
