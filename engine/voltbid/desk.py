"""A site with its market, data and plugins loaded, ready to forecast and bid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from voltbid.bidding.forecast import FALLBACK_FORECASTER, Forecaster, ForecastIssuer
from voltbid.bidding.strategy import Strategy
from voltbid.data.assembly import (
    Entry,
    build_history,
    build_series,
    data_entries,
    read_entries,
    resolution_s,
)
from voltbid.data.history import History
from voltbid.data.leaks import leaks
from voltbid.data.metering import checked_meters
from voltbid.data.outages import ENERGY_SERIES, POWER_SERIES, site_notices
from voltbid.data.plausibility import data_findings
from voltbid.data.readers.loading import reading_of
from voltbid.data.readers.misreads import Found, doubts_among
from voltbid.data.readers.reading import Correction, Reading
from voltbid.data.series import Series
from voltbid.data.site_checks import check_reserve_names, check_site_series, rating_findings
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.intervals import HOUR_S, MINUTE_S
from voltbid.plugins.registry import Kind, Registry
from voltbid.plugins.site_code import load_plugin_file
from voltbid.settings import parse_settings
from voltbid.site.file import read_site
from voltbid.site.model import DEFAULT_STRATEGY, Site
from voltbid.tables.findings import DataFinding

if TYPE_CHECKING:
    import pandas as pd

    from voltbid.bidding.cycle import Bidder

# For a storage that can trade only with another one.
_TRANSFERRING_STRATEGY = "hybrid-storage"
_PLUGINS: dict[str, tuple[Kind, type[Any]]] = {
    "strategy": ("strategies", Strategy),
    "forecast": ("forecasters", Forecaster),
}


@dataclass
class Desk:
    """A site with its market, data and plugins loaded. Forecasts, bids and backtests all take one.

    Make it with ``open`` from a site file, or with ``from_frames`` from pandas objects.
    """

    site: Site
    """The site file, validated."""
    market: Market
    """The site's market, with its rules and clock."""
    history: History
    """All the data, the future included. A strategy is shown only the view from its gate."""
    registry: Registry = field(default_factory=Registry)
    """The plugins that are installed."""
    warnings: list[str] = field(default_factory=list)
    """What the user should know about the site and its data."""
    forecasts_kept: int = 4096
    """How many forecasts stay in memory. The default lets several strategies share a year's."""
    findings: list[DataFinding] = field(default_factory=list)
    """The doubts about the site and its data that it does not silence. Each is a warning too."""
    corrections: list[Correction] = field(default_factory=list)
    """Every value that a later file replaced."""
    _issuers: dict[str | type, ForecastIssuer] = field(default_factory=dict, init=False, repr=False)
    _is_located: bool = field(default=True, init=False, repr=False)

    @classmethod
    def open(
        cls,
        path: Path | str,
        overrides: Mapping[str, Any] | None = None,
        registry: Registry | None = None,
    ) -> Self:
        """Load a site file and its data.

        Args:
            path: The site file.
            overrides: Values that replace the file's, by dotted key: ``{"storage.energy_mwh":
                200}``.
            registry: The plugins to choose from. By default, those that are installed.
        """
        desk = cls.for_site(read_site(path, overrides), registry)
        # A site file may name its location for fetching, or only for the record.
        if "market.location" in (overrides or {}) and not desk._is_located:
            problem = "no data file names a location, so setting market.location changes no price"
            cure = "Set the data entries' paths instead."
            desk._note([DataFinding("no-effect", str(path), problem, cure)])
        return desk

    @classmethod
    def for_site(
        cls,
        site: Site,
        registry: Registry | None = None,
        frames: "Mapping[str, pd.Series[float] | pd.DataFrame] | None" = None,
    ) -> Self:
        """Load the data of a validated ``site``. Any ``frames`` stand for the paths so named."""
        registry = registry or Registry()
        entries, given = site_entries(open_market(site, registry)), {}
        for entry in entries:
            if frames and (name := str(entry.source.path)) in frames:
                given[entry] = reading_of(entry.source, frames[name])
        readers = [reader() for reader in registry.load_all("price_readers").values()]
        from_files = read_entries([entry for entry in entries if entry not in given], readers)
        return cls.from_readings(site, given | from_files, registry)

    @classmethod
    def from_frames(
        cls,
        site: Mapping[str, Any],
        registry: Registry | None = None,
        **data: "pd.Series[float] | pd.DataFrame",
    ) -> Self:
        """Build a desk from pandas objects instead of files.

        Args:
            site: The tables of a site file, as a dict. Any data entry in it is read from its files.
            registry: The plugins to choose from. By default, those that are installed.
            **data: A Series or DataFrame for each key of ``[data]``, such as ``day_ahead_prices``.
                Each is indexed by the start of its intervals, with a time zone. Features need a
                column ``published_at_utc``, or ``delay_minutes`` under their key in ``site``.
        """
        entries = dict(site.get("data", {}))
        for key in data:
            given = entries.get(key)
            entries[key] = {**given, "path": key} if isinstance(given, Mapping) else key
        tables = {**site, "data": entries}
        return cls.for_site(parse_settings(Site, tables, "site"), registry, data)

    @classmethod
    def from_readings(
        cls, site: Site, readings: Mapping[Entry, Reading], registry: Registry
    ) -> Self:
        """Build a desk from the ``readings`` of a site's data entries. A misread is refused."""
        market = open_market(site, registry)
        if market.intervals_follow_data:
            market = open_market(site, registry, _intervals_of(readings, site.market.options))
        warnings: list[str] = []
        found = data_findings(site, market.rules, readings, market.intervals_follow_data)
        findings = doubts_among([*found, *rating_findings(site, market.rules)], site.checks.silence)
        read = build_series(readings, market.clock, warnings.append)
        series = market.checked_series({**market.own_series(read), **read}, warnings.append)
        _check_prices(market, series)
        if "real_time" not in series:
            warnings.append(
                "There are no real-time prices, so storage only delivers its awards, and any "
                "deviation settles at the day-ahead price."
            )
        series |= checked_meters(site, series, warnings.append)
        check_site_series(site, series, warnings.append)
        history = build_history(series, market.clock)
        history = history.with_outages(site_notices(site, market.clock.zone))
        check_reserve_names(site, market.rules, history)
        desk = cls(site, market, history, registry, warnings)
        desk.corrections = [each for r in readings.values() for each in r.trace.corrections]
        desk._is_located = any(reading.provenance.location for reading in readings.values())
        desk._note([*findings, *leaks(readings, history)])
        return desk

    def varied(self, history: History | None = None, **tables: Any) -> "Desk":
        """This desk with other ``tables`` of its site, or with another view of its ``history``.

        The two share their forecasts, so nothing that those rest on may differ.
        """
        site = self.site.model_copy(update=tables)
        market = type(self.market)(site, self.market.rules) if tables else self.market
        desk = replace(self, site=site, market=market, history=history or self.history)
        desk._issuers = self._issuers
        return desk

    def without_outages(self) -> "Desk":
        """This desk, with every resource always at its nameplate."""
        history, derates = self.history, (POWER_SERIES, ENERGY_SERIES)
        series = {name: history[name] for name in history.names() if not name.startswith(derates)}
        return self.varied(History(history.clock, series, history.at), outage=(), availability=())

    def bidder(
        self,
        strategy: str | type[Strategy] | None = None,
        forecaster: str | type[Forecaster] | None = None,
    ) -> "Bidder":
        """A strategy with a forecaster, each by name or as a class, and by default the site's own.

        The site's options go only to the plugin that it names. A class goes by its own name.
        """
        from voltbid.bidding.cycle import Bidder  # Late: reading data and foresight need no bids.

        chosen = self.site.strategy
        if strategy := strategy or (chosen.name if chosen else None):
            name, plugin = self._build("strategy", strategy)
        else:
            name, plugin = self._recommended()
        if not (forecaster or self.site.forecast):
            forecaster = plugin.default_forecaster
        return Bidder(name, plugin, self.issuer(forecaster))

    def issuer(self, forecaster: str | type[Forecaster] | None = None) -> ForecastIssuer:
        """What issues and keeps the forecasts of ``forecaster``, by default those of the bids."""
        chosen = self.site.forecast
        if not (forecaster := forecaster or (chosen.name if chosen else None)):
            return self.bidder().issuer
        if not isinstance(forecaster, str | type) or forecaster not in self._issuers:
            name, wanted = self._build("forecast", forecaster)
            _, fallback = self._build("forecast", FALLBACK_FORECASTER)
            self._issuers[forecaster] = ForecastIssuer(name, wanted, fallback, self.forecasts_kept)
        return self._issuers[forecaster]

    def _recommended(self) -> tuple[str, Strategy]:
        """The first strategy that accepts the site."""
        refusals = []
        for name in (DEFAULT_STRATEGY, _TRANSFERRING_STRATEGY):
            self.registry.load("strategies", name)  # A broken one is an error, and no refusal.
            try:
                return self._build("strategy", name)
            except InputError as refusal:
                refusals.append(refusal)
        raise refusals[0]

    def _note(self, found: list[Found]) -> None:
        shown = doubts_among(found, self.site.checks.silence)
        self.findings += dict.fromkeys(shown)
        self.warnings += dict.fromkeys(map(str, shown))

    def _build(self, table: str, wanted: object) -> tuple[str, Any]:
        """The name and an instance of a plugin that the site's ``table`` could name."""
        (kind, base), chosen = _PLUGINS[table], getattr(self.site, table)
        plugin: Any
        if isinstance(wanted, type) and issubclass(wanted, base):
            name, plugin = wanted.__name__, wanted
        elif not isinstance(wanted, str):
            raise InputError(
                f"{wanted!r} is no {base.__name__.lower()}. Give a name, or a {base.__name__} "
                "subclass."
            )
        elif chosen and chosen.name == wanted:
            plugin, options = _configure(self.site, self.registry, table)
            return wanted, plugin(self.market, options)
        else:
            name, plugin = wanted, self.registry.load(kind, wanted)
        place = f"{self.site.path} [{table}]" if name == wanted else name
        context = {"folder": self.site.path.parent}
        return name, plugin(self.market, parse_settings(plugin.Options, {}, place, context))


def site_entries(market: Market) -> list[Entry]:
    """Every data entry that a site reads."""
    return [*data_entries(market.site, market.rules.location), *market.own_data()]


def check_plugins(site: Site, registry: Registry) -> None:
    """Validate the options of every plugin that the site names, without reading its data."""
    site_notices(site, open_market(site, registry).clock.zone)
    for table in _PLUGINS:
        if getattr(site, table):
            _configure(site, registry, table)


def _configure(site: Site, registry: Registry, table: str) -> tuple[Any, Any]:
    """The class that the site's ``table`` names, and its options."""
    (kind, base), chosen, place = _PLUGINS[table], getattr(site, table), f"{site.path} [{table}]"
    options = chosen.options
    if path := site.plugin_files.get(table):
        del options["file"]
        plugin = load_plugin_file(path, base, table)
    else:
        plugin = registry.load(kind, chosen.name, place)
    return plugin, parse_settings(plugin.Options, options, place, {"folder": site.path.parent})


def open_market(
    site: Site, registry: Registry, defaults: Mapping[str, Any] | None = None
) -> Market:
    """The site's market, without reading its data."""
    place = f"{site.path} [market]"
    plugin = registry.load("markets", site.market.name, place)
    options = {**plugin.defaults, **(defaults or {}), **site.market.options}
    rules = parse_settings(plugin.Options, options, place, {"folder": site.path.parent})
    market: Market = plugin(site, rules)
    return market


def _check_prices(market: Market, series: Mapping[str, Series]) -> None:
    is_needed = market.has_day_ahead_prices or market.rules.imbalance == "two-price"
    path = market.site.path
    if is_needed and "day_ahead" not in series:
        raise InputError(f"{path}: data.day_ahead_prices is missing. Add it.")
    if "day_ahead" in series and not market.has_day_ahead_prices:
        raise InputError(
            f"{path}: the market has no day-ahead stage. Remove data.day_ahead_prices."
        )
    if not {"day_ahead", "real_time"} & {*series}:
        raise InputError(f"{path}: data.real_time_prices is missing. Add it.")


def _intervals_of(readings: Mapping[Entry, Reading], given: Mapping[str, Any]) -> dict[str, int]:
    minutes = {
        entry.name: math.gcd(resolution_s(reading), HOUR_S) // MINUTE_S
        for entry, reading in readings.items()
    }
    day_ahead = minutes.get("day_ahead", 60)
    periods = [int(given.get(key, 60)) for key in ("day_ahead_minutes", "real_time_bid_minutes")]
    real_time = math.gcd(minutes.get("real_time", 60), day_ahead, *periods)
    return {"day_ahead_minutes": day_ahead, "real_time_minutes": real_time}
