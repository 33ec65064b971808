"""The runs behind docs/results.md: a site, a period, and a strategy or a forecaster."""

import time
from collections.abc import Mapping
from contextlib import ExitStack
from datetime import date, timedelta
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple, Self
from unittest import mock

import numpy as np
import pandas as pd

import voltbid
from measure import OUT, data_folder, kept, site_file
from voltbid.simulation.loop import run_strategy
from voltbid.simulation.stored_runs import stored_foresight
from voltbid_forecasting.scores import score_forecasts

_TRADING = "voltbid_forecasting.trading"
# No option takes these parts out, since nobody should.
WITHOUT = {
    "trend": lambda: {
        f"{_TRADING}.chain._trend_shares": lambda trends: np.full((*trends.shape, 5), 0.2)
    },
    "storm rule": lambda: {
        f"{_TRADING}.real_time.storm_ratio": lambda *given: 1.0,
        # Its caller is compiled, and would not see the change.
        f"{_TRADING}.real_time._ahead": resolve_name(f"{_TRADING}.real_time._ahead").py_func,
    },
}
VIEWS = {
    "true": lambda prices, random: prices,
    "noisy": lambda prices, random: (
        (hourly := prices.resample("h").mean()) * random.normal(1, 0.15, len(hourly))
    ),
    "shuffled": lambda prices, random: pd.Series(random.permutation(prices), prices.index),
}


class Run(NamedTuple):
    site: str
    first_day: date
    last_day: date
    strategy: str | None = "stacked"
    """With none, the site's day-ahead forecasts are scored."""
    settings: Mapping[str, Any] = {}
    view: str | None = None
    """One of ``VIEWS``, which is made from the true real-time prices."""
    without: str | None = None
    """One of ``WITHOUT``."""
    foresight: str | None = "real_time"
    """The prices whose perfect foresight the profit is set against."""

    def but(self, settings: Mapping[str, Any] = {}, **changes: Any) -> Self:
        return self._replace(settings=self.settings | settings, **changes)

    def shortened(self, days: int | None) -> Self:
        last_day = self.first_day + timedelta(days - 1) if days else self.last_day
        return self._replace(last_day=min(last_day, self.last_day))


def outcome(run: Run) -> dict[str, Any]:
    def measured() -> dict[str, Any]:
        started_s = time.process_time()
        figures = _bid(run) if run.strategy else _scores(run)
        label = (run.site, run.first_day, run.strategy, *run.settings, run.view, run.without)
        print(f"{time.process_time() - started_s:5.1f} s", *filter(None, label), flush=True)
        return figures

    return kept((Path(__file__).read_text(), run), measured)


def _scores(run: Run) -> dict[str, Any]:
    desk = voltbid.Desk.open(site_file(run.site), run.settings)
    forecasts = voltbid.forecast(desk, run.first_day, run.last_day).forecasts
    return score_forecasts(forecasts, desk.history["day_ahead"])._asdict()


def _bid(run: Run) -> dict[str, Any]:
    settings, days = {"strategy.name": run.strategy} | run.settings, run[1:3]
    if run.view:
        settings |= {"forecast.name": "file", "forecast.path": str(_view_file(run))}
    with ExitStack() as patches:
        if run.without:
            # The cache would take a patched model for the real one.
            patches.enter_context(mock.patch.dict("os.environ", VOLTBID_CACHE="off"))
            for name, stand_in in WITHOUT[run.without]().items():
                patches.enter_context(mock.patch(name, stand_in))
        desk = voltbid.Desk.open(site_file(run.site), settings)
        try:
            bidder = desk.bidder()
        except voltbid.InputError as refusal:
            print(refusal)
            return {}
        result = voltbid.Backtest(desk, *days, {}, {"own": run_strategy(desk, bidder, *days)})
    summary, daily = result.summary()["strategies"]["own"], result.daily()["own"]
    return {
        "daily": daily.tolist(),
        "profit": daily.sum(),
        "physical": summary["physical_profit"],
        "foresight": run.foresight and stored_foresight(desk, run.foresight, *days).objective,
        "sold_per_discharged": summary["sold_day_ahead_mwh"] / max(summary["discharged_mwh"], 1),
    }


def _view_file(run: Run) -> Path:
    series = voltbid.Desk.open(site_file(run.site)).history["real_time"]
    starts = series.start + series.step_s * np.arange(len(series.values))
    prices = pd.Series(series.values, pd.to_datetime(starts, unit="s", utc=True))
    view = VIEWS[run.view](prices[str(run.first_day) :].dropna(), np.random.default_rng(0))
    published = view.index.floor("D") - pd.Timedelta(days=2)
    rows = pd.DataFrame(
        {"mean": view.round(2), "target": "real_time", "published_at_utc": published}
    )
    text = rows.dropna().rename_axis("interval_start_utc").to_csv()
    return voltbid.write_files(OUT / "views", {f"{run.site} {run.view}.csv": text.encode()})[0]


def data_entry(file: str, **keys: Any) -> dict[str, Any]:
    return {"path": f"{data_folder() / file}.csv.gz", **keys}
