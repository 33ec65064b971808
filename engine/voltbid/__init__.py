"""Voltbid: an open bidding engine for grid batteries.

The public names are listed in ``__init__.pyi``. They load on first use, so the command line
starts without importing the numerical libraries.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
