"""What a storage has used up: capacity through ageing, and discharge from its yearly budget."""

from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple, Self

from voltbid.intervals import HOUR_S
from voltbid.market.clock import ONE_DAY, MarketClock
from voltbid.physics.ageing import Age, Cells, Duty
from voltbid.site.lifetime import Ageing, Budget
from voltbid.site.storage import Storage

# Strategies plan again whenever the capacity changes, so it falls in steps of 0.1%.
_CAPACITY_DECIMALS = 3


class Fade(NamedTuple):
    """A day's loss takes effect two days later, so no bid counts on capacity that then goes."""

    stated: float
    """The ``initial_health`` that it started from."""
    age: Age
    """When the day began."""
    duty: Duty
    """So far in the day."""
    share_today: float
    """Of the usable energy, what is available."""
    share_tomorrow: float

    @classmethod
    def opening(cls, storage: Storage, ageing: Ageing) -> Self:
        health = ageing.initial_health
        return cls(health, cells_of(storage).age_at(health), Duty(), health, health)

    def moved(self, storage: Storage, from_mwh: float, to_mwh: float, hours: float) -> Self:
        """After a straight move of the charge."""
        start, end = (cell_soc(storage, mwh, self.share_today) for mwh in (from_mwh, to_mwh))
        return self._replace(duty=cells_of(storage).extended(self.duty, start, end, hours))

    def next_day(self, storage: Storage) -> Self:
        age = cells_of(storage).aged(self.age, self.duty)
        share = min(round(age.health, _CAPACITY_DECIMALS), self.share_tomorrow)
        return type(self)(self.stated, age, Duty(), self.share_tomorrow, share)


class Spending(NamedTuple):
    """Discharge at the grid, in the budget's current year."""

    stated: str
    """What the site file said of the year when the count started."""
    earlier_mwh: float = 0.0
    """Before today."""
    today_mwh: float = 0.0
    assumed_mwh: float = 0.0
    """The part of ``earlier_mwh`` that was neither stated nor counted."""

    @classmethod
    def opening(cls, storage: Storage, budget: Budget, day: date) -> Self:
        """Days that nothing is known of are taken to have spent what was left at an even pace."""
        (known_day, renewal), known_mwh = budget.year_of(day), 0.0
        if budget.spent is not None and budget.spent_by and known_day <= budget.spent_by <= day:
            known_day = budget.spent_by
            known_mwh = budget.spent / budget.amount * storage.yearly_discharge_mwh
        left_mwh = max(storage.yearly_discharge_mwh - known_mwh, 0.0)
        assumed_mwh = left_mwh * ((day - known_day) / (renewal - known_day))
        return cls(_statement(budget), known_mwh + assumed_mwh, 0.0, assumed_mwh)

    @property
    def total_mwh(self) -> float:
        return self.earlier_mwh + self.today_mwh

    def next_day(self, budget: Budget, day: date) -> Self:
        """As ``day`` begins."""
        if budget.year_of(day)[0] == day:
            return type(self)(self.stated)
        return self._replace(earlier_mwh=self.total_mwh, today_mwh=0.0)


class Life(NamedTuple):
    """One storage, as of the last charge that is known."""

    at: int
    soc_mwh: float
    fade: Fade | None = None
    spending: Spending | None = None

    def suited(self, storage: Storage, clock: MarketClock) -> Self:
        """With the parts that the site file asks for. One that it states anew starts again."""
        ageing, budget, fade, spending = storage.ageing, storage.budget, self.fade, self.spending
        if ageing and (fade is None or fade.stated != ageing.initial_health):
            fade = Fade.opening(storage, ageing)
        if budget and (spending is None or spending.stated != _statement(budget)):
            spending = Spending.opening(storage, budget, clock.day_of(self.at))
        fade, spending = fade if ageing else None, spending if budget else None
        return type(self)(self.at, self.soc_mwh, fade, spending)

    def moved(
        self,
        storage: Storage,
        clock: MarketClock,
        at: int,
        soc_mwh: float,
        discharged_mwh: float | None = None,
    ) -> Self:
        """After a straight move to ``soc_mwh`` at ``at``. By default, all of a fall was sold."""
        if discharged_mwh is None:
            discharged_mwh = max(self.soc_mwh - soc_mwh, 0.0) * storage.discharge_efficiency
        now, now_mwh, fade, spending = self
        while now < at:
            tomorrow = clock.day_of(now) + ONE_DAY
            end = min(midnight := clock.day_start(tomorrow), at)
            share = (end - now) / (at - self.at)
            end_mwh = soc_mwh if end == at else now_mwh + share * (soc_mwh - self.soc_mwh)
            if fade:
                fade = fade.moved(storage, now_mwh, end_mwh, (end - now) / HOUR_S)
                fade = fade.next_day(storage) if end == midnight else fade
            if spending and storage.budget:
                spending = spending._replace(today_mwh=spending.today_mwh + share * discharged_mwh)
                if end == midnight:
                    spending = spending.next_day(storage.budget, tomorrow)
            now, now_mwh = end, end_mwh
        return type(self)(now, soc_mwh if at == now else now_mwh, fade, spending)

    def unspent_mwh(self, storage: Storage) -> float:
        """What the year's budget still allows at the grid. It is infinite without one."""
        spent_mwh = self.spending.total_mwh if self.spending else 0.0
        return max(storage.yearly_discharge_mwh - spent_mwh, 0.0)

    def as_json(self) -> dict[str, Any]:
        """As the daemon stores it, so the names of the fields are part of its format."""
        return _named(self)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        if fade := stored["fade"]:
            fade = Fade(**fade | {"age": Age(**fade["age"]), "duty": Duty(**fade["duty"])})
        spending = stored["spending"] and Spending(**stored["spending"])
        return cls(stored["at"], stored["soc_mwh"], fade, spending)


def cells_of(storage: Storage) -> Cells:
    """The model of a storage that has an ageing table."""
    assert storage.ageing
    return Cells.of(storage.ageing, storage.max_soc - storage.min_soc)


def cell_soc(storage: Storage, soc_mwh: float, health: float) -> float:
    """The charge as a share of the capacity that is left. Fade lowers only the ceiling."""
    above_floor = (soc_mwh - storage.min_soc_mwh) / (health * storage.energy_mwh)
    return min(max(storage.min_soc + above_floor, 0.0), 1.0)


def _statement(budget: Budget) -> str:
    return f"{budget.renews} {budget.spent} {budget.spent_by}"


def _named(record: Any) -> dict[str, Any]:
    fields = record._asdict().items()
    return {key: _named(value) if isinstance(value, tuple) else value for key, value in fields}
