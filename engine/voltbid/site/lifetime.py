"""The tables about a project's years: ``[storage.ageing]``, ``[storage.budget]``, ``[finance]``."""

from datetime import date
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from voltbid.settings import Settings
from voltbid.site.fields import Efficiency, Fraction, NonNegative, Number, Positive

_TESTED_C = (10, 45)
_COMMON_YEAR = 2001


def _tested_temperature(celsius: float) -> float:
    low, high = _TESTED_C
    if not low <= celsius <= high:
        raise ValueError(
            f"the cells were tested from {low} to {high} degrees Celsius, and the models say "
            'nothing of other temperatures. Give one in that range, or use model = "table".'
        )
    return celsius


def _yearly_rate(rate: float) -> float:
    if abs(rate) >= 1:
        raise ValueError(f"this is a fraction a year, not a percentage. Write {rate / 100:g}.")
    return rate


def _lower_case(name: object) -> object:
    return name.strip().lower() if isinstance(name, str) else name


CellTemperature = Annotated[Number, AfterValidator(_tested_temperature)]
YearlyRate = Annotated[Number, AfterValidator(_yearly_rate)]
Health = Annotated[Efficiency, Field(ge=0.3)]
Year = Annotated[int, Field(strict=True, ge=1, le=60)]


class Warranty(Settings):
    """A point that the fade passes through. Both kinds of loss are scaled alike to meet it."""

    years: Annotated[Number, Field(ge=1, le=60)]
    """The age at which the warranty promises ``health``."""
    health: Annotated[Health, Field(lt=1)]
    """The share of the capacity that is left after those years."""
    daily_cycles: Annotated[Number, Field(ge=0, le=6)] = 1.0
    """The cycles a day that the warranty assumes, each between 5% and 95% of the capacity."""
    temperature_c: CellTemperature = 25.0
    """The temperature of the cells that the warranty assumes, in degrees Celsius."""


class Ageing(Settings):
    """How a storage loses capacity with time and with use."""

    model: Annotated[Literal["lfp", "nmc", "table"], BeforeValidator(_lower_case)]
    """One of the two cell models, or ``table`` for figures of your own."""
    temperature_c: CellTemperature = 25.0
    """The temperature of the cells, not of the air outside, from 10 to 45 degrees Celsius."""
    warranty: Warranty | None = None
    """A point that the fade must pass through. Both kinds of loss are scaled alike to meet it."""
    health_by_year: tuple[Efficiency, ...] = ()
    """For ``table``: the share of the capacity that is left at the end of each year."""
    health_by_cycles: tuple[tuple[Positive, Efficiency], ...] = ()
    """For ``table``: pairs of a count of cycles and the share that is left after them."""
    initial_health: Health = 1.0
    """The share of ``energy_mwh`` that is left when the run starts."""

    @model_validator(mode="after")
    def _suit_model(self) -> Self:
        has_table = bool(self.health_by_year or self.health_by_cycles)
        if self.model != "table" and has_table:
            raise ValueError(f'{self.model} does not read a table. Set model = "table".')
        if self.model == "table" and not has_table:
            raise ValueError("the table is missing. Add health_by_year or health_by_cycles.")
        if self.model == "table" and (self.warranty or self.temperature_c != 25):
            raise ValueError("a table is used as it stands. Drop warranty and temperature_c.")
        if any(b > a for a, b in pairwise(self.health_by_year)):
            raise ValueError("health_by_year rises. Give what is left, without augmentation.")
        if any(b[0] <= a[0] or b[1] > a[1] for a, b in pairwise(self.health_by_cycles)):
            raise ValueError("along health_by_cycles, the cycles must rise and the health fall.")
        return self


class Budget(Settings):
    """The most that a storage may discharge in a year, as a warranty sets it."""

    cycles: Positive | None = None
    """The most that may be drawn from the store, in multiples of its usable energy when new."""
    throughput_mwh: Positive | None = None
    """Or, the most energy that may be discharged at the grid."""
    renews: str = "01-01"
    """The month and day on which each year starts."""
    spent: NonNegative | None = None
    """What had been used of the year's budget when ``spent_by`` began, in the budget's unit."""
    spent_by: date | None = None
    """The day at whose start ``spent`` was counted."""

    @field_validator("renews")
    @classmethod
    def _name_a_day(cls, text: str) -> str:
        try:
            return date.fromisoformat(f"{_COMMON_YEAR}-{text}").strftime("%m-%d")
        except ValueError:
            raise ValueError('write a month and day that every year has, as "07-01".') from None

    @model_validator(mode="after")
    def _be_complete(self) -> Self:
        if (self.cycles is None) == (self.throughput_mwh is None):
            raise ValueError("give either cycles or throughput_mwh.")
        if (self.spent is None) != (self.spent_by is None):
            raise ValueError("spent and spent_by go together. Give both, or neither.")
        return self

    @property
    def amount(self) -> float:
        """A year's allowance, in ``unit``."""
        return self.cycles or self.throughput_mwh or 0.0

    @property
    def unit(self) -> str:
        return "cycles" if self.cycles else "MWh"

    def year_of(self, day: date) -> tuple[date, date]:
        """The first day of the budget's year that holds ``day``, and that of the next."""
        first = date(day.year, int(self.renews[:2]), int(self.renews[3:]))
        if first > day:
            return first.replace(year=day.year - 1), first
        return first, first.replace(year=day.year + 1)


class Renewal(Settings):
    """Buying capacity during the project. It happens at the start of a year."""

    cost_per_mwh: NonNegative
    """The cost of each MWh of capacity that is bought, in the money of year 0."""
    cost_trend: YearlyRate = 0.0
    """The yearly change in that cost before inflation, as a fraction."""
    below_health: Efficiency | None = None
    """Buy when a year would start with less than this share of the capacity when new."""
    in_years: tuple[Year, ...] = ()
    """Or, buy at the start of these years of the project."""

    @model_validator(mode="after")
    def _say_when(self) -> Self:
        if (self.below_health is None) == (not self.in_years):
            raise ValueError("say when, with either below_health or in_years.")
        return self


class Finance(Settings):
    """The ``[finance]`` table. Amounts are in the market's currency, in the money of year 0."""

    years: Year
    """How many years the project runs."""
    discount_rate: Annotated[YearlyRate, Field(ge=0)]
    """A fraction, such as 0.07. It discounts cash as it is paid, so it includes any inflation."""
    capital_cost: NonNegative
    """The cost of building the whole site, which is paid in year 0."""
    fixed_cost_per_year: NonNegative = 0.0
    """The cost of running the site for a year, in the money of year 0."""
    variable_cost_per_mwh: NonNegative = 0.0
    """The cash that is paid for each MWh discharged. ``wear_cost`` only steers the bids."""
    inflation: YearlyRate = 0.0
    """The fraction by which revenue and costs alike rise each year, from year 1."""
    investment_credit: Fraction = 0.0
    """The share of ``capital_cost`` that comes back in year 1."""
    tax_credit_years: int = Field(default=10, ge=0)
    """How many of the project's years earn ``[tax_credit]``. The US credit runs for ten."""
    revenue_trend: YearlyRate = 0.0
    """The yearly change in revenue after year 1 and before inflation, as a fraction."""
    revenue_path: tuple[NonNegative, ...] = ()
    """Or, each year's revenue as a multiple of the history's. The last one runs on."""
    end_of_life_health: Fraction = 0.6
    """The project ends early when a year would start with less of its capacity than this."""
    end_of_life_cost: Number = 0.0
    """A cost that is paid in the last year. A salvage value is negative."""
    augmentation: Renewal | None = None
    """New cells join the old ones, and restore the first capacity."""
    replacement: Renewal | None = None
    """New cells take the place of all the old ones."""

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.revenue_trend and self.revenue_path:
            raise ValueError("give either revenue_trend or revenue_path.")
        if any(multiple > 20 for multiple in self.revenue_path):
            raise ValueError("revenue_path holds multiples of the history's revenue, such as 0.8.")
        for key in ("augmentation", "replacement"):
            renewal: Renewal | None = getattr(self, key)
            if renewal and not all(2 <= year <= self.years for year in renewal.in_years):
                raise ValueError(f"{key}.in_years counts the project's years: 2 to {self.years}.")
        return self
