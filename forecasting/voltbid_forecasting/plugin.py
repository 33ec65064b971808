"""Registers the built-in forecasters and the ``forecast`` command."""

from voltbid import hookimpl


@hookimpl
def register_forecasters() -> dict[str, str]:
    return {
        "arima-copula": "voltbid_forecasting.forecasters.arima_copula:ArimaCopula",
        "ensemble": "voltbid_forecasting.forecasters.ensemble:Ensemble",
        "file": "voltbid_forecasting.forecasters.from_file:FromFile",
        "historical": "voltbid_forecasting.forecasters.past_days:Historical",
        "lear": "voltbid_forecasting.forecasters.lear:Lear",
        "recent-days": "voltbid_forecasting.forecasters.past_days:RecentDays",
    }


@hookimpl
def register_commands() -> dict[str, str]:
    return {"forecast": "voltbid_forecasting.command:forecast"}
