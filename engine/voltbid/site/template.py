"""The site file that ``init`` and ``demo`` write."""

import json
from collections.abc import Mapping

from voltbid.site.limits import STRESS_LOSS_PER_MW

_TEMPLATE = """\
# A Voltbid site. Relative paths start at this file's folder.

[market]
name = {market}
{market_keys}
[data]                        # each a file, a folder or a glob
{data}
[[storage]]
name = "BESS1"
power_mw = {power_mw}                 # at the grid
energy_mwh = {energy_mwh}
charge_efficiency = 0.92      # one way
discharge_efficiency = 0.92
wear_cost = 10                # per MWh discharged
initial_soc = {initial_soc}             # a fraction
# min_soc = 0.05
# max_soc = 0.95
# max_daily_cycles = 1.5

[limits]
# The most that four hours at 5,000 may cost. Left out, it is 1,000 for each MW; inf means no limit.
# max_stress_loss = {max_stress_loss:_.0f}

[strategy]
name = {strategy}
"""
_REAL_TIME_KEYS = """\
# location = "HB_HOUSTON"     # needed if a price file holds several
"""
_GENERIC_KEYS = """\
real_time_curves = false      # true only if a real-time market takes your bid curves
real_time_delay_minutes = 15  # from an interval's end until its price is known
"""
_AUCTION_KEYS = """\
# location = "DE-LU"          # needed if a price file holds several
# `voltbid bid` names the further keys that a file needs before it can be submitted.
"""
_NO_INTRADAY = '# intraday_prices = "prices/intraday.csv"   # without them, no intraday bids\n'
_FILES = {
    "day_ahead_prices": "prices/day-ahead.csv",
    "real_time_prices": "prices/real-time.csv",
    "reserve_prices": "prices/reserves.csv",
}


def site_template(
    market: str,
    strategy: str,
    timezone: str | None = None,
    has_auctions: bool = False,
    data: Mapping[str, str] | None = None,
) -> str:
    """A market that ``has_auctions`` of its own sells reserves, and has no real-time trading.

    ``data`` gives the files by key, in place of the usual ones.
    """
    usual = ("day_ahead_prices", "reserve_prices" if has_auctions else "real_time_prices")
    files = data or {key: _FILES[key] for key in usual}
    lines = [f"{key} = {json.dumps(path)}\n" for key, path in files.items()]
    timezone_line = f"timezone = {json.dumps(timezone)}\n" + _GENERIC_KEYS if timezone else ""
    power_mw = 10 if has_auctions else 50
    return _TEMPLATE.format(
        market=json.dumps(market),
        market_keys=timezone_line + (_AUCTION_KEYS if has_auctions else _REAL_TIME_KEYS),
        data="".join(lines) + _NO_INTRADAY * (has_auctions and "intraday_prices" not in files),
        power_mw=power_mw,
        max_stress_loss=STRESS_LOSS_PER_MW * power_mw,
        energy_mwh=2 * power_mw,
        initial_soc=0.5 if has_auctions else 0.0,
        strategy=json.dumps(strategy),
    )
