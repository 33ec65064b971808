"""The whole site file as a model."""

from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr, model_validator

from voltbid.settings import Settings, suggest
from voltbid.site.daemon import DaemonSettings
from voltbid.site.data_source import DataSource
from voltbid.site.fee import Fee
from voltbid.site.fields import CheckNames, Name
from voltbid.site.impact import Impact
from voltbid.site.lifetime import Finance
from voltbid.site.limits import Limits
from voltbid.site.outage import AvailabilitySeries, Outage
from voltbid.site.plant import Connection, Load, Renewable, TaxCredit
from voltbid.site.plugin_choice import PluginChoice as PluginChoice
from voltbid.site.reserves import ReserveTerms
from voltbid.site.storage import Storage


class Data(Settings):
    """The files of prices and other series. Each key is a data entry."""

    day_ahead_prices: DataSource | None = None
    """Energy prices per MWh, which count as known at the day-ahead results."""
    real_time_prices: DataSource | None = None
    """Real-time or imbalance prices per MWh, which count as known after each interval ends."""
    reserve_prices: DataSource | None = None
    """A column for each reserve product, per MW and hour, known at the results of its auction."""
    real_time_reserve_prices: DataSource | None = None
    """A column for each reserve product that real time awards again, per MW and hour, known after
    each interval ends.
    """
    intraday_prices: DataSource | None = None
    """A column for each energy auction beside the day-ahead one."""
    reserve_deployment: DataSource | None = None
    """A column for each reserve product: the share of an award that was called."""
    day_ahead_features: DataSource | None = None
    """Any columns that help to forecast prices, such as load forecasts.

    They count as known at the day-ahead gate.
    """

    @property
    def may_price_reserves(self) -> bool:
        """A market that makes its own energy prices may make those of reserves too."""
        has_energy_prices = self.day_ahead_prices or self.real_time_prices
        return bool(self.reserve_prices or self.real_time_reserve_prices or not has_energy_prices)


class Checks(Settings):
    """Which doubts about the inputs are shown."""

    silence: CheckNames = ()
    """The findings, by name, that are known and need not be shown again."""


class Site(Settings):
    """A whole site file: resources behind one connection, in one market."""

    name: Name = "site"
    """The name that reports show. By default, the file's name."""
    seed: int = Field(default=0, ge=0)
    """Together with the delivery day, it seeds every random draw."""
    market: PluginChoice
    """The market's ``name``, and then any of its rules that you override."""
    data: Data = Data()
    """The files of prices and other series."""
    checks: Checks = Checks()
    """Which doubts about the inputs are shown."""
    limits: Limits = Limits()
    """What the owner allows, whatever the strategy would like."""
    storage: tuple[Storage, ...] = ()
    """The storages. Strategies see them with their ratings lowered to ``limits``."""
    renewable: tuple[Renewable, ...] = ()
    """The wind and solar plants."""
    load: tuple[Load, ...] = ()
    """The owner's own loads."""
    connection: Connection = Connection()
    """The line between the site and the market's meter."""
    outage: tuple[Outage, ...] = ()
    """The times when a resource is out or derated.

    A strategy's copy of the site has none, so that it cannot foresee a forced one.
    """
    availability: tuple[AvailabilitySeries, ...] = ()
    """Files that give what is left of a resource in each interval."""
    fee: tuple[Fee, ...] = ()
    """The charges on energy that crosses the meter."""
    tax_credit: TaxCredit | None = None
    """A production tax credit on what the plants sell."""
    impact: Impact | None = None
    """How the site's own trades move the price. Without it, they do not."""
    reserves: ReserveTerms = ReserveTerms()
    """What the site may sell as reserves, and how a simulation treats its awards."""
    forecast: PluginChoice | None = None
    """The forecaster's ``name``, and then its options. By default, the strategy chooses."""
    strategy: PluginChoice | None = None
    """The strategy's ``name``, and then its options.

    ``file`` names a Python file that defines it.
    """
    daemon: DaemonSettings = DaemonSettings()
    """How the daemon runs this site."""
    finance: Finance | None = None
    """The project's costs and horizon, for the lifetime studies."""

    _path: Path = PrivateAttr(default=Path("site"))
    _as_built: tuple[Storage, ...] = PrivateAttr(default=())

    def model_post_init(self, context: Any) -> None:
        self._path = (context or {}).get("path", self._path)
        self._as_built = self.storage
        # Strategies see the storages within the owner's limits. The model is frozen from here on.
        object.__setattr__(self, "storage", tuple(map(self.limits.derate, self.storage)))

    @property
    def path(self) -> Path:
        """The file this site was read from. Relative paths start at its folder."""
        return self._path

    @cached_property
    def resource_names(self) -> tuple[str, ...]:
        """The names of the storages, then of the plants, then of the loads."""
        return (
            *(storage.name for storage in self.storage),
            *(metered.name for metered in (*self.renewable, *self.load)),
        )

    @property
    def storages_and_plants(self) -> tuple[Storage | Renewable, ...]:
        """The resources that bid, and that can be out."""
        return (*self.storage, *self.renewable)

    @property
    def storage_rating_mw(self) -> float:
        """The storages' discharge rating as built, before the owner's limits."""
        return sum(storage.max_discharge_mw for storage in self._as_built)

    @property
    def storage_as_built(self) -> tuple[Storage, ...]:
        """The storages before the owner's limits. Awards and meters are held against these."""
        return self._as_built

    @model_validator(mode="after")
    def _name_resources_apart(self) -> Self:
        if not self.storage and not self.renewable:
            raise ValueError("there is nothing to bid. Add a [[storage]] table.")
        for name, count in Counter(self.resource_names).items():
            if count > 1:
                raise ValueError(f"{count} resources are named {name!r}. Give each its own name.")
        return self

    @model_validator(mode="after")
    def _name_fees_apart(self) -> Self:
        for name, count in Counter(fee.name for fee in self.fee).items():
            if count > 1:
                raise ValueError(f"{count} fees are named {name!r}. Give each its own name.")
        return self

    @model_validator(mode="after")
    def _suit_outages(self) -> Self:
        for key in ("outage", "availability"):
            for number, table in enumerate(getattr(self, key), 1):
                self.check_outage(table, f"{key}[{number}]")
        given = Counter(
            (table.resource, key)
            for table in self.availability
            for key in ("power_mw", "energy_mwh")
            if getattr(table, key)
        )
        for name, key in (pair for pair, count in given.items() if count > 1):
            raise ValueError(f"availability gives the {key} of {name} twice. Keep one.")
        return self

    def check_outage(self, outage: Outage | AvailabilitySeries, place: str) -> None:
        """Raise ``ValueError``, starting with ``place``, unless the resource can be out like so."""
        plants = [plant.name for plant in self.renewable]
        names = [*(storage.name for storage in self.storage), *plants]
        if outage.resource not in names:
            raise ValueError(
                f"{place}.resource: there is no storage or plant {outage.resource!r}. "
                + suggest(outage.resource, names)
            )
        for key in ("charge_power_mw", "discharge_power_mw", "energy_mwh"):
            if outage.resource in plants and getattr(outage, key, None) is not None:
                raise ValueError(f"{place}.{key}: {outage.resource} is a plant. Derate power_mw.")

    @model_validator(mode="after")
    def _suit_credit(self) -> Self:
        if self.tax_credit:
            self.tax_credit.check(self.connection, bool(self.renewable))
        return self
