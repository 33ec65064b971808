"""The command line. The names here are public, for writing commands.

A command's module is imported for every ``voltbid --help``, so it imports heavy libraries, and
Voltbid's own classes, inside its function.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
