"""Registers the built-in price readers, and the ``prices`` and ``fetch`` commands."""

from voltbid import hookimpl

_MODULES = {
    "gridstatus": "united_states",
    **dict.fromkeys(("aeso", "elexon", "ieso", "isone", "jepx", "pvgis", "spp"), "layouts"),
    **dict.fromkeys(("energy-charts", "epex", "nordpool"), "europe"),
    "aemo": "aemo",
    "caiso": "united_states",
    "ercot": "ercot",
    **dict.fromkeys(("miso", "nyiso", "pjm"), "united_states"),
    "energinet": "europe",
    "entsoe": "entsoe",
    "smard": "europe",
    # The last is asked first. OMIE's files hold no table that the others could look at.
    "omie": "omie",
}


@hookimpl
def register_price_readers() -> dict[str, str]:
    # The most general comes first, since the last to recognise a file reads it.
    return {
        "table": "voltbid.data:AnyTable",
        "regelleistung": "voltbid_adapters.markets.germany.results:RegelleistungReader",
    } | {
        name: f"voltbid_adapters.readers.{module}:{name.title().replace('-', '')}Reader"
        for name, module in _MODULES.items()
    }


@hookimpl
def register_commands() -> dict[str, str]:
    return {
        "prices": "voltbid_adapters.readers.prices_command:prices",
        "fetch": "voltbid_adapters.readers.fetch.command:fetch",
    }
