"""What ERCOT does on a storage's behalf in real time, and what it charges for straying."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date

import numpy as np

from voltbid import Curve, Exchange, Floats, OfferBlock, Storage, qualified_mw
from voltbid_adapters.markets.ercot.rules import ErcotProduct, ErcotRules, SetPointCharge


class ErcotExchange(Exchange):
    """Since it co-optimises, it fills in what a storage leaves out (Protocols 6.5.7.3)."""

    rules: ErcotRules

    def whole_curves(self, curves: Mapping[str, Curve], day: date) -> Mapping[str, Curve]:
        rules = self.rules
        if not (rules.proxy_curves and rules.co_optimises(day)):
            return curves
        prices = rules.price_floor, rules.real_time_price_cap or rules.price_cap
        return {**curves} | {
            each.name: curves[each.name].extended(*prices, *each.grid_range_mw)
            for each in self.site.storage
        }

    def whole_offers(
        self, blocks: Sequence[OfferBlock], storage: Storage, day: date
    ) -> Sequence[OfferBlock]:
        products = self.rules.reserve_products
        qualified = [each for each in products if qualified_mw(self.site, storage, each, day)]
        return [*blocks, proxy_block(blocks, qualified, sum(map(abs, storage.grid_range_mw)))]


def proxy_block(
    blocks: Sequence[OfferBlock], products: Iterable[ErcotProduct], mw: float
) -> OfferBlock:
    """What ERCOT offers of ``products`` on a storage's behalf, above its own ``blocks``."""
    tops: dict[str, float] = {}
    for name, price in (each for block in blocks for each in block.prices.items()):
        tops[name] = max(price, tops.get(name, 0.0))
    prices = {
        each.name: max(
            each.proxy_price, *(tops.get(n, 0) for n in (each.name, *each.proxy_follows))
        )
        for each in products
        if each.proxy_price is not None
    }
    return OfferBlock(mw, prices)


def deviation_cost(charge: SetPointCharge, mw: Floats, price: Floats, set_mw: Floats) -> Floats:
    """Per hour, for each settlement interval (Protocols 6.6.5.5)."""
    band_mw = np.maximum(charge.band_share * np.abs(set_mw), charge.band_mw)
    above_mw, below_mw = (mw - set_mw - band_mw).clip(0), (set_mw - band_mw - mw).clip(0)
    least = charge.least_price
    return np.asarray(above_mw * np.maximum(price, least) + below_mw * np.maximum(-price, least))
