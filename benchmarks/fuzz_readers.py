"""Fuzz our own parsers with atheris. Anything that they raise but ``InputError`` is a fault.

    pip install atheris
    python benchmarks/fuzz_readers.py prices|day-files|site FOLDER [CPU_SECONDS [WALL_SECONDS]]

FOLDER keeps the corpus between runs, and one input for each line at which a fault was raised.
"""

import json
import os
import resource
import sys
import tempfile
import time
import traceback
import warnings
from datetime import date
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
with atheris.instrument_imports(
    include=["voltbid", "voltbid_adapters"], enable_loader_override=False
):
    import price_files
    from publisher_files import PUBLISHERS
    from support import BATTERY
    from voltbid import InputError, Site
    from voltbid.daemon.accounts.charge import read_soc
    from voltbid.data import DataSource
    from voltbid.data.readers.loading import read_source
    from voltbid.data.readers.misreads import ENERGY_PRICES, odd_values
    from voltbid.desk import check_plugins, open_market
    from voltbid.exchange.meter_files import read_dispatch, read_meter
    from voltbid.plugins.registry import Registry
    from voltbid.site.file import read_site
    from voltbid.tables.findings import findings_to

    REGISTRY = Registry()
    READERS = [reader() for reader in REGISTRY.load_all("price_readers").values()]
    MARKETS = [
        open_market(Site(market={"name": name}, storage=[BATTERY]), REGISTRY)
        for name in ("ercot", "nordpool", "germany")
    ]

MEMORY_MB = 2000
DAY = date(2024, 7, 2)
SETTINGS = [{}, {"timezone": "Europe/Berlin", "day_first": True}, {"location": "HB_WEST"}]
SETTINGS += [{"timezone": "UTC", "stamps": "end", "minutes": 15, "decimal": ","}]
SETTINGS += [each[-1] for each in PUBLISHERS.values() if each[-1]]
SITE = """name = "a"
market = { name = "ercot", location = "HB_WEST", day_ahead_gate = "10:00" }
data = { day_ahead_prices = { path = "prices\\da", timezone = "utc" } }
checks.silence = ["zeros"]
limits = { max_charge_mw = 5 }
[[storage]]
name = 'B'
power_mw = "10"
energy_mwh = 2e1
charge_efficiency = 0.9
discharge_efficiency = 0.9 # one way
charge_taper = { from_soc = 0.8, end_share = 0.5 }
[[outage]]
resource = "B"
start = 2024-11-03T00:30:00
end = "2024-11-04 10:00Z"
[[availability]]
resource = "B"
power_mw = '''a.csv'''
[[fee]]
name = "grid"
direction = "both"
by_time = { "06:00" = 3, "22:00" = 1.5 }
"""


def prices(path, choice):
    source = DataSource(path=path, **SETTINGS[choice % len(SETTINGS)])
    list(
        odd_values(
            read_source(source, READERS, ("price", "all columns")[choice > 200]), ENERGY_PRICES
        )
    )


def price_seeds():
    for writer, zone, days, minutes, settings in PUBLISHERS.values():
        yield SETTINGS.index(settings), writer(price_files.day_rows(days[0], zone, minutes)[:5])
    rows = price_files.day_rows(date(2024, 11, 3), "America/Chicago", 60)
    for writer in ("ercot_day_ahead", "ercot_real_time", "ercot_reserves", "caiso"):
        yield 2, getattr(price_files, writer)(rows[:3])
    yield 0, price_files.miso(rows[:24])
    yield 0, price_files.nyiso((row.end, row.price) for row in rows[:3]).replace("CAPITL", "")
    yield 0, price_files.a44(price_files.a44_series(rows[:3], "A03"))
    yield (
        0,
        'C,a\nI,DISPATCH,PRICE,1,SETTLEMENTDATE,RRP\nD,DISPATCH,PRICE,1,"2024/01/01 00:05:00",3\n',
    )
    yield 1, "Titel\nDatum;Zeit;Preis\n;;[€/MWh]\n27.10.2024;02:00 - 03:00;1.234,5\nSumme;;(3)\n"
    yield 1, "year,month,day,hour,price\n2024,3,31,0,$1\n2024,3,31,1,n/a\n"
    yield 0, '{"price": {"1700000000000": 1, "1700003600000": 2}}'
    yield 0, '{"columns": ["price"], "index": [1700000000, 1700003600], "data": [[1], [2]]}'
    yield 0, '{"time": 1700000000, "price": "$1"}\n{"time": 1700003600, "price": "2 USD"}\n'
    yield 1, "Time (Oslo),tz,site,ccy,ct/MWh\n2024-01-01 00:00,CET,A,EUR,1\n2024-01-02,,B,,2\n"
    capacity = "DATE_FROM,PRODUCT_TYPE,PRODUCTNAME,GERMANY_SETTLEMENTCAPACITY_PRICE_[EUR/MW]"
    yield 0, f"{capacity}\n2024-03-31,FCR,NEGPOS_00_04,60\n"
    yield 1, "time\tvalue\n45000.5\t1\n45000.75\t2\n"
    yield 0, price_files.zipped(a="time,price\n1700000000,1\n1700000017,2\n1700000600,3\n")


def day_files(path, choice):
    site, intervals = MARKETS[0].site, MARKETS[0].clock.real_time_intervals(DAY)
    readers = (
        lambda: MARKETS[0].read_awards(path, DAY),
        lambda: MARKETS[1].read_awards(path, DAY),
        lambda: read_meter(path, site, intervals),
        lambda: read_soc(path, site, 1_720_000_000),
        lambda: MARKETS[2].read_awards(path, DAY),
        lambda: read_dispatch(path, site, ["rrs"], intervals),
    )
    readers[choice % len(readers)]()


def day_file_seeds():
    start, end = "2024-07-02T05:00:00Z", "2024-07-03T05:00:00Z"
    span = f"interval_start_utc,interval_end_utc,resource,product,mw,price,side\n{start},"
    yield 0, f"{span}{end},BESS1,energy,1,2,Buy\n{start},{end},B2,rrs,1,,\n"
    yield 2, f"{span}{end},BESS1,energy,1,2,Buy\n"
    yield 3, f"time_utc,resource,soc\n{start},BESS1,0.5\n"
    yield 5, f"interval_start_utc,interval_end_utc,set_point_mw,rrs\n{start},{end},1,2\n"
    capacity = {"market": "CAPACITY", "productType": "FCR", "deliveryDate": str(DAY)}
    capacity |= {"productName": "NEGPOS_00_04", "status": "ACCEPTED", "tag": "BESS1"}
    capacity |= {"acceptedQuantity": {"quantity": 2, "measureUnit": "MAW"}}
    yield 4, json.dumps([capacity | {"prices": [{"amount": 9, "measureUnit": "MAW"}]}])
    hour = {"DeliveryStart": start, "DeliveryEnd": "2024-07-02T06:00:00Z"}
    yield (
        1,
        json.dumps([{"Portfolio": "a", "Trades": [hour | {"Volume": 1, "Side": 0, "Status": 1}]}]),
    )
    times = f"<startTime>{start}</startTime><endTime>{end}</endTime>"
    yield (
        0,
        (
            "<AwardSet><tradingDate>2024-07-02</tradingDate><AwardedEnergyOffer><resource>BESS1"
            f"</resource>{times}<awardedMWh>5</awardedMWh></AwardedEnergyOffer><AwardedAS><resource>"
            f"BESS1</resource><asType>REGUP</asType><awardedMW>{times}<OnLineReserves><xvalue>1"
            "</xvalue><REGUP>2</REGUP></OnLineReserves></awardedMW></AwardedAS></AwardSet>"
        ),
    )


def site(path, choice):
    check_plugins(read_site(path), REGISTRY)


TARGETS = {
    "prices": (prices, price_seeds),
    "day-files": (day_files, day_file_seeds),
    "site": (site, lambda: [(0, SITE)]),
}


def main(name, folder, cpu_seconds="600", wall_seconds="inf"):
    target, seeds = TARGETS[name]
    corpus, faults = Path(folder, name, "corpus"), Path(folder, name, "faults")
    for each in (corpus, faults):
        each.mkdir(parents=True, exist_ok=True)
    for number, (choice, content) in enumerate(seeds()):
        content = content.encode() if isinstance(content, str) else content
        (corpus / f"seed-{number}").write_bytes(bytes([choice]) + content)
    path, counts = Path(tempfile.mkdtemp(), "input"), {"inputs": 0, "faults": 0}
    began = time.process_time(), time.monotonic()
    warnings.simplefilter("error")

    def try_one(data):
        counts["inputs"] += 1
        path.write_bytes(data[1:])
        try:
            with findings_to(str):
                target(path, data[0] if data else 0)
        except InputError:
            pass
        except Exception as error:
            counts["faults"] += 1
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "voltbid" in frame.filename][-1]
            kept = faults / f"{Path(last.filename).stem}-{last.lineno}-{type(error).__name__}"
            kept.write_bytes(data)
            Path(f"{kept}.txt").write_text(traceback.format_exc(), errors="replace")
        cpu_s, wall_s = time.process_time() - began[0], time.monotonic() - began[1]
        if cpu_s > float(cpu_seconds) or wall_s > float(wall_seconds):
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
            print(
                f"{name}: {counts}, CPU {cpu_s:.0f} s, wall {wall_s:.0f} s, {peak_mb} MB",
                flush=True,
            )
            os._exit(bool(counts["faults"]))

    limits = [f"-rss_limit_mb={MEMORY_MB}", f"-malloc_limit_mb={MEMORY_MB}", "-timeout=300"]
    atheris.Setup(
        ["fuzz", str(corpus), *limits, "-max_len=4096", f"-artifact_prefix={faults}/"], try_one
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
