"""Tables as people save them: delimited text, workbooks and Parquet.

The first rows show the layout, which Python works out cell by cell. NumPy then parses the body.
"""

from .delimited import read_table
from .rows import TableFormat

__all__ = ["TableFormat", "read_table"]
