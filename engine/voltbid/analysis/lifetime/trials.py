"""Backtests of a site with its storages held at fixed capacities, boiled down to days."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from voltbid.arrays import Floats
from voltbid.data.history import History
from voltbid.desk import Desk
from voltbid.exchange.market import Market
from voltbid.physics.ageing import Duty
from voltbid.physics.life import cells_of
from voltbid.simulation.loop import run_strategy
from voltbid.simulation.result import StrategyRun
from voltbid.site.lifetime import Budget
from voltbid.site.storage import Storage

_Progress: TypeAlias = Callable[[int], AbstractContextManager[Callable[[str], None]]]
FLOWS = ("revenue", "wear_cost", "discharged_mwh", "charging_cost", "tax_credit")
"""What a trial keeps of each day. ``revenue`` is the profit before the wear that ages cells."""


class Setup(NamedTuple):
    """The storages of one trial."""

    healths: tuple[float, ...]
    """In the order of the site file."""
    wear_cost: float | None = None
    """For every storage that ages. None leaves each its own."""


@dataclass(frozen=True)
class Trial:
    """One backtest of the history."""

    capacity_mwh: float
    flows: Floats
    """A row for each day, and a column for each of ``FLOWS``."""
    duties: Mapping[str, Floats]
    """For each storage that ages, a row for each day with the fields of ``Duty``."""
    caveats: tuple[str, ...] = ()


@dataclass
class TrialRunner:
    """Runs trials of one site over one history, several at once where there are ``workers``."""

    desk: Desk
    first_day: date
    last_day: date
    strategy: str | None = None
    forecaster: str | None = None
    workers: int = 1
    progress: _Progress = lambda total: nullcontext(lambda label: None)
    """Given a number of days, it yields what to call after each."""
    tell: Callable[[str], None] = lambda news: None

    @property
    def days(self) -> int:
        return (self.last_day - self.first_day).days + 1

    def run(self, setups: Sequence[Setup]) -> list[Trial]:
        trials, workers = [], min(self.workers, len(setups))
        with self.progress(self.days * len(setups)) as on_day:
            if workers <= 1:
                done = (self.trial(each, on_day) for each in setups)
            else:
                pool = Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)
                job = self.first_day, self.last_day, self.strategy, self.forecaster
                site = self.desk.market, self.desk.history
                done = pool(delayed(_elsewhere)(each, *site, *job) for each in setups)
            for setup, trial in zip(setups, done, strict=True):
                for _ in range(self.days * (workers > 1)):
                    on_day("backtests")
                cost = (
                    "" if setup.wear_cost is None else f" with a wear cost of {setup.wear_cost:g}"
                )
                self.tell(f"Backtested {trial.capacity_mwh:,.1f} MWh{cost}.")
                trials.append(trial)
        return trials

    def trial(self, setup: Setup, on_day: Callable[[str], None] = lambda label: None) -> Trial:
        new = self.desk.site.storage
        pairs = zip(new, setup.healths, strict=True)
        held = tuple(_held(*pair, setup.wear_cost, self.first_day) for pair in pairs)
        desk = self.desk.varied(storage=held)
        run = run_strategy(
            desk, desk.bidder(self.strategy, self.forecaster), self.first_day, self.last_day, on_day
        )
        days = desk.market.clock.days_of(run.ledger["interval_start_utc"])
        ledger = run.ledger.assign(day=pd.factorize(days)[0])
        hours = desk.market.rules.real_time_minutes / 60
        duties = {
            one.name: _duties(one, other, ledger, hours)
            for one, other in zip(new, held, strict=True)
            if one.ageing
        }
        capacity_mwh = sum(storage.energy_mwh for storage in held)
        return Trial(capacity_mwh, _flows(new, ledger, hours), duties, tuple(_caveats(run)))


def _elsewhere(setup: Setup, market: Market, history: History, *job: Any) -> Trial:
    return TrialRunner(Desk(market.site, market, history), *job).trial(setup)


def _held(storage: Storage, health: float, wear_cost: float | None, first_day: date) -> Storage:
    """A smaller storage that does not age. Its limits on discharge stay those of the new one."""
    renews = "03-01" if (first_day.month, first_day.day) == (2, 29) else f"{first_day:%m-%d}"
    budget = storage.budget and Budget(throughput_mwh=storage.yearly_discharge_mwh, renews=renews)
    return storage.replace(
        energy_mwh=health * storage.energy_mwh,
        wear_cost=storage.wear_cost if wear_cost is None or not storage.ageing else wear_cost,
        max_daily_cycles=storage.max_daily_cycles and storage.max_daily_cycles / health,
        ageing=None,
        budget=budget,
    )


def _flows(storages: Sequence[Storage], ledger: pd.DataFrame, hours: float) -> Floats:
    rates = ledger["resource"].map({storage.name: storage.charge_cost for storage in storages})
    is_storage = rates.notna()
    output_mwh = ledger["dispatch_mw"] * hours * is_storage
    discharged_mwh, charged_mwh = output_mwh.clip(lower=0), (-output_mwh).clip(lower=0)
    # The ledger's wear includes `charge_cost`, which stays a cash cost. So does all the wear of a
    # storage that loses no capacity to pay for it.
    ages = ledger["resource"].isin([storage.name for storage in storages if storage.ageing])
    wear_cost = (ledger["wear_cost"] - charged_mwh * rates.fillna(0.0)) * ages
    ahead_mwh = (-ledger["day_ahead_mw"] * hours).clip(0, charged_mwh)
    charging_cost = (
        ahead_mwh * ledger["day_ahead_price"]
        + (charged_mwh - ahead_mwh) * ledger["real_time_price"]
        + (ledger["operating_cost"] + ledger["wear_cost"] - wear_cost) * is_storage
    )
    revenue = ledger["profit"] + wear_cost
    columns = revenue, wear_cost, discharged_mwh, charging_cost, ledger["tax_credit"]
    return np.column_stack([np.bincount(ledger["day"], column) for column in columns])


def _duties(new: Storage, held: Storage, ledger: pd.DataFrame, hours: float) -> Floats:
    rows, cells = ledger[ledger["resource"] == new.name], cells_of(new)
    duties, before = [Duty()] * (rows["day"].max() + 1), held.initial_soc_mwh / held.energy_mwh
    for day, soc in zip(rows["day"], rows["soc_mwh"] / held.energy_mwh, strict=True):
        duties[day], before = cells.extended(duties[day], before, soc, hours), soc
    return np.array(duties)


def _caveats(run: StrategyRun) -> Iterator[str]:
    yield from (note.text for note in run.notes if note.kind != "info")
    if any(report.status == "time limit" for report in run.solves):
        yield "Some solves hit their time limit"
