"""The ``file`` forecaster: your own or a vendor's forecasts."""

import re
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from pydantic import field_validator

from voltbid import (
    Floats,
    Forecast,
    Forecaster,
    ForecastError,
    History,
    InputError,
    Market,
    SitePath,
)
from voltbid.data import DataSource, like_placeholders
from voltbid_forecasting.distribution.probabilistic import (
    FEWEST_ERROR_DAYS,
    DensityForecaster,
    DensityOptions,
)
from voltbid_forecasting.forecasters.published import (
    ForecastLayout,
    Published,
    Rows,
    latest_published,
    read_forecasts,
)

# Quantiles say nothing of how intervals move together, so errors an hour apart are given this.
_HOURLY_CORRELATION = 0.85


class FileOptions(ForecastLayout, DensityOptions):
    path: SitePath
    """A file, folder or glob of forecasts: CSV, workbook, Parquet or JSON."""
    other_targets: Literal["arima-copula", "ensemble", "lear"] | None = None
    """The forecaster of any series that the files never mention."""

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str | None) -> str | None:
        if name is None or re.fullmatch(r"UTC[+-](0?\d|1[0-4])(:[0-5]\d)?", name):
            return name
        try:
            return ZoneInfo(name).key
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError("unknown time zone. Use a name such as America/Chicago.") from None


class FromFile(DensityForecaster):
    """Your own or a vendor's forecasts, each used only from the time it was published."""

    Options = FileOptions
    options: FileOptions
    fewest_point_days = 0

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        self._files: dict[tuple[Path, int, int], dict[str, Rows]] = {}
        self._other = _other_forecaster(market, options.other_targets)
        self._read_changes()

    def predict(self, history: History, day: date, target: str) -> Forecast:
        self._read_changes()
        if self._other and not any(target in file for file in self._files.values()):
            return self._other.predict(history, day, target)
        published = self._published(history, day, target)
        if np.isnan(published.mean).any():
            raise ForecastError(
                f"{self.options.path} had published no forecast of the whole day in time"
            )
        self._refuse_misreads(published.mean, history, day, target)
        if np.isnan(published.quantiles).any():
            return replace(super().predict(history, day, target), mean=published.mean)
        intervals = self.clock.day_ahead_intervals(day)
        hours = np.arange(intervals.size) * intervals.step_hours
        correlation = _HOURLY_CORRELATION ** np.abs(hours[:, None] - hours)
        drawn = self.draw(published.quantiles, correlation, day, target)
        return Forecast(intervals, *published, *self.reduce(drawn))

    def point(self, history: History, day: date, target: str) -> Floats:
        intervals = self.clock.day_ahead_intervals(day)
        positions = (self.clock.slot_starts(day) - intervals.start) // intervals.step_s
        return self._published(history, day, target).mean[positions]

    def track_record(self, history: History, day: date, target: str) -> tuple[Floats, Floats]:
        points, outcomes = super().track_record(history, day, target)
        if len(points) >= FEWEST_ERROR_DAYS:
            return points, outcomes
        # Until the files have a record, their errors are taken to be those of "as yesterday".
        days = history.recent_days(target, day, 14)
        return days[:-1], days[1:]

    def _published(self, history: History, day: date, target: str) -> Published:
        intervals = self.clock.day_ahead_intervals(day)
        actual = history[target].on(intervals)
        files = [file[target] for file in self._files.values() if target in file]
        forecast = latest_published(files, intervals, history.at)
        if np.isnan(actual).any():
            return forecast
        return Published(actual, np.broadcast_to(actual, forecast.quantiles.shape))

    def _refuse_misreads(self, mean: Floats, history: History, day: date, target: str) -> None:
        sizes = np.abs(history[target].values[-500:])
        is_price = target in ("day_ahead", "real_time") and not np.isnan(sizes).all()
        is_small = is_price and np.abs(mean).max() < min(np.nanmedian(sizes) / 100, 1)
        if like_placeholders(mean, self.clock.rules.currency).any():
            check, problem = "placeholder", "holds a placeholder. Remove that row"
        elif is_small and np.ptp(mean):
            check, problem = "scale", "seems to be per kWh. Give it per MWh"
        else:
            return
        if check not in self.market.site.checks.silence:
            raise InputError(
                f"{self.options.path}: the {target} forecast for {day} {problem}. If it is right "
                f'as it stands, add "{check}" to silence under [checks]. [{check}]'
            )

    def _read_changes(self) -> None:
        """A running daemon meets new files and new rows."""
        stamps = []
        for path in DataSource(path=self.options.path).files():
            status = path.stat()
            stamps.append((path, status.st_mtime_ns, status.st_size))
        if stamps != list(self._files):
            self._files = {
                stamp: self._files.get(stamp) or read_forecasts(stamp[0], self.options)
                for stamp in stamps
            }
            self._past_points.clear()


def _other_forecaster(market: Market, name: str | None) -> Forecaster | None:
    if name is None:
        return None
    from voltbid_forecasting.forecasters.arima_copula import ArimaCopula
    from voltbid_forecasting.forecasters.ensemble import Ensemble
    from voltbid_forecasting.forecasters.lear import Lear

    kinds: dict[str, type[Forecaster]] = {
        "arima-copula": ArimaCopula,
        "ensemble": Ensemble,
        "lear": Lear,
    }
    return kinds[name](market, kinds[name].Options())
