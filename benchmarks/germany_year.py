"""`stacked` in Germany against simple rules, all in the same simulator.

Run it as: germany_year.py [FIRST_DAY LAST_DAY] [KEY=VALUE ...], where the keys are the site's.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import voltbid
from measure import VOLTBID, measure, site_file
from voltbid.cli.parameters import parse_overrides
from voltbid.plugins.registry import Registry

# With more aFRR each way, too little power would be left to restore the charge.
FCR_MW, AFRR_MW = 8, 5


class FcrAllDay(voltbid.Strategy):
    def bid(self, context: voltbid.Context) -> Iterator[voltbid.Bid]:
        if context.gate.stage == "fcr":
            yield from context.bids("BESS1", [FCR_MW] * len(context.periods), "fcr")


class AfrrAtYesterday(voltbid.Strategy):
    """Each way, at a share of the block's mean average price over the last days."""

    days, share = 1, 0.8

    def bid(self, context: voltbid.Context) -> Iterator[voltbid.Bid]:
        for product in ("afrr_up", "afrr_down") if context.gate.stage == "afrr" else ():
            past = context.history.recent_days(f"average:{product}", context.day, self.days)
            prices = self.share * past.reshape(self.days, len(context.periods), -1).mean((0, 2))
            curves = [voltbid.Curve.from_blocks(sell=[(price, AFRR_MW)]) for price in prices]
            yield from context.bids("BESS1", curves, product)


class AfrrAtLastWeek(AfrrAtYesterday):
    days, share = 7, 1.0


RULES = {"fcr": FcrAllDay, "afrr-week": AfrrAtLastWeek, "afrr-yesterday": AfrrAtYesterday}


class SimpleRules:
    @voltbid.hookimpl
    def register_strategies(self) -> dict[str, type[voltbid.Strategy]]:
        return RULES


def show(name: str, profit: float, flows: dict[str, float]) -> None:
    parts = ", ".join(f"{flow} {money:,.0f}" for flow, money in flows.items() if round(money))
    print(f"{name}: EUR {profit:,.0f} ({parts})", flush=True)


def main(arguments: list[str]) -> None:
    settings = [each for each in arguments if "=" in each]
    first, last = [each for each in arguments if "=" not in each] or ("2025-01-01", "2025-09-30")
    with tempfile.TemporaryDirectory() as out:
        period = ("--from", first, "--to", last, *(f"--set={each}" for each in settings))
        command = ("backtest", site_file("germany"), *period, "--strategy", "stacked")
        measured = measure(VOLTBID, *command, "--out", out)
        stacked = json.loads(Path(out, "summary.json").read_text())["strategies"]["stacked"]
    print(measured.output, measured)
    show("stacked", stacked["profit"], stacked["cash_flows"])
    overrides = parse_overrides(settings)
    desk = voltbid.Desk.open(site_file("germany"), overrides, Registry(SimpleRules()))
    for name, run in voltbid.backtest(desk, first, last, [*RULES, "schedule"]).runs.items():
        flows = run.ledger.filter(like="cash:").sum()
        show(name, run.ledger["profit"].sum(), {k[5:]: money for k, money in flows.items()})


if __name__ == "__main__":
    main(sys.argv[1:])
