"""Tables as people save them, and CSV that is safe to open in a spreadsheet."""

from outlast.tables.dates import DateOrder
from outlast.tables.reading import read_table
from outlast.tables.table import Table, TableError
from outlast.tables.writing import csv_text, write_csv

__all__ = ["DateOrder", "Table", "TableError", "csv_text", "read_table", "write_csv"]
