"""What plants and loads are expected to do."""

import math
from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from voltbid import Context, Floats, History, InputError, Intervals, Load, Renewable, Site

_USUAL_DAYS = 14
# The share of a forecast's error that is still there an hour later.
_PERSISTENCE_PER_HOUR = 0.8


def metered_of(site: Site) -> tuple[Renewable | Load, ...]:
    return (*site.renewable, *site.load)


def names_of(site: Site) -> list[str]:
    """Unlike ``resource_names``, this is right for a copy with some resources left out."""
    return [each.name for each in site.storage] + [each.name for each in metered_of(site)]


def rating_mw(metered: Renewable | Load) -> float:
    return metered.power_mw if isinstance(metered, Renewable) else math.inf


def expected_by_day(history: History, name: str, first_day: date, last_day: date) -> Floats:
    """What was expected at each day's day-ahead gate, as in ``History.by_day``.

    That is the forecast, or else the mean of the fortnight that had been measured by then.
    """
    lead_days = _USUAL_DAYS + 1
    measured = history.by_day(f"output:{name}", first_day - timedelta(lead_days), last_day)
    usual = pd.DataFrame(measured).rolling(_USUAL_DAYS, min_periods=1).mean().shift(2)
    expected: Floats = usual.to_numpy()[lead_days:]
    if (series := f"output_forecast:{name}") in history:
        forecast = history.by_day(series, first_day, last_day)
        expected = np.where(np.isnan(forecast), expected, forecast)
    if np.isnan(expected[-1]).any():
        raise InputError(
            f"{history[f'output:{name}'].origin}: {name} has neither a forecast for {last_day} nor "
            "readings in the fortnight before. Add one of them, or choose another day."
        )
    return expected


def expected_mw(history: History, site: Site, day: date) -> dict[str, Floats]:
    """For each plant and load, a value for each day-ahead interval of ``day``."""
    slots = history.clock.slots(day)
    return {m.name: expected_by_day(history, m.name, day, day)[0, slots] for m in metered_of(site)}


def within_outages(
    history: History, site: Site, intervals: Intervals, output_mw: Mapping[str, Any]
) -> dict[str, Any]:
    """``output_mw``, whose last axis is ``intervals``, cut to what is left of each plant."""
    return dict(output_mw) | {
        plant.name: np.minimum(output_mw[plant.name], available.discharge_mw)
        for plant in site.renewable
        if (available := history.availability(plant, intervals)).varies
    }


def available_mw(history: History, site: Site, day: date) -> dict[str, Floats]:
    """``expected_mw``, within the outages."""
    intervals = history.clock.day_ahead_intervals(day)
    return within_outages(history, site, intervals, expected_mw(history, site, day))


def note_missing_forecasts(context: Context, site: Site) -> None:
    for metered in metered_of(site):
        name = f"output_forecast:{metered.name}"
        if name in context.history and np.isnan(context.history[name].on(context.intervals)).any():
            text = f"{metered.name} has no forecast for part of the day; used its recent readings"
            context.note(text, "fallback")


def updated_mw(
    history: History, metered: Renewable | Load, day: date, day_mw: Floats, position: Floats
) -> Floats:
    """``day_mw`` at these fractional positions in the day, moved towards the latest reading."""
    series, clock = history[f"output:{metered.name}"], history.clock
    expected = day_mw[..., position.astype(np.int64)]
    if not len(series.values):
        return expected
    read_at = (series.end - series.step_s - clock.day_start(day)) / clock.day_ahead_step_s
    # A reading from the evening before is set against the same time of this day.
    error_mw = series.values[-1] - day_mw[..., math.floor(read_at) % day_mw.shape[-1], None]
    hours = np.abs(position - read_at) * clock.day_ahead_step_s / 3600
    updated: Floats = expected + error_mw * _PERSISTENCE_PER_HOUR**hours
    return updated.clip(0, rating_mw(metered))
