"""How cells lose capacity, a day at a time.

The two cells are those that NREL's BLAST-Lite fits to the tests in doi 10.1016/j.est.2023.109042:
a 250 Ah LFP cell, and the 50 Ah NMC cell "B1". A state of charge here is a share of the capacity
that is left.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple, Self

from voltbid.site.lifetime import Ageing, Warranty

DAYS_PER_YEAR = 365
_ZERO_C_K = 273.15
_NMC_REFERENCE_K = 308.15
# The fits say nothing of a cell this worn. The floor only keeps the arithmetic sound.
_LEAST_HEALTH = 0.01
_MOST_YEARS = 200


class Duty(NamedTuple):
    """What a day, or the part of it so far, asked of the cells."""

    hours: float = 0.0
    stress_hours: float = 0.0
    """The rate of calendar loss, summed over the hours."""
    low_soc: float = 1.0
    high_soc: float = 0.0
    moved_soc: float = 0.0
    """The rises and the falls together, so a full cycle is 2."""


class Age(NamedTuple):
    """What the cells have been through, and the shares of capacity that it cost."""

    days: float = 0.0
    cycles: float = 0.0
    """In multiples of the whole capacity when new."""
    calendar_loss: float = 0.0
    cycle_loss: float = 0.0

    @property
    def health(self) -> float:
        return max(1 - self.calendar_loss - self.cycle_loss, _LEAST_HEALTH)


class Cells:
    """A model of ageing. ``Cells.of`` gives the one that a site file asks for."""

    @staticmethod
    @cache
    def of(ageing: Ageing, usable_share: float = 1.0) -> "Cells":
        """A table counts cycles in the usable energy, which is ``usable_share`` of the whole."""
        if ageing.model == "table":
            return _TabledCells(ageing, usable_share)
        kind = _LfpCells if ageing.model == "lfp" else _NmcCells
        scale = kind.scale_for(ageing.warranty) if ageing.warranty else 1.0
        return kind(ageing.temperature_c, scale)

    def stress(self, soc: float) -> float:
        """The rate of calendar loss at this state of charge."""
        return 0.0

    def aged(self, age: Age, duty: Duty, repeats: float = 1.0) -> Age:
        """``age`` after ``repeats`` days like ``duty``."""
        raise NotImplementedError

    def extended(self, duty: Duty, from_soc: float, to_soc: float, hours: float) -> Duty:
        """``duty``, followed by a straight move between two states of charge."""
        return Duty(
            duty.hours + hours,
            duty.stress_hours + hours * (self.stress(from_soc) + self.stress(to_soc)) / 2,
            min(duty.low_soc, from_soc, to_soc),
            max(duty.high_soc, from_soc, to_soc),
            duty.moved_soc + abs(to_soc - from_soc),
        )

    def after_steady_use(self, age: Age, days: float, daily_cycles: float = 1.0) -> Age:
        """``age`` after cycling between 5% and 95% in two-hour ramps, half the rest at each end."""
        busy_share, cycles = min(daily_cycles, 1.0), max(daily_cycles, 1.0)
        ramp = [self.stress(0.05 + 0.9 * (step + 0.5) / 8) for step in range(8)]
        resting = (self.stress(0.05) + self.stress(0.95)) / 2
        stress_hours = 4 * cycles * sum(ramp) / 8 + (24 - 4 * cycles) * resting
        busy = Duty(24.0, stress_hours, 0.05, 0.95, 1.8 * cycles)
        idle = Duty(24.0, 24 * self.stress(0.5), 0.5, 0.5)
        steps = math.ceil(days / 10)
        for _ in range(steps):
            age = self.aged(age, busy, days / steps * busy_share)
            age = self.aged(age, idle, days / steps * (1 - busy_share))
        return age

    @cache  # noqa: B019  (``of`` keeps every instance anyway.)
    def age_at(self, health: float) -> Age:
        """Cells that have come down to ``health`` at a cycle a day."""
        age, days = Age(), 64.0
        while days > 1e-3 and age.health > health and age.days < _MOST_YEARS * DAYS_PER_YEAR:
            if (later := self.after_steady_use(age, days)).health >= health:
                age = later
            else:
                days /= 2
        return age._replace(calendar_loss=1 - health - age.cycle_loss)


class _FittedCells(Cells):
    """Each loss is ``rate * amount ** power``, and carries on from where it is at a new rate."""

    calendar_power: float
    cycle_power: float
    days_per_unit = cycles_per_unit = 1.0

    def __init__(self, temperature_c: float, scale: float) -> None:
        self._kelvin, self._scale = temperature_c + _ZERO_C_K, scale

    @classmethod
    def scale_for(cls, warranty: Warranty) -> float:
        """The factor on both rates that meets the warranty's point."""

        def loss(cells: Self) -> float:
            days = warranty.years * DAYS_PER_YEAR
            age = cells.after_steady_use(Age(), days, warranty.daily_cycles)
            return age.calendar_loss + age.cycle_loss

        # The loss is nearly in proportion to the factor, so this settles in a few rounds.
        scale = 1.0
        for _ in range(30):
            ratio = (1 - warranty.health) / loss(cls(warranty.temperature_c, scale))
            scale *= ratio
            if abs(ratio - 1) < 1e-7:
                break
        return scale

    def cycle_rate(self, depth: float, c_rate: float) -> float:
        raise NotImplementedError

    def aged(self, age: Age, duty: Duty, repeats: float = 1.0) -> Age:
        if not (duty.hours and repeats):
            return age
        days, moved = repeats * duty.hours / 24, age.health * duty.moved_soc
        cycles = repeats * moved / 2
        calendar_rate = self._scale * duty.stress_hours / duty.hours
        # The fits take the C-rate as a mean over the whole day, rests included.
        cycle_rate = self._scale * self.cycle_rate(duty.high_soc - duty.low_soc, moved / 24)
        return Age(
            age.days + days,
            age.cycles + cycles,
            _carried(
                age.calendar_loss, calendar_rate, days / self.days_per_unit, self.calendar_power
            ),
            _carried(age.cycle_loss, cycle_rate, cycles / self.cycles_per_unit, self.cycle_power),
        )


class _LfpCells(_FittedCells):
    calendar_power, cycle_power = 0.526, 0.828

    def stress(self, soc: float) -> float:
        return 83_700 * math.exp(-(5210 + 3560 * _anode_volts(soc)) / self._kelvin)

    def cycle_rate(self, depth: float, c_rate: float) -> float:
        return (4.38e-8 + 1.55e-8 * depth + 1.68e-7 * c_rate) * math.exp(2190 / self._kelvin)


class _NmcCells(_FittedCells):
    calendar_power, cycle_power = 0.708, 0.467
    days_per_unit, cycles_per_unit = 1e4, 1e5

    def stress(self, soc: float) -> float:
        warmth = (self._kelvin / _NMC_REFERENCE_K) ** 3
        return 36.2 * math.exp(-4.4 * math.cbrt(_anode_volts(soc) / 0.123) / warmth)

    def cycle_rate(self, depth: float, c_rate: float) -> float:
        warmth = (self._kelvin / _NMC_REFERENCE_K) ** 3
        return 0.844 * math.pow(depth**2 * warmth * math.sqrt(c_rate), 0.458)


class _TabledCells(Cells):
    """The loss by years and the loss by cycles add up."""

    def __init__(self, ageing: Ageing, usable_share: float) -> None:
        self._by_days = [(DAYS_PER_YEAR * n, h) for n, h in enumerate(ageing.health_by_year, 1)]
        self._by_cycles = [(usable_share * n, h) for n, h in ageing.health_by_cycles]

    def aged(self, age: Age, duty: Duty, repeats: float = 1.0) -> Age:
        days = age.days + repeats * duty.hours / 24
        cycles = age.cycles + repeats * age.health * duty.moved_soc / 2
        return Age(
            days,
            cycles,
            age.calendar_loss + _read(self._by_days, age.days) - _read(self._by_days, days),
            age.cycle_loss + _read(self._by_cycles, age.cycles) - _read(self._by_cycles, cycles),
        )


def _read(table: Sequence[tuple[float, float]], amount: float) -> float:
    """The health along straight lines from new. The last line runs on."""
    health = 1.0
    for (start, before), (end, after) in pairwise([(0.0, 1.0), *table]):
        if amount >= start:
            health = before + (after - before) * (amount - start) / (end - start)
    return health


def _carried(loss: float, rate: float, amount: float, power: float) -> float:
    return math.pow(math.pow(max(loss, 0.0), 1 / power) + math.pow(rate, 1 / power) * amount, power)


def _anode_volts(soc: float) -> float:
    """The potential of a graphite anode against lithium."""
    filled = 0.0085 + 0.7715 * soc
    return (
        0.6379
        + 0.5416 * math.exp(-305.5309 * filled)
        - 0.044 * math.tanh((filled - 0.1958) / 0.1088)
        - 0.1978 * math.tanh((filled - 1.0571) / 0.0854)
        - 0.6875 * math.tanh((filled + 0.0117) / 0.0529)
        - 0.0175 * math.tanh((filled - 0.5692) / 0.0875)
    )
