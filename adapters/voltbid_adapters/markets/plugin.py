"""Registers the built-in markets, and the deliveries to them."""

from voltbid import hookimpl


@hookimpl
def register_markets() -> dict[str, str]:
    return {
        "caiso": "voltbid_adapters.markets.united_states:Caiso",
        "ercot": "voltbid_adapters.markets.ercot.market:Ercot",
        "generic": "voltbid_adapters.markets.generic:Generic",
        "germany": "voltbid_adapters.markets.germany.market:Germany",
        "miso": "voltbid_adapters.markets.united_states:Miso",
        "nem": "voltbid_adapters.markets.nem.market:Nem",
        "nordpool": "voltbid_adapters.markets.nordpool.market:NordPool",
        "nyiso": "voltbid_adapters.markets.united_states:Nyiso",
        "pjm": "voltbid_adapters.markets.united_states:Pjm",
    }


@hookimpl
def register_deliveries() -> dict[str, str]:
    return {
        "aemo": "voltbid_adapters.markets.nem.delivery:AemoDelivery",
        "ercot": "voltbid_adapters.markets.ercot.delivery:ErcotDelivery",
        "nordpool": "voltbid_adapters.markets.nordpool.delivery:NordPoolDelivery",
        "regelleistung": "voltbid_adapters.markets.germany.delivery:RegelleistungDelivery",
    }
