"""Backtesting every combination of some settings, on local processes or a Dask cluster."""
