"""Checking the readings and forecasts of plants and loads against what is possible."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from voltbid.arrays import Flags
from voltbid.data.series import Series
from voltbid.errors import InputError
from voltbid.intervals import Intervals, format_utc
from voltbid.site.model import Site
from voltbid.site.plant import Metered, Renewable

# An idle plant draws a little for itself, which its meter shows as negative output.
_OWN_USE_SHARE = 0.02
_TOLERANCE_MW = 1e-6


def checked_meters(
    site: Site, series: Mapping[str, Series], warn: Callable[[str], None]
) -> dict[str, Series]:
    """Each plant's and load's series, fit to be settled. Raise ``InputError`` if one is not."""
    checked = {}
    prices_end = (series.get("real_time") or series["day_ahead"]).end
    for metered in (*site.renewable, *site.load):
        output_name, forecast_name = f"output:{metered.name}", f"output_forecast:{metered.name}"
        if forecast_name in series:
            forecast = series[forecast_name]
            _impossible(metered, forecast, "forecast", warn)
            checked[forecast_name] = _clipped(metered, forecast)
        output = series[output_name]
        impossible = _impossible(metered, output, "output", warn)
        if metered.bad_readings == "estimate":
            output = _estimated(output, impossible, checked.get(forecast_name), prices_end, warn)
        checked[output_name] = _clipped(metered, output)
    return checked


def _rating_mw(metered: Metered) -> float:
    return metered.power_mw if isinstance(metered, Renewable) else math.inf


def _impossible(metered: Metered, series: Series, key: str, warn: Callable[[str], None]) -> Flags:
    rating_mw, values = _rating_mw(metered), series.values
    own_use_mw = _OWN_USE_SHARE * rating_mw if isinstance(metered, Renewable) else 0.0
    above = values > rating_mw + _TOLERANCE_MW
    below = values < -own_use_mw - _TOLERANCE_MW
    for flags, fault, cure in (
        (above, f"above its power_mw of {rating_mw:g}", "Lower its scale or raise power_mw"),
        (below, "negative", "Write plants' output and loads as positive MW"),
    ):
        if metered.bad_readings == "refuse" and (first := series.first_of(flags)):
            raise InputError(
                f"{series.origin}: the {key} of {metered.name} is {fault} in {flags.sum()} "
                f"intervals, first at {first[1]} ({first[0]:g} MW after scaling). {cure}, or set "
                'bad_readings = "estimate" if the file is at fault.'
            )
    if count := np.count_nonzero((values < -_TOLERANCE_MW) & ~below):
        warn(f"{series.origin}: {count} slightly negative values for {metered.name} count as 0 MW.")
    if key == "forecast" and (count := np.count_nonzero(above | below)):
        warn(f"{series.origin}: {count} impossible forecasts for {metered.name} are clipped.")
    return above | below


def _clipped(metered: Metered, series: Series) -> Series:
    values = np.clip(series.values, 0, _rating_mw(metered))
    values.flags.writeable = False
    return series._replace(values=values)


def _estimated(
    output: Series,
    impossible: Flags,
    forecast: Series | None,
    prices_end: int,
    warn: Callable[[str], None],
) -> Series:
    """Estimates use nothing later than the reading they replace, so they cannot leak."""
    end = max(output.end, min(forecast.end, prices_end)) if forecast else output.end
    grid = Intervals(output.start, end, output.step_s)
    values = output._replace(filled=output.filled | impossible).published_on(grid)
    bad = np.isnan(values)
    if forecast:
        values[bad] = forecast.published_on(grid)[bad]
    values = values[np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(grid.size)))]
    if (bad := bad & ~np.isnan(values)).any():
        warn(
            f"{output.origin}: {bad.sum()} missing or impossible readings are estimated, for "
            f"settlement too (first: {format_utc(int(grid.starts[bad][0]))})."
        )
    known_at = np.append(output.known_at, grid.starts[len(output.values) :] + grid.step_s)
    return Series.build(output.origin, grid, values, known_at)
