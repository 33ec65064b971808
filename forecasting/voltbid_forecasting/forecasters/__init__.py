"""The forecasters that a site can name."""
