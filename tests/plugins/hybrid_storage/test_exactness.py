"""The price maker against enumeration and the paper's KKT form."""

from collections import defaultdict
from itertools import product
from types import SimpleNamespace

import numpy as np
import pyomo.core as pyo
import pytest

from stack_support import CAP, small_case
from support import BATTERY
from voltbid.modelling import solve


def hour_of(desk, t):
    names = ("demand", "wind_forecast", "wind", "up_requirement")
    return [desk.history[f"stack:{name}"].values.item(t) for name in names]


def clearing_prices(offers, wanted_mw, also=()):
    """Every listed price at which these ``(price, mw)`` offers may supply exactly so much."""
    return [
        price
        for price in {*(price for price, mw in offers if mw), *also}
        if sum(mw for p, mw in offers if p < price)
        <= wanted_mw
        <= sum(mw for p, mw in offers if p <= price)
    ]


def best_hourly_profits(desk, t):
    """By the output of each storage, over every whole-MW offer and every price it could meet."""
    demand, forecast, wind, required = hour_of(desk, t)
    rivals, best = desk.market.rules.generators, defaultdict(lambda: -np.inf)
    reserve_offers = [(g.up.price, g.up.mw) for g in rivals]
    energy_offers = [(0, forecast), *((g.energy.price, g.energy.mw) for g in rivals)]

    def rivals_reserve(wanted_mw):
        for g in sorted(rivals, key=lambda g: g.up.price):
            yield g.energy.price, (mw := min(wanted_mw, g.up.mw))
            wanted_mw -= mw

    choices = [
        [
            (side, traded, reserved, moved)
            for side, traded, reserved, moved in product((1, -1), *[range(int(s.power_mw) + 1)] * 3)
            if traded + max(reserved, moved) <= s.power_mw
        ]
        for s in desk.site.storage
    ]
    for units in product(*choices):
        up, down = (sum(unit[2] for unit in units if unit[0] == side) for side in (1, -1))
        if max(up, down) > required:
            continue
        traded, moved = (sum(unit[0] * unit[k] for unit in units) for k in (1, 3))
        reserves = sum(
            mw * max(clearing_prices(reserve_offers, required - mw)) for mw in (up, down)
        )
        balancing = [(0, wind), *rivals_reserve(required - up), *rivals_reserve(required - down)]
        balancing += [(g.real_time.price, g.real_time.mw) for g in rivals]
        for day_ahead, real_time in product(
            clearing_prices(energy_offers, demand - traded),
            clearing_prices(balancing, forecast + required - down - moved, [CAP]),
        ):
            if any(s * (real_time - day_ahead) > 0 and e and m < r for s, e, r, m in units):
                continue
            output = tuple(unit[0] * (unit[1] + unit[3]) for unit in units)
            revenue = day_ahead * traded + reserves + real_time * moved
            best[output] = max(best[output], revenue - 2 * sum(map(abs, output)))
    return best


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_is_that_of_enumeration(tmp_path, seed):
    desk, plan = small_case(tmp_path, seed, hours=3)
    profits = {(1, 2): 0}
    for t in range(3):
        before, profits = profits, defaultdict(lambda: -np.inf)
        for (soc, earned), (mw, more) in product(
            before.items(), best_hourly_profits(desk, t).items()
        ):
            if 0 <= (slow := soc[0] - mw[0]) <= 2 and 0 <= (fast := soc[1] - mw[1]) <= 4:
                profits[slow, fast] = max(profits[slow, fast], earned + more)
    best = max(profit for (slow, fast), profit in profits.items() if slow >= 1 and fast >= 2)
    assert plan.profit == pytest.approx(best)


class KktForm:
    """The paper's own program: offers as variables, and both lower levels by big-M conditions."""

    def __init__(self, desk, hours):
        self.model = pyo.ConcreteModel()
        self.model.real, self.model.binary = pyo.VarList(), pyo.VarList(within=pyo.Binary)
        self.model.rows = pyo.ConstraintList()
        self.add, self.desk, self.profit = self.model.rows.add, desk, 0
        self.soc = {s.name: s.initial_soc_mwh for s in desk.site.storage}
        for t in range(hours):
            self.add_hour(t)
        for s in desk.site.storage:
            self.add(self.soc[s.name] >= s.initial_soc_mwh)
        self.model.profit = pyo.Objective(expr=self.profit, sense=pyo.maximize)

    def variable(self, high):
        variable = self.model.real.add()
        variable.bounds = (0, high)
        return variable

    def clear(self, wanted_mw, rivals, own, prices):
        """Offers are ``(sign, price, mw, largest mw)``. Returns what clears of each list.

        An optimum has its prices among ``prices``, which makes price times quantity linear.
        """
        picks = {price: self.model.binary.add() for price in sorted(set(prices))}
        self.add(sum(picks.values()) == 1)
        dual, cleared = sum(price * pick for price, pick in picks.items()), []
        for sign, price, mw, most in rivals + own:
            cleared.append(taken := self.variable(most))
            at_zero, at_full = self.variable(CAP), self.variable(CAP)
            is_zero, is_full = self.model.binary.add(), self.model.binary.add()
            self.add(sign * (price - dual) - at_zero + at_full == 0)
            self.add(taken <= mw)
            self.add(at_zero <= CAP * is_zero)
            self.add(taken <= most * (1 - is_zero))
            self.add(at_full <= CAP * is_full)
            self.add(mw - taken <= most * (1 - is_full))
        signed = [offer[0] * mw for offer, mw in zip(rivals + own, cleared, strict=True)]
        self.add(sum(signed) == wanted_mw)
        parts = {price: self.variable(8) - 4 * pick for price, pick in picks.items()}
        for price, part in parts.items():
            self.add(part <= 4 * picks[price])
        self.add(sum(parts.values()) == sum(signed[len(rivals) :]))
        self.profit += sum(price * part for price, part in parts.items())
        return cleared[: len(rivals)], cleared[len(rivals) :]

    def add_hour(self, t):
        demand, forecast, wind, required = hour_of(self.desk, t)
        rivals, sides = self.desk.market.rules.generators, self.add_offers()

        def stated(kind):
            return [(1, (o := getattr(g, kind)).price, o.mw, o.mw) for g in rivals]

        def own(kind, signs=(1, -1)):
            return [
                (s.sign if len(signs) > 1 else 1, *s.offers[kind], 3)
                for s in sides
                if s.sign in signs
            ]

        energy_prices = [0, *(g.energy.price for g in rivals)]
        offers = [(1, 0, forecast, forecast), *stated("energy")]
        _, traded = self.clear(demand, offers, own("energy"), energy_prices)
        balancing, deployable = [(-1, 0, wind, wind), *stated("real_time")], []
        for sign, kind in ((1, "up"), (-1, "down")):
            prices = [g.up.price for g in rivals]
            theirs, ours = self.clear(required, stated(kind), own("reserve", [sign]), prices)
            balancing += [
                (sign, g.energy.price, mw, 2) for g, mw in zip(rivals, theirs, strict=True)
            ]
            held = zip([side for side in sides if side.sign == sign], ours, strict=True)
            deployable += [(sign, side.offers["energy"][0], mw, 3) for side, mw in held]
        prices = [*energy_prices, *(g.real_time.price for g in rivals), CAP]
        _, moved = self.clear(forecast - wind, balancing, deployable + own("real_time"), prices)
        for side, *parts in zip(sides, traded, moved[:4], moved[4:], strict=True):
            s, mw = side.storage, sum(parts) + side.transfer
            self.soc[s.name] -= (
                mw / s.discharge_efficiency if side.sign > 0 else -mw * s.charge_efficiency
            )
            self.profit -= s.wear_cost * mw
        for s in self.desk.site.storage:
            self.add((s.min_soc_mwh, self.soc[s.name], s.max_soc_mwh))

    def add_offers(self):
        """Eqs. 3-6 and 11-25. Returns the two discharging sides, then the charging ones."""
        storages, states = self.desk.site.storage, ("idle", "cg", "dg", "cs", "ds", "cgs", "dgs")
        is_in = [{state: self.model.binary.add() for state in states} for _ in storages]
        most_mw = min(s.power_mw for s in storages)
        sent = [self.variable(most_mw) for _ in storages]
        for n, own in enumerate(is_in):
            self.add(sum(own.values()) == 1)
            self.add(own["ds"] + own["dgs"] == is_in[1 - n]["cs"] + is_in[1 - n]["cgs"])
            self.add(sent[n] <= most_mw * (own["ds"] + own["dgs"]))
        sides = []
        for (sign, letter), (n, s) in product(((1, "d"), (-1, "c")), enumerate(storages)):
            grid, other, both = (is_in[n][letter + state] for state in ("g", "s", "gs"))
            kinds = ("energy", "reserve", "real_time")
            offers = {kind: (self.variable(CAP), self.variable(s.power_mw)) for kind in kinds}
            transfer, offered = sent[n if sign > 0 else 1 - n], sum(q for _, q in offers.values())
            self.add(offered <= abs(s.grid_range_mw[sign > 0]) * (grid + both))
            self.add(offered + transfer <= s.power_mw * (grid + other + both))
            sides.append(SimpleNamespace(sign=sign, storage=s, offers=offers, transfer=transfer))
        return sides


@pytest.mark.parametrize(
    ("seed", "slow"), [(0, {}), (1, {}), (2, {"import_limit_mw": 0}), (3, {"export_limit_mw": 0})]
)
def test_the_optimum_is_that_of_the_papers_kkt_form(tmp_path, seed, slow):
    desk, plan = small_case(tmp_path, seed, hours=2, storage=BATTERY, slow=slow)
    report = solve(KktForm(desk, hours=2).model, 120, 0)
    assert report.status == "optimal"
    assert plan.profit == pytest.approx(report.objective, abs=0.01)
