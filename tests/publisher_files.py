"""Invented files in further publishers' layouts, written from a known series with zoneinfo."""

import json
from datetime import date, timedelta

from price_files import EUROPEAN_DAYS, US_DAYS, flag, text


def spp(rows):
    style = "%m/%d/%Y %H:%M:%S"
    return text(
        "Interval,GMTIntervalEnd,Settlement Location,Pnode,LMP,MLC,MCC,MEC",
        (
            f"{r.end:{style}},{r.utc_end:{style}},{hub},P_{hub},{price},0.1,0.4,3"
            for r in rows
            for hub, price in (("SOUTH", 2), ("NORTH", r.price))
        ),
    )


def hour_ending(row, mark):
    """The short day has no hour ending 2, and the long day has a second, with a mark."""
    is_before_jump = row.start.utcoffset() < row.end.utcoffset()
    return f"{row.start.hour + 1 + is_before_jump:02}{mark * row.start.fold}"


def isone(rows):
    lines = [
        f'"D","{r.start:%m/%d/%Y}","{hour_ending(r, "X")}","{number}","{name}","ZONE",{price},1.5'
        for r in rows
        for number, name, price in ((4001, ".Z.EAST", r.price), (4002, ".Z.WEST", 2))
    ]
    return text(
        '"C","Invented report"\n"H","Date","Hour Ending","Location ID","Location Name",'
        '"Location Type","Locational Marginal Price","Energy Component"\n'
        '"H","Date","HE","String","String","String","Number","Number"',
        [*lines, f'"T","{len(lines)} lines"'],
    )


def isone_workbook(rows):
    lines = [f"{r.start:%F},{hour_ending(r, 'X')},{r.price},7" for r in rows]
    if len(rows) == 23:
        lines.insert(1, f"{rows[0].start:%F},02,55,7")
    return text("Date,Hr_End,DA_LMP,RT_LMP", lines)


def aeso(rows):
    lines = (f'"{r.start:%m/%d/%Y} {hour_ending(r, "*")}","{r.price}","70.00"' for r in rows[::-1])
    return text('Pool Price\n\n""\n\nDate (HE),Price ($),30Ravg ($)', lines)


def isone_service(rows):
    records = [
        {"BeginDate": r.start.isoformat(), "Location": {"@LocId": number, "$": name}}
        | {"LmpTotal": price, "EnergyComponent": 1.5}
        for r in rows
        for number, name, price in (("4001", ".Z.EAST", r.price), ("4002", ".Z.WEST", 2))
    ]
    return json.dumps({"HourlyLmps": {"HourlyLmp": records}})


def aeso_api(rows):
    records = [
        {"begin_datetime_utc": f"{r.utc:%F %R}", "begin_datetime_mpt": f"{r.start:%F %R}"}
        | {"pool_price": str(r.price), "forecast_pool_price": "3.50"}
        for r in rows
    ]
    return json.dumps({"responseCode": "200", "return": {"Pool Price Report": records}})


def elexon_index(rows):
    return text(
        "StartTime,DataProvider,SettlementDate,SettlementPeriod,Price,Volume",
        (
            f"{r.utc:%FT%TZ},{provider},{r.start:%F},{n},{price},9"
            for n, r in enumerate(rows, 1)
            for provider, price in (("APXMIDP", r.price), ("N2EXMIDP", 0))
        ),
    )


def elexon(rows):
    return text(
        "Settlement Date,Settlement Period,System Sell Price(£/MWh),System Buy Price(£/MWh)",
        (f"{r.start:%d/%m/%Y},{n},{r.price},{r.price}" for n, r in enumerate(rows, 1)),
    )


def own_periods(rows):
    return text("date,period,price", (f"{r.start:%F},{n},{r.price}" for n, r in enumerate(rows, 1)))


def jepx(rows):
    return text(
        "受渡日,時刻コード,売り入札量(kWh),システムプライス(円/kWh),エリアプライス東京(円/kWh)",
        (f"{r.start:%Y/%m/%d},{n},5,9,{r.price / 1000:.5f}" for n, r in enumerate(rows, 1)),
    ).encode("cp932")


def _period(row):
    return {"deliveryStart": f"{row.utc:%FT%TZ}", "deliveryEnd": f"{row.utc_end:%FT%TZ}"}


def nordpool_api(rows):
    return json.dumps(
        [
            {"market": "DayAhead", "deliveryArea": area, "unit": "EUR/MWh", "averagePrice": 9}
            | {"prices": [_period(r) | {"price": r.price * (area == "SE4")} for r in rows]}
            for area in ("SE3", "SE4")
        ]
    )


def nordpool_portal(rows):
    entries = [_period(r) | {"entryPerArea": {"NO1": r.price, "GER": 5}} for r in rows]
    blocks = [_period(rows[0]) | {"blockName": "Peak", "averagePricePerArea": {"NO1": {"max": 1}}}]
    return json.dumps(
        {"blockPriceAggregates": blocks, "multiAreaEntries": entries, "currency": "EUR"}
    )


def nordpool_export(rows):
    style = "%d.%m.%Y %H:%M:%S"
    return text(
        "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR);SE3 Price (EUR)",
        (f"{r.start:{style}};{r.end:{style}};{r.price};4" for r in rows),
    )


def energy_charts(rows):
    return text(
        'Date (GMT+1),Solar,Day Ahead Auction (DE-LU)\n,Power (MW),"Price (EUR/MWh, EUR/tCO2)"',
        (f"{r.start.isoformat(timespec='minutes')},3,{r.price}" for r in rows),
    )


def energy_charts_json(rows):
    seconds, prices = [int(r.utc.timestamp()) for r in rows], [r.price for r in rows]
    return json.dumps({"unix_seconds": seconds, "price": prices, "unit": "EUR / MWh"})


def omie(rows):
    spain = ";".join(f"{r.price:8.2f}".replace(".", ",") for r in rows)
    return text(
        f"OMIE - Mercado;Fecha :01/01/2024 - 13:00;;{rows[0].start:%d/%m/%Y};"
        "Precio del mercado diario (EUR/MWh);;\n",
        (
            "".join(f";{n + 1}" for n in range(len(rows))),
            f"Precio marginal en el sistema español (EUR/MWh);{spain};",
            "Precio marginal en el sistema portugués (EUR/MWh)" + ";  1,00" * len(rows),
            "Energía total del mercado Ibérico (MWh)" + ";20.000,5" * len(rows),
        ),
    ).encode("cp1252")


def omie_listed(rows):
    lines = [f"{r.start:%Y;%m;%d};{n};1.00;{r.price};" for n, r in enumerate(rows, 1)]
    return text("MARGINALPDBC;", [*lines, "*"])


def miso_feed(rows):
    return text("INTERVAL,CPNODE,LMP,MLC,MCC", (f"{r.end:%FT%T},HUB,{r.price},0,0" for r in rows))


def nyiso_reserves(rows):
    edge = "start" if rows[0].end - rows[0].start == timedelta(hours=1) else "end"
    return text(
        '"Time Stamp","Time Zone","Name","PTID","10 Min Spinning Reserve ($/MWHr)",'
        '"NYCA Regulation Capacity ($/MWHr)"',
        (f'"{getattr(r, edge):%m/%d/%Y %T","%Z}","WEST",61752,5,{r.price}' for r in rows),
    )


def _ercot_quarter(row):
    return f"{row.start:%m/%d/%Y},{row.start.hour + 1},{row.start.minute // 15 + 1},{flag(row)}"


def ercot_real_time_reserves(rows):
    return text(
        "DeliveryDate,DeliveryHour,DeliveryInterval,RepeatedHourFlag,ASType,MCPC",
        (f"{_ercot_quarter(r)},{k},{p}" for r in rows for k, p in (("RRS", 1), ("REGUP", r.price))),
    )


def ercot_run_reserves(rows):
    return text(
        "SCEDTimestamp,RepeatedHourFlag,ASType,CappedMCPC,UncappedMCPC",
        (
            f"{r.start:%m/%d/%Y %T},{flag(r)},{kind},{price},8"
            for r in rows
            for kind, price in (("RRS", 1), ("REGUP", r.price))
        ),
    )


def ercot_corrections(rows):
    return text(
        "DeliveryDate,DeliveryHour,DeliveryInterval,DSTFlag,SettlementPointName,SPPOriginal,"
        "SPPCorrected,PriceCorrectionTime",
        (f"{_ercot_quarter(r)},HB_WEST,1,{r.price},12/15/2024 16:00:00" for r in rows),
    )


def caiso_reserves(rows):
    return text(
        "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,ANC_TYPE,ANC_REGION,MARKET_RUN_ID,"
        "XML_DATA_ITEM,MW",
        (
            f"{r.utc:%FT%T-00:00},{r.utc_end:%FT%T-00:00},{kind},{region},DAM,{kind}_CLR_PRC,{price}"
            for r in rows
            for kind, region, price in (("RU", "A", r.price), ("RD", "A", 2), ("RU", "B", 3))
        ),
    )


def late_starts(rows):
    second = timedelta(seconds=1)
    return json.dumps(
        [
            {"start": f"{r.utc + second:%FT%TZ}", "end": f"{r.utc_end:%FT%TZ}", "price": r.price}
            for r in rows
        ]
    )


def today_and_tomorrow(rows):
    records = [{"energy": r.price, "tax": 2.5, "startsAt": r.start.isoformat()} for r in rows]
    days = {"current": records[0], "today": records[:10], "tomorrow": records[10:]}
    return json.dumps({"data": {"homes": [{"id": 1, "priceInfo": days}]}})


def pairs(rows):
    return json.dumps({"series": [[int(r.utc.timestamp()) * 1000, r.price] for r in rows]})


CHICAGO, NEW_YORK = ("America/Chicago", US_DAYS), ("America/New_York", US_DAYS)
BERLIN, LONDON = ("Europe/Berlin", EUROPEAN_DAYS), ("Europe/London", EUROPEAN_DAYS)
REGULATION = {"column": "regulation_up"}
PUBLISHERS = {
    "spp day-ahead": (spp, *CHICAGO, 60, {"location": "NORTH"}),
    "spp real-time": (spp, *CHICAGO, 5, {"location": "P_NORTH"}),
    "isone": (isone, *NEW_YORK, 60, {"location": ".Z.EAST"}),
    "isone workbook": (isone_workbook, *NEW_YORK, 60, {"column": "DA_LMP"}),
    "aeso": (aeso, "America/Edmonton", US_DAYS, 60, {}),
    "isone service": (isone_service, *NEW_YORK, 5, {"location": "4001"}),
    "aeso api": (aeso_api, "America/Edmonton", US_DAYS, 60, {}),
    "elexon index": (elexon_index, *LONDON, 30, {"auction": "APXMIDP"}),
    "elexon": (elexon, *LONDON, 30, {}),
    "own periods": (own_periods, *LONDON, 30, {"minutes": 30, "timezone": "europe/london"}),
    "jepx": (jepx, "Asia/Tokyo", [date(2025, 4, 15)], 30, {"location": "Tokyo"}),
    "nordpool api": (nordpool_api, *BERLIN, 15, {"location": "SE4"}),
    "nordpool portal": (nordpool_portal, *BERLIN, 60, {"location": "NO1"}),
    "nordpool export": (nordpool_export, *BERLIN, 60, {"location": "NO1"}),
    "energy-charts": (energy_charts, *BERLIN, 60, {"location": "DE"}),
    "energy-charts json": (energy_charts_json, *BERLIN, 15, {}),
    "omie": (omie, *BERLIN, 60, {"location": "Spain"}),
    "omie quarters": (omie, *BERLIN, 15, {"location": "ES"}),
    "omie listed": (omie_listed, *BERLIN, 60, {"location": "ES"}),
    "miso feed": (miso_feed, -5, US_DAYS[:1], 5, {}),
    "nyiso reserves": (nyiso_reserves, *NEW_YORK, 60, {"column": "NYCA Regulation Capacity"}),
    "nyiso real-time reserves": (
        nyiso_reserves,
        *NEW_YORK,
        5,
        {"column": "nyca regulation capacity"},
    ),
    "ercot real-time reserves": (ercot_real_time_reserves, *CHICAGO, 15, REGULATION),
    "ercot run reserves": (ercot_run_reserves, *CHICAGO, 5, REGULATION),
    "ercot corrections": (ercot_corrections, *CHICAGO, 15, {}),
    "caiso reserves": (caiso_reserves, *CHICAGO, 60, REGULATION | {"location": "A"}),
    "late starts": (late_starts, *BERLIN, 5, {}),
    "today and tomorrow": (today_and_tomorrow, *BERLIN, 60, {"column": "energy"}),
    "pairs": (pairs, *BERLIN, 60, {}),
}
"""By name: the writer, the zone, the days, the minutes of a row, and the settings to read with."""
