"""Sharing a site's connection among storages that are bid one by one."""

from voltbid import InputError, Site, Storage


def derated_to_connection(site: Site) -> list[Storage]:
    """Each storage with its ratings cut in proportion, so that all at once fit the connection."""
    if not site.storage:
        return []
    connection = site.connection
    # An award is measured at the meter and output before the line, and both must fit.
    import_mw, export_mw = -connection.site_range_mw[0], connection.max_export_mw
    lows_mw, highs_mw = zip(*(storage.grid_range_mw for storage in site.storage), strict=True)
    if not all((import_mw, export_mw, *lows_mw, *highs_mw)):
        raise InputError(
            f"{site.path}: this strategy trades each storage with the grid both ways, but an "
            "import or export limit is zero. Choose joint-renewable or hybrid-storage."
        )
    charge_share = min(import_mw / -sum(lows_mw), 1)
    discharge_share = min(export_mw / sum(highs_mw), 1)
    return [
        storage.replace(
            charge_power_mw=-low_mw * charge_share, discharge_power_mw=high_mw * discharge_share
        )
        for storage, low_mw, high_mw in zip(site.storage, lows_mw, highs_mw, strict=True)
    ]
