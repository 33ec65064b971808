"""Registers the built-in forecasters and the ``forecast`` command."""

from voltbid import hookimpl


@hookimpl
def register_forecasters() -> dict[str, str]:
    return {
        "arima-copula": "voltbid_forecasting.arima_copula:ArimaCopula",
        "ensemble": "voltbid_forecasting.ensemble:Ensemble",
        "file": "voltbid_forecasting.from_file:FromFile",
        "historical": "voltbid_forecasting.past_days:Historical",
        "lear": "voltbid_forecasting.lear:Lear",
        "recent-days": "voltbid_forecasting.past_days:RecentDays",
    }


@hookimpl
def register_commands() -> dict[str, str]:
    return {"forecast": "voltbid_forecasting.command:forecast"}
