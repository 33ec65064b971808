"""What to ask each library for. Every feed returns the library's own pandas object."""

import importlib
import os
from collections.abc import Hashable, Sequence
from datetime import date, timedelta
from typing import Any, ClassVar, Literal, TypeAlias

import pandas as pd

from voltbid import InputError, MarketClock
from voltbid_adapters.readers.bidding_zones import bidding_zone, eic_code
from voltbid_adapters.readers.fetch.watching import TIMEOUT_S

Prices: TypeAlias = Literal[
    "day_ahead_prices", "real_time_prices", "reserve_prices", "real_time_reserve_prices"
]

_DAY = timedelta(days=1)
_RUN_MARGIN_S = 600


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
        self.key = os.environ.get(self.key_variable or "", "").strip()
        if self.key_variable and not self.key:
            raise InputError(f"There is no API key. Set {self.key_variable} in the environment.")

    @property
    def first_unpublished_day(self) -> date:
        """The first day whose prices may be missing because they are still to come."""
        return self.today - _DAY * self.is_real_time

    def batch_of(self, day: date) -> Hashable:
        """Days of one batch come in one request."""
        return day.year, day.month

    def download(self, module: Any, first_day: date, last_day: date) -> pd.DataFrame:
        raise NotImplementedError

    def load_library(self) -> Any:
        try:
            return importlib.import_module(self.library)
        except ImportError as error:
            raise InputError(
                f"Fetching needs {self.library}. Run `pip install 'voltbid[{self.library}]'`."
                + " It needs Python 3.14 or earlier." * (self.library == "gridstatus")
            ) from error

    def _lmp(self, operator: Any, first_day: date, last_day: date) -> Any:
        """The prices of all of an operator's locations."""
        name = "get_lmp_real_time_5_min" if self.is_real_time else "get_lmp_day_ahead_hourly"
        return getattr(operator, name)(**_period(first_day, last_day))


class ErcotPublisher(Publisher):
    """A market with five-minute intervals gets each dispatch run's real-time prices."""

    offers = (*Publisher.offers, "reserve_prices", "real_time_reserve_prices")

    def batch_of(self, day: date) -> Hashable:
        return day.year if self._is_archived(day) else day

    def download(self, module: Any, first_day: date, last_day: date) -> Any:
        ercot, markets = module.Ercot(), module.Markets
        if self.prices == "reserve_prices":
            return ercot.get_as_prices(date=str(first_day))
        if self._is_archived(first_day):
            return (ercot.get_rtm_spp if self.is_real_time else ercot.get_dam_spp)(first_day.year)
        if self._by_run:
            # The runs on either side of the day reach into its first and last intervals.
            start, end = (
                pd.Timestamp(
                    self.clock.day_start(day) + margin_s, unit="s", tz=ercot.default_timezone
                )
                for day, margin_s in ((first_day, -_RUN_MARGIN_S), (last_day + _DAY, _RUN_MARGIN_S))
            )
            runs = ercot.get_mcpc_sced if self.is_reserve else ercot.get_lmp_by_settlement_point
            return runs(date=start, end=end)
        if self.is_reserve:
            return ercot.get_mcpc_real_time_15_min(date=str(first_day))
        market = markets.REAL_TIME_15_MIN if self.is_real_time else markets.DAY_AHEAD_HOURLY
        return ercot.get_spp(date=str(first_day), market=market, locations=[self.location])

    @property
    def _by_run(self) -> bool:
        return self.is_real_time and self.clock.real_time_step_s < 900

    def _is_archived(self, day: date) -> bool:
        """ERCOT lists its daily files for a while. Its yearly workbooks hold hubs and zones."""
        listed_days = 7 if self.is_real_time else 30
        in_workbooks = not self.is_reserve and self.location.startswith(("HB_", "LZ_"))
        return in_workbooks and (self.today - day).days > listed_days


class NyisoPublisher(Publisher):
    def download(self, module: Any, first_day: date, last_day: date) -> Any:
        return self._lmp(module.NYISO(), first_day, last_day)


class CaisoPublisher(Publisher):
    def download(self, module: Any, first_day: date, last_day: date) -> Any:
        markets, is_quarters = module.Markets, self.clock.real_time_step_s >= 900
        real_time = markets.REAL_TIME_15_MIN if is_quarters else markets.REAL_TIME_5_MIN
        return module.CAISO().get_lmp(
            market=real_time if self.is_real_time else markets.DAY_AHEAD_HOURLY,
            locations=[self.location],
            **_period(first_day, last_day),
        )


class PjmPublisher(Publisher):
    key_variable = "PJM_API_KEY"

    def download(self, module: Any, first_day: date, last_day: date) -> Any:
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
            **_period(first_day, last_day),
        )


class MisoPublisher(Publisher):
    @property
    def first_unpublished_day(self) -> date:
        return self.today - 21 * _DAY * self.is_real_time

    def batch_of(self, day: date) -> Hashable:
        return day.isocalendar()[:2] if self._is_archived(day) else day

    def download(self, module: Any, first_day: date, last_day: date) -> Any:
        if self._is_archived(first_day):
            return module.MISO().get_lmp_real_time_5_min_final(date=str(first_day))
        return self._lmp(module.MISO(), first_day, last_day)

    def _is_archived(self, day: date) -> bool:
        """Five-minute prices older than yesterday's come a week at a time."""
        return self.is_real_time and day < self.today - _DAY


class Entsoe(Publisher):
    library = "entsoe"
    key_variable = "ENTSOE_API_KEY"

    def download(self, module: Any, first_day: date, last_day: date) -> Any:
        zone = bidding_zone(self.location)
        try:
            area = module.mappings.lookup_area(eic_code(zone) if zone else self.location)
        except ValueError:
            raise InputError(
                f"ENTSO-E has no area {self.location!r}. Set location to one such as DE-LU or DK1."
            ) from None
        client = module.EntsoePandasClient(api_key=self.key, timeout=TIMEOUT_S)
        start, end = (
            pd.Timestamp(self.clock.day_start(day), unit="s", tz="UTC")
            for day in (first_day, last_day + _DAY)
        )
        if self.is_real_time:
            prices = client.query_imbalance_prices(area, start=start, end=end)
        else:
            prices = client.query_day_ahead_prices(area, start=start, end=end).to_frame("price")
        return prices.rename_axis("interval_start_utc").reset_index()


def _period(first_day: date, last_day: date) -> dict[str, str | None]:
    return {"date": str(first_day), "end": None if first_day == last_day else str(last_day + _DAY)}


FEEDS: dict[str, type[Publisher]] = {
    "caiso": CaisoPublisher,
    "entsoe": Entsoe,
    "ercot": ErcotPublisher,
    "miso": MisoPublisher,
    "nyiso": NyisoPublisher,
    "pjm": PjmPublisher,
}
