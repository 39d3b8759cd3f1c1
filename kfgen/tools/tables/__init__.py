"""Sensor logs in, tables out. Nothing here knows about filters."""

from kfgen.tools.tables.errors import TableError
from kfgen.tools.tables.log import Log
from kfgen.tools.tables.options import Conventions, Progress, Reading
from kfgen.tools.tables.output.writing import check_output, write_table
from kfgen.tools.tables.reading import read_log

__all__ = [
    "Conventions",
    "Log",
    "Progress",
    "Reading",
    "TableError",
    "check_output",
    "read_log",
    "write_table",
]
