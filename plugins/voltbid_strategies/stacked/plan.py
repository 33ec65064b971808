"""One schedule that holds all of a day's offers, so that whatever clears can be delivered.

A sale and a purchase in one hour can both promise a gain, since each clears at different prices. A
linear program would take both, and a search over the choices takes ten times as long as rounding.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from voltbid import Bid, Context, Curve, Floats, SolveReport, Storage
from voltbid.modelling import SolverModel, add_fees, add_reserves, add_storage, net_mw, solve
from voltbid_strategies.shared.charge_value.obligations import CALLED_MW
from voltbid_strategies.shared.terms import Terms
from voltbid_strategies.stacked.reserve_pricing import IDLE_SURPLUS, Reserve, ReserveBlock

_RELATIVE_GAP = 0.02
_LEAST_MW = 1e-6
_LEAST_MWH = 1e-6


class Gains(NamedTuple):
    """What the plan counts for each MWh that it sells or buys in each interval."""

    sale: Floats
    purchase: Floats
    wear_weight: float


class SalesCap(NamedTuple):
    """The most that may be sold in any run of ``size`` intervals."""

    size: int
    mwh: float


class OfferPlan(NamedTuple):
    energy_mw: Floats
    """Before any deployment."""
    blocks: list[list[ReserveBlock]]
    report: SolveReport

    def reserve_bids(self, context: Context, storage: Storage) -> Iterator[Bid]:
        """A contract that spans several intervals takes the mean of their offers."""
        for period in context.periods:
            spanned, steps = self.blocks[context.intervals.span(*period)], defaultdict(list)
            for block in (block for blocks in spanned for block in blocks):
                steps[block.product].append((block.price, block.mw / len(spanned)))
            for product, sell in steps.items():
                yield Bid(storage.name, product, *period, Curve.from_blocks(sell=sell))


def best_plan(
    day: date,
    hours: float,
    storage: Storage,
    ends_mwh: tuple[float, float],
    gains: Gains,
    reserves: Sequence[Reserve],
    blocks: list[list[ReserveBlock]],
    terms: Terms,
    time_limit_s: float,
    cap: SalesCap | None = None,
    is_delivered: bool = False,
) -> OfferPlan:
    """From the first of ``ends_mwh`` to the second, with as much of ``blocks`` as pays and fits.

    A plan that ``is_delivered`` gets an integer search. Any other only holds positions, whose gains
    are known too roughly to repay one.
    """
    size, (opening_mwh, closing_mwh) = len(blocks), ends_mwh
    model = pyo.ConcreteModel("the stacked plan")
    add_storage(
        model,
        storage,
        size,
        hours,
        opening_mwh,
        exclusive=range(size) if is_delivered else (),
        end_soc_mwh=(closing_mwh, closing_mwh),
        available=terms.available,
    )
    gain = pyo.quicksum(
        sale * model.discharge_mw[t] + purchase * model.charge_mw[t]
        for t, (sale, purchase) in enumerate(np.column_stack(gains[:2]).tolist())
    )
    offered = [(t, block) for t, each in enumerate(blocks) for block in each]
    output_mw = [model.discharge_mw[t] - model.charge_mw[t] for t in model.soc_mwh]
    gain -= gains.wear_weight * sum(add_fees(model, terms.fees, output_mw))
    if offered:
        gain += _add_blocks(model, day, hours, storage, reserves, offered, terms)
    else:
        terms.restrict(model, output_mw)
    if cap:
        sold_mw = list(model.discharge_mw.values())
        model.sales_cap = pyo.Constraint(
            range(size), rule=lambda _, t: hours * sum(sold_mw[t : t + cap.size]) <= cap.mwh
        )
    objective = hours * gain - gains.wear_weight * model.wear_cost - model.recovery_cost
    model.gain = pyo.Objective(expr=objective, sense=pyo.maximize)
    if is_delivered:
        report = solve(model, time_limit_s, _RELATIVE_GAP)
    else:
        report = solve_by_rounding(model, storage, hours, time_limit_s)
    energy_mw = net_mw(model)
    kept: list[list[ReserveBlock]] = [[] for _ in blocks]
    called = {each.product.name: each.obligation[CALLED_MW] for each in reserves}
    for index, (t, block) in enumerate(offered):
        if (mw := model.block_mw[index].value) > _LEAST_MW:
            kept[t].append(block._replace(mw=mw))
            energy_mw[t] -= called[block.product] * mw
    return OfferPlan(energy_mw, kept, report)


def _add_blocks(
    model: Any,
    day: date,
    hours: float,
    storage: Storage,
    reserves: Sequence[Reserve],
    offered: Sequence[tuple[int, ReserveBlock]],
    terms: Terms,
) -> Any:
    """Back the blocks with the storage's power and charge, and return their surplus per hour."""
    model.block_mw = pyo.Var(range(len(offered)), bounds=lambda _, i: (0, offered[i][1].mw))
    called = {each.product.name: each.obligation.item(CALLED_MW) for each in reserves}
    energy_mw = [model.discharge_mw[t] - model.charge_mw[t] for t in model.soc_mwh]
    sold_mw = defaultdict(list)
    for mw, (t, block) in zip(model.block_mw.values(), offered, strict=True):
        sold_mw[block.product, t].append(mw)
        energy_mw[t] -= called[block.product] * mw
    add_reserves(model, storage, [each.product for each in reserves], day, hours, energy_mw)
    terms.restrict(model, energy_mw)
    model.blocks_sold = pyo.Constraint(
        model.reserve_mw.index_set(), rule=lambda m, p, t: m.reserve_mw[p, t] == sum(sold_mw[p, t])
    )
    # An energy bid may not clear, so it frees no power for a reserve, nor does deployment for it.
    model.ratings = pyo.ConstraintList()
    for t in sorted({t for t, _ in offered}):
        there = model.available[t]
        model.ratings.add((-there.charge_mw, energy_mw[t], there.discharge_mw))
        for total_mw, rating_mw in (
            (model.up_mw[t], there.discharge_mw),
            (model.down_mw[t], there.charge_mw),
        ):
            if not pyo.is_constant(total_mw.expr):
                model.ratings.add(total_mw <= rating_mw)
    return pyo.quicksum(
        (block.surplus + IDLE_SURPLUS) * mw
        for mw, (_, block) in zip(model.block_mw.values(), offered, strict=True)
    )


def solve_by_rounding(
    model: Any, storage: Storage, hours: float, time_limit_s: float
) -> SolveReport:
    """Solve a storage's model that has no binaries, so that no interval both buys and sells.

    The most one-sided interval that does both keeps its larger side, until none is left. The report
    is that of the best plan with those directions.
    """
    stored, drawn = hours * storage.charge_efficiency, hours / storage.discharge_efficiency
    _tighten(model, storage, stored, drawn)
    solver = SolverModel(model)
    sides = list(model.charge_mw.values()), list(model.discharge_mw.values())
    while True:
        _, mw, _ = solver.solve_again([*sides[0], *sides[1]], time_limit_s)
        moved_mwh = mw.reshape(2, -1) * [[stored], [drawn]]
        smaller, both = moved_mwh.argmin(axis=0), moved_mwh.min(axis=0) > _LEAST_MWH
        if not both.any():
            break
        t = np.where(both, np.ptp(moved_mwh, axis=0), -1).argmax()
        solver.rebound([sides[smaller[t]][t]], np.zeros(1), np.zeros(1))
    idle = [sides[side][t] for t, side in enumerate(smaller)]
    solver.rebound(idle, np.zeros(len(idle)), np.zeros(len(idle)))
    return solver.solve(time_limit_s)


def _tighten(model: Any, storage: Storage, stored: float, drawn: float) -> None:
    """What holds for either direction alone, and so leaves little to round."""
    least_mwh = min(storage.min_soc_mwh, model.opening_soc_mwh)
    most_mwh = max(storage.max_soc_mwh, model.opening_soc_mwh)
    model.one_direction = rows = pyo.ConstraintList()
    for t, soc_mwh in model.soc_mwh.items():
        charge_mw, discharge_mw = model.charge_mw[t], model.discharge_mw[t]
        rows.add(charge_mw / storage.max_charge_mw + discharge_mw / storage.max_discharge_mw <= 1)
        rows.add(soc_mwh - stored * charge_mw >= least_mwh)
        rows.add(soc_mwh + drawn * discharge_mw <= most_mwh)
