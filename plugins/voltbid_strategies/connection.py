"""Sharing a site's connection among storages that are bid one by one."""

from voltbid import InputError, Site, Storage


def derated_to_connection(site: Site) -> list[Storage]:
    """Each storage with its ratings cut in proportion, so that all at once fit the connection."""
    if not site.storage:
        return []
    connection = site.connection
    # An award is measured at the meter and output before the line, and both must fit.
    import_mw, export_mw = -connection.site_range_mw[0], connection.max_export_mw
    if not import_mw or not export_mw:
        raise InputError(
            f"{site.path}: this strategy trades storage with the grid, but [connection] allows no "
            f"{'export' if import_mw else 'import'}. Choose one that runs storage with the plant."
        )
    charge_share = min(import_mw / sum(s.max_charge_mw for s in site.storage), 1)
    discharge_share = min(export_mw / sum(s.max_discharge_mw for s in site.storage), 1)
    return [
        storage.replace(
            charge_power_mw=storage.max_charge_mw * charge_share,
            discharge_power_mw=storage.max_discharge_mw * discharge_share,
        )
        for storage in site.storage
    ]
