"""The site file that ``init`` and ``demo`` write."""

import json

_TEMPLATE = """\
# A Voltbid site. Relative paths start at this file's folder.

[market]
name = {market}
{timezone}# location = "HB_HOUSTON"     # needed if a price file holds several

[data]                        # each a file, a folder or a glob
day_ahead_prices = "prices/day-ahead.csv"
real_time_prices = "prices/real-time.csv"

[[storage]]
name = "BESS1"
power_mw = 50                 # at the grid
energy_mwh = 100
charge_efficiency = 0.92      # one way
discharge_efficiency = 0.92
wear_cost = 10                # per MWh discharged
initial_soc = 0.0             # a fraction
# min_soc = 0.05
# max_soc = 0.95
# max_daily_cycles = 1.5

[strategy]
name = {strategy}
"""


def site_template(market: str, strategy: str, timezone: str | None = None) -> str:
    timezone_line = f"timezone = {json.dumps(timezone)}\n" if timezone else ""
    return _TEMPLATE.format(
        market=json.dumps(market), strategy=json.dumps(strategy), timezone=timezone_line
    )
