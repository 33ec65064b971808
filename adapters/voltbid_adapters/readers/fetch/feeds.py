"""What to ask each library for. Every feed returns the library's own pandas object."""

import importlib
import io
import os
from collections.abc import Hashable, Sequence
from datetime import date, timedelta, timezone
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import pandas as pd

from voltbid import InputError, MarketClock
from voltbid_adapters.readers.europe import bidding_zone, eic_code

Prices: TypeAlias = Literal[
    "day_ahead_prices", "real_time_prices", "reserve_prices", "real_time_reserve_prices"
]

TIMEOUT_S = 120
_DAY = timedelta(days=1)
_RUN_S = 300
_NEM_TIME = timezone(timedelta(hours=10))


class Stretch(NamedTuple):
    """From one instant to another, in UTC seconds, within one market day."""

    start: int
    end: int


class Run(NamedTuple):
    """The file of a dispatch run, whose prices last into the next interval."""

    url: str = ""
    published_at: float = 0
    csv: str = ""


class Publisher:
    """One kind of prices, at one location, from one service."""

    offers: ClassVar[Sequence[Prices]] = ("day_ahead_prices", "real_time_prices")
    library: ClassVar[str] = "gridstatus"
    """The module, and the extra that installs it."""
    key_variable: ClassVar[str | None] = None

    def __init__(self, prices: Prices, location: str, clock: MarketClock, today: date) -> None:
        self.prices, self.location, self.clock, self.today = prices, location, clock, today
        self.is_real_time = prices.startswith("real_time")
        self.is_reserve = prices.endswith("reserve_prices")
        self.last_run = Run()
        self.key = os.environ.get(self.key_variable or "", "").strip()
        if self.key_variable and not self.key:
            raise InputError(f"There is no API key. Set {self.key_variable} in the environment.")

    @property
    def first_unpublished_day(self) -> date:
        """The first day whose prices may be missing because they are still to come."""
        return self.today - _DAY * self.is_real_time

    @property
    def why_lacking(self) -> str:
        return "They are not published yet, or no longer listed."

    def batch_of(self, day: date, stretch: Stretch) -> Hashable:
        """The stretches of one batch are asked for together."""
        return day.year, day.month

    def days_of(self, asked: Stretch) -> tuple[date, date]:
        return self.clock.day_of(asked.start), self.clock.day_of(asked.end - 1)

    def download(self, module: Any, asked: Stretch) -> pd.DataFrame:
        raise NotImplementedError

    def load_library(self) -> Any:
        try:
            return importlib.import_module(self.library)
        except ImportError as error:
            raise InputError(
                f"Fetching needs {self.library}. Run `pip install 'voltbid[{self.library}]'`."
                + " It needs Python 3.14 or earlier." * (self.library == "gridstatus")
            ) from error

    def _lmp(self, operator: Any, asked: Stretch) -> Any:
        """The prices of all of an operator's locations."""
        name = "get_lmp_real_time_5_min" if self.is_real_time else "get_lmp_day_ahead_hourly"
        return getattr(operator, name)(**self._period(asked))

    def _period(self, asked: Stretch) -> dict[str, str | None]:
        first, last = self.days_of(asked)
        return {"date": str(first), "end": None if first == last else str(last + _DAY)}


class ErcotPublisher(Publisher):
    """A market with five-minute intervals gets each dispatch run's real-time prices."""

    offers = (*Publisher.offers, "reserve_prices", "real_time_reserve_prices")

    def batch_of(self, day: date, stretch: Stretch) -> Hashable:
        """Each real-time interval or run has a file of its own."""
        return day.year if self._is_archived(day) else stretch if self.is_real_time else day

    def download(self, module: Any, asked: Stretch) -> Any:
        ercot, markets, day = self._client(module), module.Markets, self.days_of(asked)[0]
        if self.prices == "reserve_prices":
            return ercot.get_as_prices(date=str(day))
        if self._is_archived(day):
            return (ercot.get_rtm_spp if self.is_real_time else ercot.get_dam_spp)(day.year)
        if not self.is_real_time:
            return ercot.get_spp(
                date=str(day), market=markets.DAY_AHEAD_HOURLY, locations=[self.location]
            )
        # The run before a stretch reaches into it, and the run after shows where its last one ends.
        margin_s = _RUN_S * self._by_run
        if self.clock.day_ahead_intervals(day).size > 24:
            margin_s += 3600  # gridstatus dates the files of the repeated hour alike.
        start, end = (
            pd.Timestamp(instant, unit="s", tz=ercot.default_timezone)
            for instant in (asked.start - margin_s, asked.end + margin_s)
        )
        if self._by_run:
            runs = ercot.get_mcpc_sced if self.is_reserve else ercot.get_lmp_by_settlement_point
            return runs(date=start, end=end)
        if self.is_reserve:
            return ercot.get_mcpc_real_time_15_min(date=start, end=end)
        return ercot.get_spp(
            date=start, end=end, market=markets.REAL_TIME_15_MIN, locations=[self.location]
        )

    def _client(self, module: Any) -> Any:
        """gridstatus's, spared the requests that would tell us nothing new."""
        ercot, kept = module.Ercot(), self.last_run
        read_doc = ercot.read_doc

        def read_run(doc: Any, **options: Any) -> pd.DataFrame:
            if doc.url == kept.url:
                return pd.read_csv(io.StringIO(kept.csv))
            frame: pd.DataFrame = read_doc(doc, **options)
            published = getattr(doc, "publish_date", None)
            if published and published.timestamp() > self.last_run.published_at:
                self.last_run = Run(doc.url, published.timestamp(), frame.to_csv(index=False))
            return frame

        if self._by_run:
            ercot.read_doc = read_run
        # That list of all nodes serves only to label each with its type.
        ercot._get_settlement_point_mapping = lambda **_: pd.DataFrame({"RESOURCE_NODE": []})
        return ercot

    @property
    def _by_run(self) -> bool:
        return self.is_real_time and self.clock.real_time_step_s < 900

    def _is_archived(self, day: date) -> bool:
        """ERCOT lists its daily files for a while. Its yearly workbooks hold hubs and zones."""
        listed_days = 7 if self.is_real_time else 30
        in_workbooks = not self.is_reserve and self.location.startswith(("HB_", "LZ_"))
        return in_workbooks and (self.today - day).days > listed_days


class NyisoPublisher(Publisher):
    def download(self, module: Any, asked: Stretch) -> Any:
        return self._lmp(module.NYISO(), asked)


class CaisoPublisher(Publisher):
    def download(self, module: Any, asked: Stretch) -> Any:
        markets, is_quarters = module.Markets, self.clock.real_time_step_s >= 900
        real_time = markets.REAL_TIME_15_MIN if is_quarters else markets.REAL_TIME_5_MIN
        return module.CAISO().get_lmp(
            market=real_time if self.is_real_time else markets.DAY_AHEAD_HOURLY,
            locations=[self.location],
            **self._period(asked),
        )


class PjmPublisher(Publisher):
    key_variable = "PJM_API_KEY"

    @property
    def _first_listed_day(self) -> date:
        """Before it, PJM cannot filter by node, and sends millions of rows for each day."""
        return self.today - (185 if self.is_real_time else 730) * _DAY

    def batch_of(self, day: date, stretch: Stretch) -> Hashable:
        return None if day < self._first_listed_day else super().batch_of(day, stretch)

    def download(self, module: Any, asked: Stretch) -> Any:
        if self.days_of(asked)[0] < self._first_listed_day:
            raise InputError(
                f"PJM gives {self.prices} before {self._first_listed_day} only for all nodes at "
                "once, which is too much to fetch. Start --from there, and put Data Miner's own "
                "exports of the earlier days into the folder."
            )
        if not (self.location.isdigit() or self.location.upper().endswith("HUB")):
            raise InputError(
                f"PJM is asked for a hub by name, and for any other node by number. "
                f"Set location to the pnode_id of {self.location}."
            )
        markets = module.Markets
        # The public successors of get_lmp call this for all nodes: millions of rows a day.
        return module.PJM(api_key=self.key)._get_lmp(
            market=markets.REAL_TIME_5_MIN if self.is_real_time else markets.DAY_AHEAD_HOURLY,
            locations=[int(self.location)] if self.location.isdigit() else "hubs",
            **self._period(asked),
        )


class MisoPublisher(Publisher):
    @property
    def first_unpublished_day(self) -> date:
        return self.today - 21 * _DAY * self.is_real_time

    def batch_of(self, day: date, stretch: Stretch) -> Hashable:
        return day.isocalendar()[:2] if self._is_archived(day) else day

    def download(self, module: Any, asked: Stretch) -> Any:
        if self._is_archived(day := self.days_of(asked)[0]):
            return module.MISO().get_lmp_real_time_5_min_final(date=str(day))
        return self._lmp(module.MISO(), asked)

    def _is_archived(self, day: date) -> bool:
        """Five-minute prices older than yesterday's come a week at a time."""
        return self.is_real_time and day < self.today - _DAY


class Entsoe(Publisher):
    library = "entsoe"
    key_variable = "ENTSOE_API_KEY"

    @property
    def why_lacking(self) -> str:
        by_area = (
            " Imbalance prices may be listed by control area: set location in this entry to one, "
            "such as DE_TENNET for DE-LU."
        )
        return super().why_lacking + by_area * self.is_real_time

    def download(self, module: Any, asked: Stretch) -> Any:
        zone = bidding_zone(self.location)
        try:
            area = module.mappings.lookup_area(eic_code(zone) if zone else self.location)
        except ValueError:
            raise InputError(
                f"ENTSO-E has no area {self.location!r}. Set location to one such as DE-LU or DK1."
            ) from None
        client = module.EntsoePandasClient(api_key=self.key, timeout=TIMEOUT_S)
        first_day, last_day = self.days_of(asked)
        start, end = (
            pd.Timestamp(self.clock.day_start(day), unit="s", tz="UTC")
            for day in (first_day, last_day + _DAY)
        )
        if self.is_real_time:
            prices = client.query_imbalance_prices(area, start=start, end=end)
        else:
            prices = client.query_day_ahead_prices(area, start=start, end=end).to_frame("price")
        return prices.rename_axis("interval_start_utc").reset_index()


class OpenElectricity(Publisher):
    """Australia's dispatch prices. It keeps AEMO's stamps, which end their intervals."""

    offers = ("real_time_prices",)
    library = "openelectricity"
    key_variable = "OPENELECTRICITY_API_KEY"

    def batch_of(self, day: date, stretch: Stretch) -> Hashable:
        """It gives only about a week of five-minute prices at once."""
        return day.toordinal() // 5

    def download(self, module: Any, asked: Stretch) -> Any:
        first, last = (
            pd.Timestamp(instant, unit="s", tz=_NEM_TIME).tz_localize(None)
            for instant in (asked.start, asked.end + _RUN_S)
        )
        with module.OEClient(api_key=self.key) as client:
            answer = client.get_market(
                "NEM", [module.MarketMetric.PRICE], "5m", first, last, "network_region"
            )
        rows = [
            (point.timestamp.replace(tzinfo=point.timestamp.tzinfo or _NEM_TIME), point.value)
            for series in answer.data
            for result in series.results
            if result.columns.region == self.location.upper()
            for point in result.data
        ]
        frame = pd.DataFrame(rows, columns=["interval_end_utc", "price"]).dropna()
        ends = pd.to_datetime(frame["interval_end_utc"], utc=True)
        return frame.assign(interval_start_utc=ends - timedelta(0, _RUN_S), interval_end_utc=ends)


FEEDS: dict[str, type[Publisher]] = {
    "caiso": CaisoPublisher,
    "entsoe": Entsoe,
    "ercot": ErcotPublisher,
    "miso": MisoPublisher,
    "nyiso": NyisoPublisher,
    "openelectricity": OpenElectricity,
    "pjm": PjmPublisher,
}
