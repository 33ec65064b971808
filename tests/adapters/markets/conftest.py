from functools import cache

import pytest
from lxml import etree

from support import registry_with, write_site
from voltbid import Market
from voltbid.bidding.validator import Validator
from voltbid.desk import open_market
from voltbid.site.file import read_site


class Bare(Market):
    """A stranger's market, which has rules and nothing else."""


@cache
def _registry():
    return registry_with(markets={"bare": Bare})


@pytest.fixture
def market_for(tmp_path):
    """A market by its name or its ``[market]`` table, without any data."""

    def market_for(market, **tables):
        market = {"name": market} if isinstance(market, str) else market
        site = read_site(write_site(tmp_path, {}, market=market, **tables))
        return open_market(site, _registry())

    return market_for


@pytest.fixture
def admit():
    """Fits and validates bids, as a cycle does."""

    def admit(market, gate, bids):
        fitted = market.fit_bids(bids, gate)
        Validator(market).check(fitted, gate)
        return sorted(fitted)

    return admit


@pytest.fixture(scope="session")
def ercot_schemas(real_data):
    """ERCOT's own, for ``bids`` and ``awards``."""
    names = {"bids": "ErcotTransactions.xsd", "awards": "ErcotAwards.xsd"}
    folder = real_data / "ercot-schema"
    return {key: etree.XMLSchema(etree.parse(folder / name)) for key, name in names.items()}
