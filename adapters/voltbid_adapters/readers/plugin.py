"""Registers the built-in price readers, and the ``prices`` and ``fetch`` commands."""

from voltbid import hookimpl

_OPERATORS = ("gridstatus", "aemo", "caiso", "energinet", "entsoe", "ercot", "miso", "nyiso", "pjm")


@hookimpl
def register_price_readers() -> dict[str, str]:
    # The most general comes first, since the last to recognise a file reads it.
    return {"table": "voltbid.data:AnyTable"} | {
        name: f"voltbid_adapters.readers.{name}:{name.title()}Reader"
        for name in (*_OPERATORS, "smard")
    }


@hookimpl
def register_commands() -> dict[str, str]:
    return {
        "prices": "voltbid_adapters.readers.prices_command:prices",
        "fetch": "voltbid_adapters.readers.fetch.command:fetch",
    }
