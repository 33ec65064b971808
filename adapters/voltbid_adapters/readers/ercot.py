"""ERCOT's price reports: yearly workbooks, daily files, and exports from its API."""

from dataclasses import replace

from voltbid.data import Layout, Table, TableOptions, TableReader

RESERVES = {
    "regulation_up": ("REGUP", "Regulation Up"),
    "regulation_down": ("REGDN", "Regulation Down"),
    "rrs": ("RRS", "Responsive Reserves"),
    "ecrs": ("ECRS", "ERCOT Contingency Reserve Service"),
    "non_spin": ("NSPIN", "Non-Spinning Reserves"),
}
_POINTS = ("Settlement Point", "Settlement Point Name", "Bus Name", "Electrical Bus")
_CORRECTED = ("SPP Corrected", "LMP Corrected", "Capped LMP Corrected")
_HOURLY = Layout(
    name="ERCOT day-ahead prices",
    time=("Delivery Date",),
    clock=("Hour Ending",),
    repeated=("Repeated Hour Flag", "DST Flag", "Repeat Hour Flag"),
    stamps="end",
    minutes=60,
    zone="America/Chicago",
    day_first=False,
    # A report of corrections has the original price too, which `column` can name.
    price=("Settlement Point Price", "LMP", "Capped LMP", *_CORRECTED),
    stage="day-ahead",
    locations=_POINTS,
)
_QUARTERS = replace(
    _HOURLY,
    name="ERCOT real-time prices",
    clock=("Delivery Hour",),
    quarter=("Delivery Interval", "Delivery Int"),
    minutes=15,
    stage="real-time",
)
_DISPATCH_RUNS = replace(
    _HOURLY,
    name="ERCOT dispatch-run prices",
    time=("SCED Timestamp",),
    clock=(),
    stamps="start",
    minutes=5,
    stage="real-time",
    locations=(*_POINTS, "Electric Bus Name", "Location"),
)
_RESERVES_BY_COLUMN = replace(_HOURLY, name="ERCOT reserve prices", price=(), series=RESERVES)
_RESERVES_BY_ROW = [
    replace(
        timing,
        name=timing.name.replace(" day-ahead", "").replace("prices", "reserve prices"),
        price=("MCPC", "Capped MCPC", "MCPC Corrected", "Capped MCPC Corrected"),
        series=RESERVES,
        series_in=("Ancillary Type", "AS Type"),
    )
    for timing in (_QUARTERS, _HOURLY, _DISPATCH_RUNS)
]


class ErcotReader(TableReader):
    """ERCOT's settlement point, bus and reserve prices."""

    layouts = (_QUARTERS, _HOURLY, _DISPATCH_RUNS, *_RESERVES_BY_ROW, _RESERVES_BY_COLUMN)

    def layout_of(self, table: Table, options: TableOptions) -> Layout | None:
        layout = super().layout_of(table, options)
        # The API writes ISO dates, so any others were written by a spreadsheet, in either order.
        is_from_api = "deliveryDate" in table.names
        return replace(layout, day_first=None) if layout and is_from_api else layout

    def prepared(self, table: Table) -> Table:
        """A load zone appears twice under one name. Its energy-weighted rows become NAME_EW."""
        name, kind = table.find(*_POINTS), table.find("Settlement Point Type")
        if not (name and kind):
            return table
        return table.relabelled(
            name, (name, kind), lambda point, kind: point + "_EW" * kind.upper().endswith("EW")
        )
