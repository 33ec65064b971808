"""One linear program of a site's day: its storages, reserves, plants, line and limits.

The position that its trades lead to can be delivered as it stands, with every reserve backed, so
it never leans on a later stage.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from voltbid import Backing, Floats, ReserveProduct, SolveReport, drawn_mwh
from voltbid.modelling import SolverModel, add_fees, add_storage, values_of
from voltbid_strategies.optimiser.day import NOISE, Day, Trades
from voltbid_strategies.optimiser.holdings import BROKEN_RESERVE_COST, Stake, needs_mwh
from voltbid_strategies.optimiser.trades import rounded_trades

_UNDELIVERED_COST = 1e6


class Plan:
    """It is built once, and solved for many prices, and many rewards and bounds of its lots.

    Unless it ``is_strict``, it may miss a delivery or a held reserve's charge, at a high cost.
    ``spare_mwh`` of each cycle limit is left unused.
    """

    def __init__(self, day: Day, spare_mwh: float, is_strict: bool, time_limit_s: float) -> None:
        self._day, self._is_strict, self._time_limit_s = day, is_strict, time_limit_s
        model = self._model = pyo.ConcreteModel("the day's plan")
        model.storage, model.rules = pyo.Block(range(len(day.stakes))), pyo.ConstraintList()
        model.amounts = pyo.VarList(bounds=(0, None))
        model.lot_mw = pyo.Var(range(len(day.lots)), bounds=(0, None))
        self._hours, self._steps = day.stakes[0].hours, range(len(day.prices))
        self._add, self._blocks = model.rules.add, list(model.storage.values())
        self._costs: list[Any] = []
        for block, stake in zip(self._blocks, day.stakes, strict=True):
            self._add_storage(block, stake, spare_mwh)
        site_mw = self._add_site()
        if day.most_sold:
            self._keep_cover(*day.most_sold)
        fees = add_fees(model, day.fees, site_mw)
        # Every lot must be a column of the solver's, whose reward is set later.
        profit = pyo.quicksum(model.lot_mw.values()) - pyo.quicksum(self._costs)
        profit -= self._hours * pyo.quicksum(fees)
        model.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
        self._solver, self._lot_mw = SolverModel(model), list(model.lot_mw.values())
        self._flows = [
            v for b in self._blocks for side in (b.charge_mw, b.discharge_mw) for v in side.values()
        ]
        self.report: SolveReport
        """Of the last call of ``best``."""

    def price(self, day: Day) -> None:
        """Start afresh at the prices of ``day``, which has the shape that it was built for."""
        sale, purchase = (0.0, 0.0) if day.premiums is None else day.premiums
        gains = [purchase - day.prices, sale + day.prices] * len(self._blocks)
        made = [(v, t) for mw in self._metered_mw.values() for t, v in enumerate(mw)]
        made = [(v, t) for v, t in made if not np.isscalar(v)]
        gains.append(day.prices[[t for _, t in made]])
        self._solver.restart([*self._flows, *(v for v, _ in made)], self._hours * np.hstack(gains))

    def best(self, rewards: Floats, least_mw: Floats, most_mw: Floats) -> Floats:
        """Each lot's MW, for these rewards per MW. Raise ``SolveError`` if nothing will do.

        Where it would deliver by charging and discharging at once, it keeps only its net direction.
        Binaries would gain a little on days of deeply negative prices, and take seconds each time.
        """
        self._set_lots(rewards, least_mw, most_mw)
        while not self._day.is_open:
            _, mw, _ = self._solver.solve_again(self._flows, self._time_limit_s)
            mw = mw.reshape(len(self._blocks), 2, -1)
            is_smaller = np.arange(2)[:, None] == mw.argmin(axis=1, keepdims=True)
            if not len(barred := np.flatnonzero(is_smaller & (mw > NOISE))):
                break
            self._solver.rebound([self._flows[n] for n in barred], *np.zeros((2, len(barred))))
        self.report = self._solver.solve(self._time_limit_s)
        return values_of(self._model.lot_mw)

    def margins(self, rewards: Floats, least_mw: Floats, most_mw: Floats) -> Floats:
        """What one more MW of each lot would add to the best profit."""
        self._set_lots(rewards, least_mw, most_mw)
        return self._solver.solve_again(self._lot_mw, self._time_limit_s)[2]

    def metered_mw(self) -> dict[str, Floats]:
        """By plant and load, as last solved."""
        return {name: np.array(list(map(pyo.value, mw))) for name, mw in self._metered_mw.items()}

    def trades(self) -> list[Trades]:
        """By storage, as last solved."""
        return list(map(rounded_trades, self._blocks, self._day.stakes))

    def _set_lots(self, rewards: Floats, least_mw: Floats, most_mw: Floats) -> None:
        self._solver.reprice(self._lot_mw, rewards)
        self._solver.rebound(self._lot_mw, least_mw, most_mw)

    def _miss(self, cost: float, may_be_strict: bool = True) -> Any:
        """A new variable for how far a limit is missed, at this cost."""
        if self._is_strict and may_be_strict:
            return 0.0
        self._costs.append(cost * (miss := self._model.amounts.add()))
        return miss

    def _leave_room(self, blocks: Sequence[Any], side: int, t: int, room_mw: Any) -> None:
        """Keep this from going below zero. Their trades share the rest, for rounding and steps."""
        self._add(room_mw + self._miss(_UNDELIVERED_COST) >= 0)
        for block in blocks:
            block.rooms.append((side, t, room_mw / len(blocks)))

    def _add_storage(self, block: Any, stake: Stake, spare_mwh: float) -> None:
        storage, held, opening = stake.storage, stake.headroom.backing, stake.opening
        add_storage(
            block,
            storage,
            len(self._steps),
            self._hours,
            opening.soc_mwh,
            discharged_mwh=opening.discharged_mwh,
            available=stake.terms.available,
        )
        self._costs += [block.wear_cost, block.recovery_cost, -stake.terms.closing_worth(block)]
        offered: list[list[tuple[ReserveProduct, Any, float]]] = [[] for _ in self._steps]
        for lot, mw in zip(self._day.lots, self._model.lot_mw.values(), strict=True):
            for here in offered[lot.span] if lot.storage == storage.name else ():
                here.append((lot.product, mw, lot.product.deployment))
        block.rooms, block.held = [], [Backing(*row) for row in np.column_stack(held).tolist()]
        block.due = [
            Backing.of(storage, stake.held.day, here) if here else Backing() for here in offered
        ]
        block.energy_mw = [
            block.discharge_mw[t]
            - block.charge_mw[t]
            - block.held[t].called_mw
            - block.due[t].called_mw
            for t in self._steps
        ]
        self._add_trades(block, stake)
        self._keep_charge(block, stake)
        for t in self._steps:
            if offered[t] or self._day.is_open:
                self._back_lots(block, stake, t)
            self._keep_tapered_power(block, stake, t)
        if storage.max_daily_cycles is not None:
            self._keep_cycles(block, stake, spare_mwh)

    def _add_trades(self, block: Any, stake: Stake) -> None:
        """``reach_mw`` is the most that its position could buy, and sell, whatever clears."""
        ranges, energy_mw = stake.trade_range_mw, stake.held.energy_mw.tolist()
        block.sold_mw = pyo.Var(range(len(ranges)), bounds=lambda _, k: (0, ranges[k][1]))
        block.bought_mw = pyo.Var(range(len(ranges)), bounds=lambda _, k: (0, -ranges[k][0]))
        block.reach_mw, position_mw, sold_mwh = [[-mw, mw] for mw in energy_mw], list(energy_mw), []
        for period, sold, bought in zip(
            stake.periods, block.sold_mw.values(), block.bought_mw.values(), strict=True
        ):
            hours = self._hours * (period.stop - period.start)
            self._costs += [self._day.hurdle * hours * (sold + bought)] * bool(self._day.hurdle)
            sold_mwh.append(hours * sold)
            for t in self._steps[period]:
                position_mw[t] += sold - bought
                block.reach_mw[t] = [bought - energy_mw[t], sold + energy_mw[t]]
        if self._day.is_open:
            stake.terms.restrict(block, block.energy_mw)
            return
        for output_mw, mw in zip(block.energy_mw, position_mw, strict=True):
            cost = _UNDELIVERED_COST * self._hours
            self._add(output_mw - mw + self._miss(cost) - self._miss(cost) == 0)
        if sold_mwh and self._day.site.limits.max_daily_cycles is not None:
            # The owner's limit counts an auction's sales, whatever they offset.
            left_mwh = stake.storage.daily_discharge_mwh - stake.opening.discharged_mwh
            self._add(pyo.quicksum(sold_mwh) <= max(left_mwh - 20 * stake.margin_mwh, 0.0))

    def _keep_charge(self, block: Any, stake: Stake) -> None:
        low_mwh, high_mwh = stake.soc_range_mwh
        ranges = np.column_stack([low_mwh + stake.margin_mwh, high_mwh - stake.margin_mwh])
        for soc_mwh, (low, high) in zip(block.soc_mwh.values(), ranges.tolist(), strict=True):
            if self._is_strict:
                soc_mwh.bounds = low, high
            else:
                self._keep_between(soc_mwh, low, high, BROKEN_RESERVE_COST)
        self._keep_between(block.soc_mwh[len(ranges) - 1], *stake.closing)

    def _keep_between(self, soc_mwh: Any, low_mwh: float, high_mwh: float, cost: float) -> None:
        miss = self._miss(cost, may_be_strict=False)
        if low_mwh > -math.inf:
            self._add(soc_mwh + miss >= low_mwh)
        if high_mwh < math.inf:
            self._add(soc_mwh - miss <= high_mwh)

    def _back_lots(self, block: Any, stake: Stake, t: int) -> None:
        """An energy bid may not clear, so it frees no power for a reserve."""
        there, held, due = block.available[t], block.held[t], block.due[t]
        for side, (rating_mw, way) in enumerate(
            ((there.charge_mw, "down"), (there.discharge_mw, "up"))
        ):
            kept_mw, lot_mw = (getattr(each, f"{way}_mw") for each in (held, due))
            restoring_mw = sum(getattr(each, f"restoring_{way}_mw") for each in (held, due))
            free_mw, sign = max(rating_mw - kept_mw, 0.0), 2 * side - 1
            if self._day.is_open:
                self._add(sign * block.energy_mw[t] + lot_mw <= free_mw)
            if not (np.isscalar(lot_mw) and np.isscalar(restoring_mw)):
                self._add(lot_mw + restoring_mw - self._miss(BROKEN_RESERVE_COST) <= free_mw)
            if not np.isscalar(lot_mw):
                self._leave_room([block], side, t, free_mw - lot_mw - block.reach_mw[t][side])
        lots_mwh, held_mwh = (
            needs_mwh(stake.storage, each, stake.dispatch_hours) for each in (due, held)
        )
        for soc_mwh in (block.soc_mwh[t - 1] if t else block.opening_soc_mwh, block.soc_mwh[t]):
            spares_mwh = soc_mwh - there.floor_mwh, there.ceiling_mwh - soc_mwh
            for lot_mwh, kept_mwh, spare_mwh in zip(lots_mwh, held_mwh, spares_mwh, strict=True):
                if not np.isscalar(lot_mwh):
                    miss = self._miss(BROKEN_RESERVE_COST, may_be_strict=False)
                    self._add(lot_mwh + kept_mwh + stake.margin_mwh - miss <= spare_mwh)

    def _keep_tapered_power(self, block: Any, stake: Stake, t: int) -> None:
        """Leave the reserves their power, and rounding a tick, where a taper lowers the rating."""
        storage, held, due = stake.storage, block.held[t], block.due[t]
        for sign, (empty_mw, mw_per_mwh) in storage.taper_lines.items():
            kept_mw = held.up_mw + due.up_mw if sign > 0 else held.down_mw + due.down_mw
            is_kept = not np.isscalar(kept_mw) or kept_mw
            slowing = 1 + mw_per_mwh * float(drawn_mwh(storage, sign, stake.dispatch_hours))
            spare_mw = 10.0**-stake.mw_decimals * 1.5 + abs(mw_per_mwh) * stake.margin_mwh
            # The trade must be possible even if the call that offsets it never comes.
            spare_mw += max(-sign * held.called_mw, 0.0) * (slowing - 1)
            miss = self._miss(BROKEN_RESERVE_COST, may_be_strict=False)
            spent_mwh = due.held_mwh if sign > 0 else -due.room_mwh
            edges = [block.soc_mwh[t], block.soc_mwh[t - 1] if t else stake.opening.soc_mwh]
            for soc_mwh in edges if is_kept else edges[:1]:
                most_mw = (empty_mw + mw_per_mwh * (soc_mwh - spent_mwh)) / (
                    slowing if is_kept else 1
                )
                self._add(sign * block.energy_mw[t] + kept_mw + spare_mw - miss <= most_mw)

    def _keep_cycles(self, block: Any, stake: Stake, spare_mwh: float) -> None:
        allowed_mwh = stake.discharge_allowed_mwh
        miss = self._miss(BROKEN_RESERVE_COST, may_be_strict=False)
        # Discharge only adds up, so a limit matters only where the next one is looser.
        for t, is_last in enumerate(np.diff(allowed_mwh, append=np.inf) > 0):
            promised_mwh = block.due[t].held_mwh * stake.storage.discharge_efficiency
            if is_last or not np.isscalar(promised_mwh):
                discharge_mw = pyo.quicksum(block.discharge_mw[u] for u in range(t + 1))
                most_mwh = max(allowed_mwh[t] - spare_mwh - stake.margin_mwh, 0.0)
                self._add(self._hours * discharge_mw + promised_mwh - miss <= most_mwh)

    def _add_site(self) -> list[Any]:
        """Add the plants, the loads and the line, and give the site's flow in each interval."""
        day, self._metered_mw = self._day, {}
        for name, expected_mw, cost in day.metered:
            made_mw = self._metered_mw[name] = expected_mw.tolist()
            if cost is None:
                continue
            for t in np.flatnonzero(expected_mw).tolist():
                made_mw[t] = self._model.amounts.add()
                self._add(made_mw[t] <= expected_mw.item(t))
                self._costs.append(self._hours * cost * made_mw[t])
        beside_mw = [sum(mw[t] for mw in self._metered_mw.values()) for t in self._steps]
        if day.metered or len(self._blocks) > 1:
            for t in self._steps:
                self._share_line(t, beside_mw[t])
        return [
            mw + sum(b.discharge_mw[t] - b.charge_mw[t] for b in self._blocks)
            for t, mw in enumerate(beside_mw)
        ]

    def _share_line(self, t: int, beside_mw: Any) -> None:
        """Storages may not count on each other's bids. A plant comes before any reserve."""
        connection, blocks, metered = self._day.site.connection, self._blocks, self._day.metered
        firm_mw = sum(each.mw.item(t) for each in metered if each.cost is None)
        most_mw = sum(each.mw.item(t) for each in metered)
        for side, line_mw in enumerate((-connection.site_range_mw[0], connection.max_export_mw)):
            if line_mw == math.inf:
                continue
            sign, field = 2 * side - 1, ("down_mw", "up_mw")[side]
            held_mw, lots_mw, held_restoring_mw, lots_restoring_mw = (
                sum(getattr(getattr(b, n)[t], name) for b in blocks)
                for name in (field, f"restoring_{field}")
                for n in ("held", "due")
            )
            # A load that passes the line on its own leaves it no less than empty.
            free_mw = max(line_mw, sign * firm_mw if sign < 0 else 0.0) - held_mw - lots_mw
            rooms = [free_mw - sign * (beside_mw + sum(b.energy_mw[t] for b in blocks))]
            if not self._day.is_open:
                reach_mw = sum(b.reach_mw[t][side] for b in blocks)
                # A plant's offer may not clear, so it frees no import that a reserve holds.
                is_firm = side or held_mw > 0
                rooms.append(free_mw - reach_mw - sign * (firm_mw if is_firm else beside_mw))
            for room_mw in (each for each in rooms if not np.isscalar(each)):
                self._leave_room(blocks, side, t, room_mw)
            if not np.isscalar(lots_mw):
                first_mw = max(most_mw if side else -firm_mw, 0.0)
                self._add(lots_mw <= max(line_mw - first_mw - held_mw, 0.0))
            if not np.isscalar(lots_restoring_mw) or (
                held_restoring_mw and not np.isscalar(lots_mw)
            ):
                left_mw = max(line_mw - held_mw - held_restoring_mw, 0.0)
                self._add(lots_mw + lots_restoring_mw <= left_mw)

    def _keep_cover(self, size: int, most_mwh: float) -> None:
        """Any ``size`` intervals sell only what the charge could cover in a spike.

        The charge and the room that a reserve holds anywhere in that spike cover nothing.
        """
        stakes = self._day.stakes
        is_held = not stakes[0].market.reserves_are_financial(stakes[0].held.day)
        pairs = list(zip(self._blocks, stakes, strict=True)) * is_held

        def total(t: int, field: str) -> Any:
            return sum(
                (getattr(block.held[t], field) + getattr(block.due[t], field))
                * (stake.storage.discharge_efficiency if field.endswith("mwh") else 1)
                for block, stake in pairs
            )

        short_mw = [
            sum(block.reach_mw[t][1] for block in self._blocks) + total(t, "lowered_mw")
            for t in self._steps
        ]
        kept_mwh = [[total(t, field) for t in self._steps] for field in ("held_mwh", "room_mwh")]
        for t in range(max(len(short_mw) - size, 0) + 1):
            # A spike may start within an interval, and so touch one more.
            mwh = sum(self._greatest(each[max(t - 1, 0) : t + size + 1]) for each in kept_mwh)
            mwh += self._hours * pyo.quicksum(short_mw[t : t + size])
            self._add(mwh - self._miss(BROKEN_RESERVE_COST) <= most_mwh)

    def _greatest(self, amounts: Sequence[Any]) -> Any:
        """No less than any of them."""
        if all(map(np.isscalar, amounts)):
            return max(amounts)
        greatest = self._model.amounts.add()
        for amount in amounts:
            self._add(amount <= greatest)
        return greatest
