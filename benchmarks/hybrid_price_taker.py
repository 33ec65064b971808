"""Two unlike storages at Houston with reserves: bid apart, and bid as one averaged battery.

Arguments: the first and last day, by default 2024-02-01 and 2024-12-31.
"""

import json
import sys
import tempfile
from pathlib import Path

from lxml import etree

import voltbid
from measure import PAPERS_TERMS, VOLTBID, data_folder, measure, site_file
from voltbid.plugins.registry import Registry
from voltbid_strategies.hybrid_storage.strategy import HybridStorage

KEYS = ("name", "power_mw", "energy_mwh", "charge_efficiency", "discharge_efficiency", "wear_cost")
STORAGES = [
    dict(zip(KEYS, values, strict=True)) | {"initial_soc": 0.5}
    for values in (("Fast", 50, 50, 0.95, 0.95, 15), ("Slow", 25, 150, 0.85, 0.85, 3))
]
SITE = site_file("ercot-houston-reserves")


def averaged():
    """Ratings add, and the rest is weighted by energy."""
    total = {key: sum(each[key] for each in STORAGES) for key in KEYS[1:3]}
    means = {
        key: sum(each[key] * each["energy_mwh"] for each in STORAGES) / total["energy_mwh"]
        for key in KEYS[3:]
    }
    return {"name": "Averaged", "initial_soc": 0.5} | total | means


class SummedView:
    """A context in which the site's storages look like one."""

    def __init__(self, context, storages):
        self._context, self._storages = context, storages

    def __getattr__(self, name):
        return getattr(self._context, name)

    def soc_mwh(self, _):
        return sum(map(self._context.soc_mwh, self._storages))

    def awards(self, day=None):
        awards, summed = self._context.awards(day), {}
        for (_, product), mw in awards.mw.items():
            summed["Averaged", product] = summed.get(("Averaged", product), 0) + mw
        return voltbid.Awards(awards.day, awards.intervals, summed)


class SplitAverage(voltbid.Strategy):
    """Bids for the averaged battery, shared between the real storages by their power."""

    def __init__(self, market, options):
        super().__init__(market, options)
        site = self.site.model_copy(update={"storage": (voltbid.Storage(**averaged()),)})
        self.whole = HybridStorage(type(market)(site, market.rules), HybridStorage.Options())

    def day_ahead(self, context):
        bids = list(self._split(self.whole.day_ahead(SummedView(context, self.site.storage))))
        return [self._within_charge(bid, bids, context.day) for bid in bids]

    def real_time(self, context):
        return self._split(self.whole.real_time(SummedView(context, self.site.storage)))

    def _split(self, bids):
        for bid in bids:
            for storage in self.site.storage:
                share = storage.power_mw / averaged()["power_mw"]
                yield scaled(bid, share)._replace(resource=storage.name)

    def _within_charge(self, bid, bids, day):
        """The validator refuses reserves that a storage could never hold."""
        products = self.market.products
        if bid.product not in products:
            return bid
        storage = next(each for each in self.site.storage if each.name == bid.resource)
        held_mwh = sum(
            each.curve.mw[-1] * products[each.product].hold_hours_on(day)
            for each in bids
            if each.product in products and (each.resource, each.start) == (bid.resource, bid.start)
        )
        return scaled(bid, min(storage.usable_mwh * storage.discharge_efficiency / held_mwh, 1))


def scaled(bid, share):
    return bid._replace(curve=bid.curve._replace(mw=tuple(mw * share for mw in bid.curve.mw)))


class Plugin:
    @voltbid.hookimpl
    def register_strategies(self):
        return {"split-average": SplitAverage}


def show(label, run):
    keys = ("profit", "reserve_revenue", "reserve_penalty", "wear_cost", "shortfall_mwh")
    keys += ("reserve_hours_without_price",)
    print(label, *(f"{key} {run[key]:,.0f}" for key in keys), sep="; ", flush=True)


def check_files(folder):
    schema = etree.XMLSchema(file=data_folder() / "ercot-schema" / "ErcotTransactions.xsd")
    for path in sorted(folder.glob("*.xml")):
        document = etree.parse(path)
        schema.assertValid(document)
        print(path.name, "is valid, for", {each.text for each in document.iter("{*}resource")})


if __name__ == "__main__":
    first, last = sys.argv[1:] or ("2024-02-01", "2024-12-31")
    tables = json.dumps(STORAGES, separators=(",", "="))
    site = (SITE, "--strategy", "hybrid-storage", "--set", f"storage={tables}")
    site += tuple(f"--set={key}={value}" for key, value in PAPERS_TERMS.items())
    with tempfile.TemporaryDirectory() as out:
        measure(VOLTBID, "bid", *site, "--day", last, "--out", out)
        check_files(Path(out))
        print(measure(VOLTBID, "backtest", *site, "--from", first, "--to", last, "--out", out))
        summary = json.loads(Path(out, "summary.json").read_text())
    print("perfect foresight, energy only:", summary["perfect_foresight"])
    show("bid apart", summary["strategies"]["hybrid-storage"])
    desk = voltbid.Desk.open(SITE, PAPERS_TERMS | {"storage": STORAGES}, Registry(Plugin()))
    result = voltbid.backtest(desk, first, last, "split-average")
    show("bid as one", result.summary()["strategies"]["split-average"])
    desk = voltbid.Desk.open(SITE, PAPERS_TERMS | {"storage": [averaged()]})
    result = voltbid.backtest(desk, first, last, "hybrid-storage")
    show("an averaged battery, if it were real", result.summary()["strategies"]["hybrid-storage"])
