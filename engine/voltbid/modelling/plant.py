"""Plants, load, the connection and the tax credit as a Pyomo block."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from voltbid.arrays import Flags, Floats
from voltbid.site.model import Site


def add_plants(
    block: Any,
    site: Site,
    storage_mw: Sequence[Any],
    output_mw: Mapping[str, Floats],
    prices: Floats,
    *,
    exact: bool = True,
    held_mw: Sequence[tuple[Any, Any]] = (),
) -> tuple[list[Any], list[Any]]:
    """Add everything that is beside the storages: plants, loads, the connection and the tax credit.

    Args:
        block: The Pyomo block or model. It gains ``plant_mw[name, t]``.
        site: The site.
        storage_mw: For each interval, an expression for the storages' net output.
        output_mw: By name, the MW that each plant could make and that each load takes.
        prices: For each interval, the price per MWh.
        exact: A credit or a negative price can pay a line to carry power both ways at once. The
            binaries ``is_exporting`` forbid that, and are relaxed if this is false.
        held_mw: For each interval, the room down and up that reserves need on the connection.

    Returns:
        Two lists with an expression for each interval: the MW at the meter, and the tax credit less
        the plants' operating cost, per hour.
    """
    steps, zeros = range(len(prices)), np.zeros(len(prices))
    available_mw, load_mw, lowest_mw, highest_mw = _extremes_mw(site, output_mw, len(prices))
    names = [plant.name for plant in site.renewable]
    block.plant_mw = pyo.Var(names, steps, bounds=lambda _, name, t: (0, output_mw[name].item(t)))
    made_mw = [sum(block.plant_mw[name, t] for name in names) for t in steps]
    net_mw = [storage_mw[t] + made_mw[t] - load_mw.item(t) for t in steps]
    costly = [plant for plant in site.renewable if plant.operating_cost]
    income = [
        sum(-plant.operating_cost * block.plant_mw[plant.name, t] for plant in costly)
        for t in steps
    ]

    low_mw, high_mw = site.connection.site_range_mw
    # The load is served even where it breaks the import limit.
    floor_mw = np.minimum(low_mw, available_mw - load_mw)
    block.connection = pyo.ConstraintList()
    for t in steps:
        down_mw, up_mw = held_mw[t] if held_mw else (0, 0)
        if floor_mw[t] > lowest_mw[t]:
            block.connection.add(net_mw[t] - down_mw >= floor_mw.item(t))
        if high_mw < highest_mw[t]:
            block.connection.add(net_mw[t] + up_mw <= high_mw)

    efficiency, credit = site.connection.line_efficiency, site.tax_credit
    if efficiency == 1 and not credit:
        return net_mw, income
    most_in_mw = np.maximum(-np.maximum(floor_mw, lowest_mw), 0)
    most_out_mw = np.clip(highest_mw, 0, high_mw)
    could_earn = (available_mw > 0) | (credit is not None and credit.policy == 2)
    per_mwh = credit.per_mwh * could_earn if credit else zeros
    both_ways_pay = prices * (efficiency - 1 / efficiency) + per_mwh > 0
    _split_flow(block, net_mw, most_in_mw, most_out_mw, both_ways_pay, exact)
    if credit:
        credited_mw = block.export_mw
        if credit.policy == 1:
            drawn_mw = [load_mw.item(t) - storage_mw[t] for t in steps]
            credited_mw = _sold_at_once(block, made_mw, available_mw, drawn_mw, -lowest_mw)
        income = [income[t] + credit.per_mwh * credited_mw[t] for t in steps]
    metered_mw = [efficiency * block.export_mw[t] - block.import_mw[t] / efficiency for t in steps]
    return metered_mw, income


def metered_range_mw(
    site: Site, output_mw: Mapping[str, Floats], size: int
) -> tuple[Floats, Floats]:
    """The lowest and the highest MW that the meter can read in each interval.

    Args:
        site: The site.
        output_mw: By name, the MW that each plant could make and that each load takes.
        size: The number of intervals.
    """
    available_mw, load_mw, lowest_mw, highest_mw = _extremes_mw(site, output_mw, size)
    (low_mw, high_mw), efficiency = site.connection.site_range_mw, site.connection.line_efficiency
    floor_mw = np.maximum(np.minimum(low_mw, available_mw - load_mw), lowest_mw)
    return floor_mw / efficiency, np.clip(highest_mw, 0, high_mw) * efficiency


def _extremes_mw(
    site: Site, output_mw: Mapping[str, Floats], size: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """What the plants could make, the load, and the site's least and most without a connection."""
    available_mw = sum((output_mw[plant.name] for plant in site.renewable), np.zeros(size))
    load_mw = sum((output_mw[load.name] for load in site.load), np.zeros(size))
    lowest_mw = -sum(storage.max_charge_mw for storage in site.storage) - load_mw
    highest_mw = sum(storage.max_discharge_mw for storage in site.storage) + available_mw - load_mw
    return available_mw, load_mw, lowest_mw, highest_mw


def _split_flow(
    block: Any,
    net_mw: list[Any],
    most_in_mw: Floats,
    most_out_mw: Floats,
    both_ways_pay: Flags,
    exact: bool,
) -> None:
    steps = range(len(net_mw))
    block.export_mw = pyo.Var(steps, bounds=lambda _, t: (0, most_out_mw.item(t)))
    block.import_mw = pyo.Var(steps, bounds=lambda _, t: (0, most_in_mw.item(t)))
    block.line = pyo.Constraint(
        steps, rule=lambda b, t: b.export_mw[t] - b.import_mw[t] == net_mw[t]
    )
    two_way = np.flatnonzero(both_ways_pay & (most_in_mw > 0) & (most_out_mw > 0)).tolist()
    block.is_exporting = pyo.Var(two_way, within=pyo.Binary if exact else pyo.UnitInterval)
    block.one_way = pyo.ConstraintList()
    for t in two_way:
        block.one_way.add(block.export_mw[t] <= most_out_mw.item(t) * block.is_exporting[t])
        block.one_way.add(block.import_mw[t] <= most_in_mw.item(t) * (1 - block.is_exporting[t]))


def _sold_at_once(
    block: Any, made_mw: list[Any], available_mw: Floats, drawn_mw: list[Any], most_drawn_mw: Floats
) -> Any:
    block.credited_mw = pyo.Var(range(len(made_mw)), bounds=lambda _, t: (0, available_mw.item(t)))
    block.credit_limit = pyo.ConstraintList()
    for t in np.flatnonzero(available_mw > 0).tolist():
        block.credit_limit.add(block.credited_mw[t] <= made_mw[t])
        block.credit_limit.add(block.credited_mw[t] <= block.export_mw[t])
        # Implied when the binaries are whole, this makes their relaxation tight.
        if (share := available_mw.item(t) / max(most_drawn_mw.item(t), 1e-9)) < 1:
            block.credit_limit.add(
                block.credited_mw[t] + share * drawn_mw[t] <= available_mw.item(t)
            )
    return block.credited_mw
