"""The one reader for plant data in CSV, as historians, loggers and spreadsheets save it."""

from stirloop.data.reader import read_table
from stirloop.data.table import Table

__all__ = ["Table", "read_table"]
