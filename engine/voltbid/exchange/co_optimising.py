"""One dispatch run that awards energy and reserves together, at prices that the site takes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from voltbid.exchange.small_program import SmallProgram
from voltbid.market.curve import Curve
from voltbid.market.offers import OfferBlock, steps_of
from voltbid.market.rules import ReserveProduct

# Energy stays where its own curve clears, unless a move gains more than this per MWh.
_COST_OF_MOVING = 1e-4
# Prices in whole cents often tie. The product that needs less charge then wins, by this an hour.
_COST_OF_HOLDING = 1e-6
_LEAST_MW = 1e-7


class RunStorage(NamedTuple):
    """A storage as one run sees it. Energy is measured at the grid."""

    curve: Curve
    """Over the whole of ``range_mw``."""
    energy_mw: float
    """What it would be dispatched to without reserves."""
    blocks: Sequence[OfferBlock]
    range_mw: tuple[float, float]
    """The lowest and highest output that it can keep up through the run."""
    limits_mw: tuple[float, float]
    """The lowest and highest output to which reserves may call it."""
    room_mwh: float
    stock_mwh: float
    hold_hours: Mapping[str, float]
    qualified_mw: Mapping[str, float]


class RunAward(NamedTuple):
    energy_mw: float
    reserve_mw: Mapping[str, float]


class RunPrices(NamedTuple):
    energy: float
    reserves: Mapping[str, float]


def award_run(
    units: Sequence[RunStorage],
    prices: RunPrices,
    products: Mapping[str, ReserveProduct],
    hours: float,
    line_mw: tuple[float, float] = (math.inf, math.inf),
) -> list[RunAward]:
    """The awards that leave the offers their greatest surplus, within power and charge.

    ``line_mw`` is how much further down and up the connection lets them move together, from their
    ``energy_mw``.
    """
    program = SmallProgram()
    reserves = [_add_blocks(program, unit, prices.reserves) for unit in units]
    if not any(reserves):
        return [RunAward(unit.energy_mw, {}) for unit in units]
    moves = [_add_moves(program, unit, prices.energy) for unit in units]
    for direction, sign, side in (("down", -1, 0), ("up", 1, 1)):
        on_line: dict[int, float] = {}
        for unit, own, moved in zip(units, reserves, moves, strict=True):
            sold = {c: name for c, name in own.items() if direction in products[name].directions}
            towards = {column: sign * way for column, way in moved.items()}
            on_line |= (called := towards | _power_kept(program, sold, products))
            if not sold:
                continue
            program.at_most(called, sign * (unit.limits_mw[side] - unit.energy_mw))
            # The charge must be there at both ends of the run.
            held = {column: unit.hold_hours[name] for column, name in sold.items()}
            spare_mwh = (unit.room_mwh, unit.stock_mwh)[side]
            program.at_most(held, spare_mwh)
            spent = {column: way * hours for column, way in towards.items()}
            program.at_most(held | spent, spare_mwh - sign * unit.energy_mw * hours)
        program.at_most(on_line, line_mw[side])
    mw = program.solve()
    return [
        RunAward(
            unit.energy_mw + sum(way * mw[column] for column, way in moved.items()),
            _totals((name, mw[column]) for column, name in own.items()),
        )
        for unit, own, moved in zip(units, reserves, moves, strict=True)
    ]


def _add_blocks(
    program: SmallProgram, unit: RunStorage, prices: Mapping[str, float]
) -> dict[int, str]:
    """The product of each column that is added."""
    columns: dict[int, str] = {}
    for block in unit.blocks:
        own = {
            program.column(max(gain - _COST_OF_HOLDING * unit.hold_hours[p], gain / 2), block.mw): p
            for p, gain in block.surpluses(prices).items()
        }
        if len(own) > 1:
            program.at_most(dict.fromkeys(own, 1.0), block.mw)
        columns |= own
    for product, most_mw in unit.qualified_mw.items():
        own_columns = [column for column, name in columns.items() if name == product]
        program.at_most(dict.fromkeys(own_columns, 1.0), most_mw)
    return columns


def _power_kept(
    program: SmallProgram, sold: Mapping[int, str], products: Mapping[str, ReserveProduct]
) -> dict[int, float]:
    """The MW that each column keeps free. One more stands for the most of those that share it."""
    kept = {c: products[p].power_per_mw for c, p in sold.items() if not products[p].shares_power}
    if sharing := dict.fromkeys(name for column, name in sold.items() if column not in kept):
        kept[most := program.column(0.0, math.inf)] = 1.0
        for name in sharing:
            own = {c: products[name].power_per_mw for c, p in sold.items() if p == name}
            program.at_most(own | {most: -1.0}, 0.0)
    return kept


def _add_moves(program: SmallProgram, unit: RunStorage, price: float) -> dict[int, float]:
    """A column for each step by which energy could leave ``energy_mw``, with its direction."""
    moves, (lowest_mw, highest_mw) = {}, unit.range_mw
    for step_price, low_mw, high_mw in steps_of(unit.curve):
        for way, mw in (
            (1.0, min(high_mw, highest_mw) - max(low_mw, unit.energy_mw)),
            (-1.0, min(high_mw, unit.energy_mw) - max(low_mw, lowest_mw)),
        ):
            if mw > _LEAST_MW:
                # A move never gains in energy: the step would have cleared, or could not be run.
                gain = min(way * (price - step_price), 0.0) - _COST_OF_MOVING
                moves[program.column(gain, mw)] = way
    return moves


def _totals(awards: Iterable[tuple[str, float]]) -> dict[str, float]:
    totals: dict[str, float] = {}
    for product, mw in awards:
        if mw > _LEAST_MW:
            totals[product] = totals.get(product, 0.0) + mw
    return totals
