"""Names that ``voltbid.data`` exports although they live in lower layers."""

from voltbid.errors import NothingToReadError as NothingToReadError
from voltbid.site.data_source import DataSource as DataSource
from voltbid.tables.document import Document as Document
from voltbid.tables.document import read_documents as read_documents
from voltbid.tables.document import read_table as read_table
from voltbid.tables.findings import report_finding as report_finding
from voltbid.tables.table import Table as Table
from voltbid.tables.text import decode_text as decode_text
