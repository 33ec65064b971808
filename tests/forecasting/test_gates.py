"""Each auction's prices are forecast from what its own gate knew."""

import numpy as np
import pytest

from germany_support import DAY, german_prices, german_site, local
from voltbid import Desk, forecast


def forecast_of(folder, prices, target, forecaster=None):
    run = forecast(Desk.open(german_site(folder, prices)), DAY, DAY, forecaster, target)
    assert not run.fallbacks
    return run.forecasts[0].mean


@pytest.mark.parametrize("forecaster", [None, "arima-copula"])
def test_an_earlier_auctions_result_is_not_its_own_forecast(tmp_path, forecaster):
    prices = german_prices()
    before = forecast_of(tmp_path, prices, "reserve:fcr", forecaster)
    prices["reserve_prices"].loc[local(DAY) :, "fcr"] += 9
    assert np.array_equal(forecast_of(tmp_path, prices, "reserve:fcr", forecaster), before)


@pytest.mark.parametrize(("auction", "is_known"), [("ida1", True), ("ida2", False)])
def test_an_intraday_forecast_knows_the_auctions_before_it(tmp_path, auction, is_known):
    prices = german_prices()
    before = forecast_of(tmp_path, prices, "intraday:ida2")
    prices["intraday_prices"].loc[local(DAY) :, auction] += 9
    assert (forecast_of(tmp_path, prices, "intraday:ida2") != before).any() == is_known
