"""The upper level's constraints, which price taker and price maker share (Zhang 2026, 3-26)."""

import math
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple

import pyomo.core as pyo

from voltbid import Fees, Floats, Intervals, ReserveProduct, Site, Storage, qualified_mw
from voltbid.modelling import add_fees, add_reserves, add_storage, simultaneous_pays
from voltbid_strategies.shared.terms import FREE, Terms

# Per MW, so that a transfer is planned only where trading with the grid would earn less.
_TRANSFER_TIE_BREAK = 1e-3


class Unit(NamedTuple):
    """A storage, and where it stands when the plan starts."""

    storage: Storage
    opening_soc_mwh: float
    end_soc_mwh: float
    """The least charge to end the day with (eq. 26)."""
    discharged_mwh: float = 0.0
    terms: Terms = FREE


class Neighbours(NamedTuple):
    """What the site's plants and loads are expected to do, in each interval."""

    plant_mw: Floats
    load_mw: Floats
    plant_margin: Floats
    """What a MWh of the plants earns, and so what curtailing it costs."""
    output_mw: Mapping[str, Floats]
    """The same MW by resource."""


class Bank(NamedTuple):
    """The storages behind one connection, over the intervals to plan."""

    units: tuple[Unit, ...]
    site: Site
    day: date
    intervals: Intervals
    fees: Fees = Fees()
    neighbours: Neighbours | None = None
    """Only where there are any, and the connection has a limit."""

    @property
    def range_mw(self) -> tuple[float, float]:
        """An award is measured at the meter and output before the line, and both must fit."""
        return self.site.connection.site_range_mw[0], self.site.connection.max_export_mw

    @property
    def is_limited(self) -> bool:
        has_own_limit = any(unit.storage.has_grid_limit for unit in self.units)
        return has_own_limit or self.range_mw != (-math.inf, math.inf)

    @property
    def may_transfer(self) -> bool:
        """Without a grid limit, one storage selling what another buys does all a transfer can."""
        return self.is_limited and len(self.units) > 1


def add_bank(
    model: Any, bank: Bank, products: Sequence[ReserveProduct], prices: Floats | None
) -> None:
    """Give ``model`` a block ``unit[n]`` for each storage, and the ``running_cost`` of them all.

    A block has day-ahead trades ``sold_mw`` and ``bought_mw``, real-time ones ``raised_mw`` and
    ``lowered_mw`` that include deployed reserve, transfers ``sent_mw`` and ``received_mw``, and
    ``reserve_mw``. One binary, ``is_charging``, gives the seven states: on either side a storage
    deals with the grid, the other storages, both or neither. Given the ``prices`` at which it can
    always sell, it needs that binary only where they would pay it to burn energy.
    """
    steps = range(bank.intervals.size)
    model.unit = pyo.Block(range(len(bank.units)))
    blocks = list(model.unit.values())
    for block, unit in zip(blocks, bank.units, strict=True):
        exclusive = steps if prices is None else simultaneous_pays(unit.storage, prices)
        _add_unit(block, unit, bank, products, exclusive)
    if bank.may_transfer:
        model.transfer_balance = pyo.Constraint(
            steps, rule=lambda _, t: sum(b.sent_mw[t] - b.received_mw[t] for b in blocks) == 0
        )
    curtailment_cost = _share_connection(model, bank)
    net_mw = [sum(b.discharge_mw[t] - b.charge_mw[t] for b in blocks) for t in steps]
    model.running_cost = pyo.Expression(
        expr=sum(
            b.wear_cost
            + b.recovery_cost
            + _TRANSFER_TIE_BREAK * pyo.quicksum(b.sent_mw.values())
            - unit.terms.closing_worth(b)
            for b, unit in zip(blocks, bank.units, strict=True)
        )
        + bank.intervals.step_hours * (sum(add_fees(model, bank.fees, net_mw)) + curtailment_cost)
    )


def _add_unit(
    block: Any, unit: Unit, bank: Bank, products: Sequence[ReserveProduct], exclusive: Sequence[int]
) -> None:
    storage, steps, hours = unit.storage, range(bank.intervals.size), bank.intervals.step_hours
    add_storage(
        block,
        storage,
        len(steps),
        hours,
        unit.opening_soc_mwh,
        exclusive=exclusive,
        discharged_mwh=unit.discharged_mwh,
        end_soc_mwh=(unit.end_soc_mwh, storage.max_soc_mwh),
        available=unit.terms.available,
    )
    for name in ("sold_mw", "bought_mw", "raised_mw", "lowered_mw", "sent_mw", "received_mw"):
        block.add_component(name, pyo.Var(steps, bounds=(0, None)))
    for t in steps:
        block.bought_mw[t].setub(-storage.grid_range_mw[0])
        block.sold_mw[t].setub(storage.grid_range_mw[1])
    traded_mw = [block.sold_mw[t] - block.bought_mw[t] for t in steps]
    unit.terms.restrict(block, traded_mw)
    block.flows, block.base_mw = pyo.ConstraintList(), traded_mw
    add = block.flows.add
    if bank.may_transfer:
        block.base_mw = [traded_mw[t] + block.sent_mw[t] - block.received_mw[t] for t in steps]
        for t in steps:
            add(block.sent_mw[t] <= block.discharge_mw[t])
            add(block.received_mw[t] <= block.charge_mw[t])
    else:
        block.sent_mw.fix(0.0)
        block.received_mw.fix(0.0)
    add_reserves(block, storage, products, bank.day, hours, block.base_mw)
    for t in steps:
        moved_mw = block.raised_mw[t] - block.lowered_mw[t]
        add(block.discharge_mw[t] - block.charge_mw[t] == block.base_mw[t] + moved_mw)
        for more_mw in (block.up_mw[t], block.raised_mw[t]) if storage.has_grid_limit else ():
            add(block.sold_mw[t] + more_mw <= storage.grid_range_mw[1])
        for more_mw in (block.down_mw[t], block.lowered_mw[t]) if storage.has_grid_limit else ():
            add(block.bought_mw[t] + more_mw <= -storage.grid_range_mw[0])


def offer_reserves(block: Any, unit: Unit, bank: Bank, products: Sequence[ReserveProduct]) -> None:
    """Eqs. 12-21: up reserve counts as discharging, and down reserve as charging."""
    storage, hours, add = unit.storage, bank.intervals.step_hours, block.flows.add
    for t, charging in block.is_charging.items():
        for product in products:
            most_mw = qualified_mw(bank.site, storage, product, bank.day, block.available[t])
            block.reserve_mw[product.name, t].setub(most_mw)
        out_mw, in_mw = storage.max_discharge_mw * (1 - charging), storage.max_charge_mw * charging
        add(block.up_mw[t] <= out_mw)
        add(block.down_mw[t] <= in_mw)
        # True of every plan, but they stop the relaxation from passing power through a fast unit.
        add(block.discharge_mw[t] - block.raised_mw[t] + block.up_mw[t] <= out_mw)
        add(block.charge_mw[t] - block.lowered_mw[t] + block.down_mw[t] <= in_mw)
        floor_mwh, ceiling_mwh = block.soc_mwh[t].bounds
        drawn_mwh = block.discharge_mw[t] * hours / storage.discharge_efficiency
        stored_mwh = block.charge_mw[t] * hours * storage.charge_efficiency
        held_mwh, room_mwh = block.held_mwh[t], block.room_mwh[t]
        add(drawn_mwh + held_mwh <= (ceiling_mwh - floor_mwh) * (1 - charging))
        add(stored_mwh + room_mwh <= (ceiling_mwh - floor_mwh) * charging)
        add(stored_mwh + held_mwh <= block.soc_mwh[t] - floor_mwh)
        add(drawn_mwh + room_mwh <= ceiling_mwh - block.soc_mwh[t])


def _share_connection(model: Any, bank: Bank) -> Any:
    """Offers may clear one without another, so all sales must fit, and so must all purchases.

    It returns what the plants then lose to curtailment, summed over the intervals' hourly rates.
    """
    low_mw, high_mw = bank.range_mw
    sides = {
        "export": (high_mw, "sold_mw", ("up_mw", "raised_mw")),
        "import": (-low_mw, "bought_mw", ("down_mw", "lowered_mw")),
    }
    steps, blocks = range(bank.intervals.size), list(model.unit.values())
    model.connection = pyo.ConstraintList()
    beside = bank.neighbours
    if beside:
        model.curtailed_mw = pyo.Var(steps, bounds=lambda _, t: (0, beside.plant_mw.item(t)))
    for side, (limit_mw, traded, claims) in sides.items():
        if math.isinf(limit_mw):
            continue
        claimed_mw = pyo.Var(range(len(blocks)), steps, bounds=(0, None))
        model.add_component(f"{side}_claimed_mw", claimed_mw)
        for t in steps:
            for n, block in enumerate(blocks):
                for claim in claims:
                    model.connection.add(block.component(claim)[t] <= claimed_mw[n, t])
            used_mw = sum(b.component(traded)[t] + claimed_mw[n, t] for n, b in enumerate(blocks))
            if beside:
                # Reserves cannot count on the weather, or on a load.
                model.connection.add(sum(claimed_mw[:, t]) <= limit_mw)
                _pass_neighbours(model, beside, t, side, used_mw, limit_mw)
            else:
                model.connection.add(used_mw <= limit_mw)
    return beside.plant_margin @ list(model.curtailed_mw.values()) if beside else 0.0


def _pass_neighbours(
    model: Any, beside: Neighbours, t: int, side: str, used_mw: Any, limit_mw: float
) -> None:
    """The plants feed purchases and crowd out sales, and the loads do the reverse."""
    plant_mw, load_mw = beside.plant_mw.item(t), beside.load_mw.item(t)
    made_mw, add = plant_mw - model.curtailed_mw[t], model.connection.add
    if side == "import":
        # A load is served whatever the limit.
        add(used_mw - made_mw <= max(limit_mw - load_mw, -plant_mw))
    else:
        bought_mw = sum(block.bought_mw[t] for block in model.unit.values())
        add(used_mw <= limit_mw + load_mw)
        add(used_mw + made_mw - bought_mw <= limit_mw + load_mw)
