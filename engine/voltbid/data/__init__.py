"""From files to a History. The names here are public, for writing price readers."""

from voltbid.data.reading import PriceReader, Reading
from voltbid.data.source import DataSource

__all__ = ["DataSource", "PriceReader", "Reading"]
