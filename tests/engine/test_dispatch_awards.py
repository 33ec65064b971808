"""One dispatch run's awards, against a linear program written from the operator's rules."""

import numpy as np
import pytest
from scipy.optimize import linprog

from co_optimised_support import FIRST_DAY, HOLD_HOURS, flat_files, write_co_optimised
from support import BATTERY
from voltbid import Bid, Curve, Desk, OfferBlock, offer_blocks
from voltbid.bidding.position import Position
from voltbid.exchange.co_optimising import RunPrices
from voltbid.intervals import Intervals
from voltbid.physics.availability import Availability
from voltbid.simulation.operator import Operator
from voltbid_adapters.markets.ercot.operator import proxy_block

UP = ["regulation_up", "rrs", "ecrs", "non_spin"]
MAX_MW = {"regulation_up": 14, "regulation_down": 7, "rrs": 70, "ecrs": 140, "non_spin": 35}
RUN_HOURS = 5 / 60


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    tables = {
        "storage": [BATTERY, BATTERY | {"name": "Second", "power_mw": 20, "energy_mwh": 15}],
        "connection": {"export_limit_mw": 60, "import_limit_mw": 75},
        "reserves": {"max_mw": MAX_MW},
    }
    folder = tmp_path_factory.mktemp("site")
    return Desk.open(write_co_optimised(folder, flat_files(FIRST_DAY), **tables))


def random_offers(random, power_mw):
    """Energy steps from full charge upwards, and linked blocks that get dearer."""
    sold_mw = min(power_mw, 40)
    sizes = [power_mw / 2] * 2 + [sold_mw / 2] * 2
    energy = list(zip(np.sort(random.uniform(0, 60, 4)), sizes, strict=True))
    blocks = []
    for products in (UP, ["regulation_down"]):
        prices = {product: random.uniform(0.1, 8) for product in products}
        for _ in range(3):
            blocks.append((random.integers(1, 30), prices))
            prices = {
                p: x + random.uniform(0, 5) for p, x in prices.items() if random.random() < 0.8
            }
    return energy, blocks


def best_awards(site, offers, soc_mwh, price, reserve_prices):
    """Charging and discharging steps and each block's products are columns; the rules are rows."""
    columns = []
    for storage in site.storage:
        energy, blocks = offers[storage.name]
        for n, (cost, mw) in enumerate(energy):
            sign = 1 if n > 1 else -1
            columns.append((storage.name, "energy", sign, None, sign * (price - cost), mw))
        for n, (mw, prices) in enumerate(blocks):
            columns += [
                (storage.name, p, 0, n, reserve_prices[p] - x, mw) for p, x in prices.items()
            ]
    name, product, sign, block, gain, upper = (
        np.array(each) for each in zip(*columns, strict=True)
    )
    up, down = np.isin(product, UP), product == "regulation_down"
    hold = np.array([HOLD_HOURS.get(each, 0) for each in product])
    rows = [(sign + up, 60), (down - sign, 75)]
    for storage in site.storage:
        own, soc = name == storage.name, soc_mwh[storage.name]
        rows += [
            *((own & (product == p), mw * storage.power_mw / 70) for p, mw in MAX_MW.items()),
            (own * (sign + up), storage.power_mw),
            (own * (down - sign), storage.power_mw),
            (own * (hold * up + (sign > 0) * RUN_HOURS), soc * 0.9),
            (own * (hold * down + (sign < 0) * RUN_HOURS), (storage.energy_mwh - soc) / 0.9),
            *((own & (block == n), mw) for n, (mw, _) in enumerate(offers[storage.name][1])),
        ]
    matrix, limits = zip(*rows, strict=True)
    mw = linprog(-gain, np.array(matrix, float), limits, bounds=[(0, u) for u in upper]).x
    weights = np.where(product == "energy", sign, 1) * mw
    return {
        (s.name, p): weights[(name == s.name) & (product == p)].sum()
        for s in site.storage
        for p in ("energy", *HOLD_HOURS)
    }


@pytest.mark.parametrize("seed", range(8))
def test_a_run_awards_what_a_separate_program_does(desk, seed):
    random, site, market = np.random.default_rng(seed), desk.site, desk.market
    start = market.clock.day_start(FIRST_DAY)
    for _ in range(25):
        offers = {s.name: random_offers(random, s.power_mw) for s in site.storage}
        soc_mwh = {s.name: s.energy_mwh * random.beta(0.6, 0.6) for s in site.storage}
        prices = RunPrices(random.uniform(0, 60), {p: random.exponential(12) for p in HOLD_HOURS})
        position, curves = Position(start, soc_mwh, standing_offers={start: {}}), {}
        for name, (energy, blocks) in offers.items():
            curves[name] = Curve.from_blocks(energy[:2], energy[2:])
            position.standing_offers[start][name] = {
                f"linked:{p}": Curve.from_blocks(sell=[(x[p], mw) for mw, x in blocks if p in x])
                for p in HOLD_HOURS
            }
        asked = Operator(market, market.exchange(desk.history), position).instruct(
            Intervals(start, start + 300, 300),
            curves,
            {name: curve.mw_at(prices.energy) for name, curve in curves.items()},
            prices,
            {},
            {s.name: Availability.nameplate(s) for s in site.storage},
        )
        for (name, product), mw in best_awards(site, offers, soc_mwh, *prices).items():
            got = asked.mw[name] if product == "energy" else asked.reserve_mw[name].get(product, 0)
            assert got == pytest.approx(mw, abs=1e-5), (name, product)


def test_linked_offers_stack_on_the_same_megawatts_and_plain_ones_add_up(desk):
    curves = {
        "linked:rrs": Curve.from_blocks(sell=[(1, 10), (4, 20)]),
        "linked:ecrs": Curve.from_blocks(sell=[(2, 15)]),
        "linked:regulation_down": Curve.fixed(5),
        "non_spin": Curve.fixed(7),
    }
    bids = [Bid("BESS1", product, 0, 3600, curve) for product, curve in curves.items()]
    assert offer_blocks(bids, desk.market.products) == [
        (10, {"ecrs": 2, "rrs": 1}),
        (5, {"ecrs": 2, "rrs": 4}),
        (15, {"rrs": 4}),
        (5, {"regulation_down": 0}),
        (7, {"non_spin": 0}),
    ]


def test_the_proxy_offer_is_above_its_floor_and_the_slower_products(desk):
    products = [p.model_copy(update={"proxy_price": 20}) for p in desk.market.products.values()]
    blocks = [OfferBlock(5, {"rrs": 90, "ecrs": 30}), OfferBlock(5, {"ecrs": 40, "non_spin": 3})]
    expected = {"regulation_up": 40, "regulation_down": 20, "rrs": 90, "ecrs": 40, "non_spin": 20}
    assert proxy_block(blocks, products, 100) == (100, expected)
