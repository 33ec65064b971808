"""Downloading prices into the folders of a site, through gridstatus or entsoe-py."""
