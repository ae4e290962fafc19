"""The one reader for plant data in CSV, as historians, loggers and spreadsheets save it."""

from stirloop.base.table.reader import read_table
from stirloop.base.table.table import Table

__all__ = ["Table", "read_table"]
