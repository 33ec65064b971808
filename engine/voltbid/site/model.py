"""The whole site file as a model."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from voltbid.settings import Settings, parse_settings, suggest
from voltbid.site.data_source import DataSource, FeatureSource, FeatureSources
from voltbid.site.fields import CheckNames, Fraction, Name, NonNegative, Positive, SitePath
from voltbid.site.lifetime import Finance
from voltbid.site.outage import AvailabilitySeries, Outage
from voltbid.site.plant import Connection, Load, Renewable, TaxCredit
from voltbid.site.storage import Storage
from voltbid.site.terms import Fee, Impact, Limits, ReserveTerms

DEFAULT_STRATEGY = "stacked"


class PluginChoice(Settings):
    """A plugin's name, then its options, which the plugin itself validates."""

    model_config = ConfigDict(extra="allow")

    name: str
    """The name of the plugin, as ``voltbid plugins`` lists it."""

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class _PluginFile(Settings):
    file: SitePath


def _names_code(table: Mapping[str, Any]) -> bool:
    """Any other ``file`` is an option of an installed plugin."""
    return str(table.get("file")).lower().endswith(".py")


def plugin_name(key: str, table: Mapping[str, Any]) -> Any:
    """Of the plugin that ``[strategy]`` or ``[forecast]`` means, where it may leave that out."""
    usual = DEFAULT_STRATEGY if key == "strategy" else None
    return table.get("name", Path(table["file"]).stem if _names_code(table) else usual)


class DaemonSettings(Settings):
    """How the daemon runs this site."""

    mode: Literal["paper", "live"] = "paper"
    """With ``paper``, the bids are cleared against published prices.

    With ``live``, awards and charge come from the inbox.
    """
    day_ahead_margin_s: int = Field(default=1800, ge=1, le=43200, strict=True)
    """How long before an auction's gate its cycle starts."""
    real_time_margin_s: int = Field(default=60, ge=1, le=3600, strict=True)
    """How long before a real-time gate its cycle starts."""
    deadline_s: Positive | None = None
    """The longest a strategy may take. It never gets more than half the time left to the gate."""
    fallback_strategy: str = "safe-bid"
    """The strategy that bids, with its default options, when the site's own fails."""
    inbox: SitePath | None = None
    """Where awards, charge and meter readings arrive. Defaults to ``DIR/SITE/inbox``."""
    fetch_minutes: Positive | None = None
    """Run ``voltbid fetch`` for the site this often."""
    quiet_s: NonNegative = 5.0
    """A file is read once it has not changed for this long."""
    late_prices_minutes: Positive = 120.0
    """Prices are stale this long after they should have been published."""
    late_awards_minutes: Positive = 60.0
    """Awards are missing this long after the results."""
    old_soc_minutes: Positive = 30.0
    """A charge reading is old at this age."""
    alerts: tuple[PluginChoice, ...] = ()
    """Alert channels, each a name and then its options."""
    soc_noise: Fraction = 0.01
    """Charge readings that move by less than this share of the capacity may be noise."""
    delivery: tuple[PluginChoice, ...] = ()
    """How a live site's bids reach the market: a name, and then its options. Of several, each
    stage goes to the first that takes it. One alone may have single brackets.
    """
    approval: bool = Field(default=False, strict=True)
    """Hold the bids for each auction until someone approves them."""
    if_unanswered: Literal["send", "withhold"] | None = None
    """What becomes of held bids that nobody has approved or declined."""
    approval_margin_s: int = Field(default=300, ge=20, le=43200, strict=True)
    """How long before the gate ``if_unanswered`` applies."""
    keep_days: int | None = Field(default=None, ge=8, strict=True)
    """Remove the files and detailed records of settled days that are older than this."""

    @field_validator("delivery", mode="before")
    @classmethod
    def _one_or_several(cls, given: object) -> object:
        return [given] if isinstance(given, dict | PluginChoice) else given or ()

    @model_validator(mode="after")
    def _say_what_silence_means(self) -> Self:
        if self.approval and self.if_unanswered is None:
            raise ValueError('approval needs if_unanswered = "send" or "withhold". Add it.')
        if self.approval and self.approval_margin_s >= self.day_ahead_margin_s:
            raise ValueError(
                "there would be no time to approve. Make approval_margin_s less than "
                "day_ahead_margin_s."
            )
        return self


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
    features: FeatureSources | None = None
    """Any columns that help to forecast prices, as one data entry or a list of them.

    A column ``published_at_utc``, or the key ``delay_minutes``, says when each value was known.
    """
    day_ahead_features: FeatureSource | None = None
    """Features that count as known at the day-ahead gate, unless they say otherwise."""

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
    """The forecaster's ``name``, and then its options. By default, the strategy chooses.

    ``file`` names a Python file that defines it.
    """
    strategy: PluginChoice | None = None
    """The strategy's ``name``, by default ``stacked``, and then its options.

    ``file`` names a Python file that defines it.
    """
    daemon: DaemonSettings = DaemonSettings()
    """How the daemon runs this site."""
    finance: Finance | None = None
    """The project's costs and horizon, for the lifetime studies."""

    _path: Path = PrivateAttr(default=Path("site"))
    _as_built: tuple[Storage, ...] = PrivateAttr(default=())

    @field_validator("forecast", "strategy", mode="before")
    @classmethod
    def _with_a_name(cls, table: Any, info: ValidationInfo) -> Any:
        if isinstance(table, Mapping) and (name := plugin_name(info.field_name or "", table)):
            return {**table, "name": name}
        return table

    def model_post_init(self, context: Any) -> None:
        self._path = (context or {}).get("path", self._path)
        self._as_built = self.storage
        # Strategies see the storages within the owner's limits. The model is frozen from here on.
        object.__setattr__(self, "storage", tuple(map(self.limits.derate, self.storage)))

    @property
    def path(self) -> Path:
        """The file this site was read from. Relative paths start at its folder."""
        return self._path

    @property
    def plugin_files(self) -> dict[str, Path]:
        """The Python files that ``[strategy]`` and ``[forecast]`` name, by their table."""
        files = {}
        for table, chosen in (("strategy", self.strategy), ("forecast", self.forecast)):
            if chosen and _names_code(chosen.options):
                named, place = {"file": chosen.options["file"]}, f"{self.path} [{table}]"
                context = {"folder": self.path.parent}
                files[table] = parse_settings(_PluginFile, named, place, context).file
        return files

    @cached_property
    def resource_names(self) -> tuple[str, ...]:
        """The names of the storages, then of the plants, then of the loads."""
        return tuple(r.name for kind in (self.storages_and_plants, self.load) for r in kind)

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
    def _agree(self) -> Self:
        if not self.storages_and_plants:
            raise ValueError("there is nothing to bid. Add a [[storage]] table.")
        for kind, names in (
            ("resources", self.resource_names),
            ("fees", [f.name for f in self.fee]),
        ):
            for name, count in Counter(names).items():
                if count > 1:
                    raise ValueError(f"{count} {kind} are named {name!r}. Give each its own name.")
        for key in ("outage", "availability"):
            for number, table in enumerate(getattr(self, key), 1):
                self.check_outage(table, f"{key}[{number}]")
        for key in ("power_mw", "energy_mwh"):
            given = Counter(table.resource for table in self.availability if getattr(table, key))
            for name in (name for name, count in given.items() if count > 1):
                raise ValueError(f"availability gives the {key} of {name} twice. Keep one.")
        if self.tax_credit:
            self.tax_credit.check(self.connection, bool(self.renewable))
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
