"""Clearing the site's bids together with the other participants' (Zhang 2026, eqs. 27-47)."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date

from voltbid import (
    ENERGY,
    Auction,
    Award,
    Awards,
    Bid,
    Curve,
    Exchange,
    History,
    RealTimeClearing,
    Site,
)
from voltbid_adapters.stack_market.clearing import Balance, Block, clear, curve_blocks
from voltbid_adapters.stack_market.rules import DOWN, UP, StackRules


class StackExchange(Exchange):
    """A generator owns its blocks by its number, and a resource of the site by its name."""

    rules: StackRules

    def __init__(self, site: Site, rules: StackRules, history: History) -> None:
        super().__init__(site, rules, history)
        self._deployed: dict[tuple[int, str, str], float] = {}

    def clear(self, auction: Auction, day: date, bids: Iterable[Bid]) -> list[Award]:
        """Energy and both reserves, jointly (eqs. 27-38)."""
        bids, own = list(bids), defaultdict[tuple[str, int], list[Block]](list)
        for bid in bids:
            limits = self._floor(bid.product), self.rules.price_cap
            own[bid.product, bid.start] += curve_blocks(bid.resource, bid.curve, 0.0, *limits)
        balances = [self._day_ahead_balance(*key, blocks) for key, blocks in own.items()]
        cleared = dict(zip(own, clear(balances) if own else (), strict=True))
        return [
            Award(auction.name, *bid[:4], round(result.mw.get(bid.resource, 0.0), 9), result.price)
            for bid in bids
            for result in [cleared[bid.product, bid.start]]
        ]

    def clear_real_time(
        self, start: int, curves: Mapping[str, Curve], awards: Awards
    ) -> RealTimeClearing:
        """Balance the wind's deviation with what was reserved, and new offers (eqs. 39-47)."""
        floor, cap = self.rules.price_floor, self.rules.balancing_cap
        blocks = self._rivals_in_real_time(start, awards)
        awarded_mw = {name: awards.mw_at(start, name) for name in curves}
        for name, curve in curves.items():
            blocks += curve_blocks(name, curve, awarded_mw[name], floor, cap)
            # Reserve that the curve does not offer is still there to call, as the last resort.
            up_mw = awards.mw_at(start, name, UP) - max(curve.mw[-1] - awarded_mw[name], 0.0)
            down_mw = awards.mw_at(start, name, DOWN) - max(awarded_mw[name] - curve.mw[0], 0.0)
            blocks += [Block(name, cap, max(up_mw, 0.0)), Block(name, floor, -max(down_mw, 0.0))]
        short_mw = self._mw("wind_forecast", start) - self._mw("wind", start)
        for load in self.site.load:
            drawn_mw = self.history[f"output:{load.name}"].settled_at(start)
            short_mw += drawn_mw + awards.mw_at(start, load.name)
        [result] = clear([Balance(short_mw, blocks, floor, cap)])
        moves_mw = {name: result.mw[name] for name in curves}
        self._deployed.clear()
        for name, deployed_mw in self._deployed_mw(start, moves_mw, awards).items():
            product = UP if deployed_mw > 0 else DOWN
            self._deployed[start, name, product] = abs(deployed_mw) / awards.mw_at(
                start, name, product
            )
            moves_mw[name] -= deployed_mw
        return RealTimeClearing(
            result.price, {name: awarded_mw[name] + mw for name, mw in moves_mw.items()}
        )

    def deployment(self, start: int, resource: str, product: str) -> float:
        """As the interval just cleared called it."""
        return self._deployed.get((start, resource, product), 0.0)

    def _mw(self, name: str, start: int) -> float:
        return self.history[f"stack:{name}"].settled_at(start)

    def _floor(self, product: str) -> float:
        return self.rules.price_floor if product == ENERGY else 0.0

    def _day_ahead_balance(self, product: str, start: int, own: list[Block]) -> Balance:
        offers = [getattr(generator, product) for generator in self.rules.generators]
        blocks = [Block(number, offer.price, offer.mw) for number, offer in enumerate(offers)]
        if product == ENERGY:
            blocks.insert(0, Block(None, self.rules.wind_price, self._mw("wind_forecast", start)))
        wanted_mw = self._mw("demand" if product == ENERGY else f"{product}_requirement", start)
        return Balance(wanted_mw, blocks + own, self._floor(product), self.rules.price_cap)

    def _rivals_in_real_time(self, start: int, awards: Awards) -> list[Block]:
        """The generators hold the reserve that the site does not."""
        balances = []
        for product in (UP, DOWN):
            balance = self._day_ahead_balance(product, start, [])
            own_mw = sum(awards.mw_at(start, name, product) for name in self.site.resource_names)
            balances.append(balance._replace(wanted_mw=balance.wanted_mw - own_mw))
        up, down = clear(balances)
        blocks = [Block(None, self.rules.wind_price, -self._mw("wind", start))]
        for number, generator in enumerate(self.rules.generators):
            blocks += [
                Block(number, generator.energy.price, up.mw[number]),
                Block(number, generator.energy.price, -down.mw[number]),
                Block(number, generator.real_time.price, generator.real_time.mw),
            ]
        return blocks

    def _deployed_mw(
        self, start: int, moves_mw: Mapping[str, float], awards: Awards
    ) -> dict[str, float]:
        """A storage's move uses its reserve first, unless it only passes power to another."""
        reserved_mw, unreserved_mw, side_mw = {}, {}, {True: 0.0, False: 0.0}
        for storage in self.site.storage:
            name, is_up = storage.name, moves_mw[storage.name] > 0
            reserved_mw[name] = awards.mw_at(start, name, UP if is_up else DOWN)
            awarded_mw = awards.mw_at(start, name)
            spare_mw = (
                storage.max_discharge_mw - awarded_mw
                if is_up
                else storage.max_charge_mw + awarded_mw
            )
            unreserved_mw[name] = min(abs(moves_mw[name]), max(spare_mw - reserved_mw[name], 0.0))
            side_mw[is_up] += unreserved_mw[name]
        passed_mw, deployed_mw = min(side_mw.values()), {}
        for name, free_mw in unreserved_mw.items():
            is_up = moves_mw[name] > 0
            own_part_mw = free_mw * passed_mw / side_mw[is_up] if free_mw else 0.0
            if (mw := min(abs(moves_mw[name]) - own_part_mw, reserved_mw[name])) > 0:
                deployed_mw[name] = mw if is_up else -mw
        return deployed_mw
