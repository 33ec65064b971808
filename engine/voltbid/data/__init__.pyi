from .reading import PriceReader as PriceReader
from .reading import Reading as Reading
from .source import DataSource as DataSource
from .tables.document import read_table as read_table
from .tables.table import Table as Table
from .tables.text import decode_text as decode_text
