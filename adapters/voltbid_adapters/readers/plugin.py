"""Registers the built-in price readers."""

from voltbid import hookimpl


@hookimpl
def register_price_readers() -> dict[str, str]:
    return {"tidy": "voltbid_adapters.readers.tidy:TidyCsv"}
